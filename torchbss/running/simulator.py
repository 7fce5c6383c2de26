"""Calling the user's function by its convention, and reading what it returns."""

import pickle
import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss.errors import MachineError, OutputShapeError, SetupError, SimulatorError, warn
from torchbss.files.export import output_names
from torchbss.ops.moving import CPU
from torchbss.problem import labels
from torchbss.problem.problem import SEED, Problem, Program
from torchbss.solvers import faults

_SEEDS = 2**31 - 1  # a prime; solvers take a positive 32-bit integer
_ABOUT_A_DEVICE = re.compile(r"cuda|\b(gpu|cpu|devices?)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Crash:
    """An exception of the simulator, as a value: it must not be taken for the executor's own."""

    error: Exception
    summary: str
    trace: str
    fault: type[MachineError | SetupError] | None = None  # None if it is about the point

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = RuntimeError(self.summary)
        error.add_note(f"On the worker:\n{self.trace}")
        return Crash, (error, self.summary, self.trace, self.fault)


def _weights_of(function: Any) -> Tensor | None:
    """A tensor of a torch module, whose dtype and device its inputs need."""
    if not isinstance(module := getattr(function, "__self__", function), torch.nn.Module):
        return None
    return next((t for t in module.parameters() if t.is_floating_point()), None)


def _misplaced(returned: Any) -> bool:
    return isinstance(returned, Crash) and bool(_ABOUT_A_DEVICE.search(returned.summary))


def _by_name(points: Any, inputs: Mapping[str, int | slice]) -> dict[str, Any]:
    """Each array is contiguous, and one point's numbers are Python's own."""
    packed = Tensor.contiguous if isinstance(points, Tensor) else np.ascontiguousarray
    columns = packed(points.T) if points.ndim == 2 else points
    columns = columns.tolist() if isinstance(columns, np.ndarray) and columns.ndim == 1 else columns
    return {
        name: packed(points[..., own]) if isinstance(own, slice) else columns[own]
        for name, own in inputs.items()
    }


@dataclass
class Simulator:
    """The function with its calling convention; small enough to send to a worker."""

    function: Callable[..., Any]
    inputs: dict[str, int | slice] | None  # their columns, if it takes them by name
    vectorized: bool
    device: torch.device | None  # set if the function takes tensors
    may_move: bool = False  # whether the device is a GPU that the user did not ask for
    mismatch: str = ""  # the error for which it has moved to the CPU
    warned: bool = False

    def __call__(self, x: np.ndarray | Tensor, seeds: Sequence[int] = ()) -> Any:
        """What the function returns for `x` `(n, d)`, or a `Crash`. Unless vectorized, n is 1."""
        may_move, returned = self.may_move, self._called(x, seeds, self.device)
        if may_move and _misplaced(returned):
            summary, returned = returned.summary, self._called(x, seeds, CPU)
            if not _misplaced(returned):
                self.device, self.may_move, self.mismatch = CPU, False, summary
        return returned

    def heed(self, mismatch: str) -> None:
        """In the run's own process: follow a worker's copy to the CPU, and say so once."""
        if mismatch and not self.warned:
            self.device, self.may_move, self.warned = CPU, False, True
            warn(
                f"the simulator failed on CUDA tensors ({mismatch[:200]}), so it gets CPU tensors "
                "from now on. Name a device, such as device='cpu', to choose for yourself."
            )

    def _called(
        self, x: np.ndarray | Tensor, seeds: Sequence[int], device: torch.device | None
    ) -> Any:
        points: Any = (x if isinstance(x, Tensor) else torch.as_tensor(x, device="cpu")).to(
            device or CPU, copy=True
        )
        if self.device is not None and (weights := _weights_of(self.function)) is not None:
            points = points.to(weights)
        points = points.numpy() if self.device is None else points
        points = points if self.vectorized else points[0]
        own = {SEED: np.array(seeds) if self.vectorized else seeds[0]} if len(seeds) else {}
        try:
            if self.inputs is None:
                return self.function(points, **own)
            return self.function(**_by_name(points, self.inputs), **own)
        except Exception as error:
            return Crash(
                error,
                f"{type(error).__name__}: {error}",
                traceback.format_exc(),
                faults.kind_of(error),
            )


def call_seeds(run_seed: int, first: int, count: int) -> list[int]:
    """For a run's calls from number `first` on. No two of one run are alike."""
    start, stride = np.random.default_rng(run_seed).integers(1, _SEEDS - 1, 2).tolist()
    return [(start + stride * call) % _SEEDS or _SEEDS for call in range(first, first + count)]


def simulator_of(problem: Problem, device: torch.device, named: bool) -> Simulator:
    """`named` says whether the user chose the device."""
    if problem.function is None:
        raise ValueError("this Problem has no function: give one, or supply values with Study.tell")
    return Simulator(
        problem.function,
        problem.space.inputs if problem.space.named else None,
        problem.vectorized and not isinstance(problem.function, Program),
        device if problem.tensors else None,
        problem.tensors and device != CPU and not named,
    )


def _as_tensor(values: Any) -> Tensor:
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = torch.stack(list(values))
    if not isinstance(values, Tensor):
        masked = np.ma.isMaskedArray(values)
        array = values.astype(float).filled(np.nan) if masked else np.asarray(values)
        kind = array.dtype.kind
        # NumPy would turn None, from a forgotten return, into NaN, which may mean a crash.
        if kind not in "fiubO" or (kind == "O" and any(v is None for v in array.flat)):
            raise TypeError
        values = torch.from_numpy(array.astype(np.float64))
    if values.is_complex():
        raise TypeError
    return values.detach().double()


def _in_order(values: Any, problem: Problem, single: bool, source: str) -> Any:
    """Outputs that carry the problem's names, or `y0`, `y1`, ..., are put in that order."""
    if problem.outputs and isinstance(values, Mapping):
        if missing := [name for name in problem.outputs if name not in values]:
            message = f"{source} gave {list(values)}, without the output {missing[0]!r}"
            raise OutputShapeError(message, returned=values)
        return torch.stack([_as_tensor(values[name]) for name in problem.outputs], dim=-1)
    if not hasattr(values, "reindex"):
        return values
    one_row = single and values.ndim == 1
    outputs = labels.labels_of(values, "index" if one_row else "columns")
    if problem.system is not None and outputs is not None:
        names = output_names(problem.names, len(outputs), system=True)
        if problem.outputs and len(outputs) == len(problem.outputs) and set(outputs) != set(names):
            names = list(problem.outputs)
        # The function's own order is what numbers its outputs.
        if source != "the function" or problem.outputs or set(outputs) == set(names):
            order = labels.order_by(outputs, names, source)
            return values.iloc[order] if one_row else values.iloc[:, order]
    rows = labels.labels_of(values, "index")
    if source == "the function" and not one_row and set(rows or [None]) == set(range(len(values))):
        warn("the function's rows have shuffled labels, but are taken in order: use sort_index()")
    return values


def read_values(
    returned: Any, n: int, problem: Problem, single: bool = False, source: str = "the function"
) -> Tensor:
    """`(n, k)` float64 values. `single` says that they are for one point given without a batch."""
    try:
        values = _as_tensor(_in_order(returned, problem, single, source))
    except OutputShapeError:
        raise
    except (TypeError, ValueError, RuntimeError):
        message = f"{source} must give real numbers, not {returned!r:.200}"
        raise OutputShapeError(message, returned=returned) from None
    shape = tuple(values.shape)
    if single and values.ndim <= 1:
        values = values.reshape(1, -1)
    elif values.ndim == 1:
        values = values.unsqueeze(1)
    fewest, count = problem.event.fewest_outputs, problem.event.count
    system = problem.system is not None
    if values.ndim == 2 and len(values) == n:
        width = values.shape[1]
        crashed = width == 1 and bool(system and values.isnan().all())
        if crashed or (width == count if count else width >= fewest):
            return values
    wanted = f"({n}, k) with k >= {fewest}" if system else f"({n},)"
    if system and count:
        each = "time" if problem.times else "limit"
        named = f"{list(problem.outputs)!s:.200}" if problem.outputs else f"one output a {each}"
        wanted = f"({n}, {count}) for {named}"
    hint = "For several outputs, set system= and put them in columns."
    if system and count and values.ndim == 2 and len(values) == n:
        hint = f"The problem does not know output {count}."
        hint = f"There is no value for {problem.event.label(width)}." if width < count else hint
    if not shape:
        hint = "If it takes one point at a time, set vectorized=False."
    raise OutputShapeError(
        f"{source} gave shape {shape} for {n} point(s), where {wanted} was expected. {hint}",
        returned=returned,
    )


def crash_error(
    problem: Problem, point: np.ndarray, crash: Crash | None, worked: bool = True
) -> SimulatorError:
    """`worked` says whether any call has."""
    what = "gave NaN" if crash is None else f"raised {crash.summary}"
    advice = (
        "If such a call means failure or safety, or says nothing of the point, set "
        "on_error='failure', 'safe' or 'skip'."
    )
    if crash and not worked:
        advice = "No call has worked yet, so look for a mistake in the function or its set-up."
    if crash and isinstance(crash.error, TypeError | IndexError) and problem.vectorized:
        advice += " If the function takes one point at a time, set vectorized=False."
    if crash and not worked and problem.tensors:
        advice += " It gets float64 tensors on the run's device."
    where = problem.space.describe(point)
    kind = (crash and crash.fault) or SimulatorError
    if kind is not SimulatorError:
        cause = "the machine" if kind is MachineError else "the set-up"
        advice = f"This is a fault of {cause}, not of the point. Mend it, and resume."
    error = kind(f"the simulator {what}\nat {where}\n{advice}", point)
    error.__cause__ = None if crash is None else crash.error
    if isinstance(error, OSError) and isinstance(error.__cause__, OSError):
        error.errno = error.__cause__.errno
    return error
