"""Calling the user's function by its convention."""

import pickle
import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss.errors import MachineError, SetupError, SimulatorError, warn
from torchbss.ops.moving import CPU
from torchbss.problem.problem import SEED, Problem, Program
from torchbss.solvers import faults

_SEEDS = 2**31 - 1  # a prime; solvers take a positive 32-bit integer
_UNTRACEABLE = "Tensor that requires grad"  # torch says so of a conversion to NumPy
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


def _differentiated(values: Any, points: Tensor, outputs: tuple[str, ...]) -> tuple[Any, Any]:
    """The values, with their gradients or with the reason why there are none."""
    try:
        if isinstance(values, Mapping):
            values = torch.stack([values[name] for name in outputs], -1)
        elif isinstance(values, list | tuple):
            values = torch.stack(list(values))
        if not (isinstance(values, Tensor) and values.requires_grad):
            return values, "its values do not depend on its input tensors, as after detach()"
        columns = values.reshape(*points.shape[:-1], -1).unbind(-1)
        gradients: Any = torch.stack(
            [
                torch.autograd.grad(own.sum(), points, retain_graph=True, materialize_grads=True)[0]
                for own in columns
            ],
            -2,
        )
    except Exception as error:  # the values have been paid for
        gradients = f"autograd raised {type(error).__name__}: {error}"
    return values.detach() if isinstance(values, Tensor) else values, gradients


@dataclass
class Simulator:
    """The function with its calling convention; small enough to send to a worker."""

    function: Callable[..., Any]
    inputs: dict[str, int | slice] | None  # their columns, if it takes them by name
    vectorized: bool
    device: torch.device | None  # set if the function takes tensors
    may_move: bool = False  # whether the device is a GPU that the user did not ask for
    n_parameters: int = 0  # as in `Problem`
    autograd: tuple[str, ...] | None = None  # set to differentiate it: any names of its outputs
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
            if self.autograd is None:
                return self._at(points, own)
            with torch.enable_grad():
                # The copy lets the function change its inputs in place.
                values = self._at(points.requires_grad_().clone(), own)
                values, gradients = _differentiated(values, points, self.autograd)
            width = points.shape[-1] - self.n_parameters
            return values, gradients if isinstance(gradients, str) else gradients[..., :width]
        except Exception as error:
            return Crash(
                error,
                f"{type(error).__name__}: {error}",
                traceback.format_exc(),
                SetupError if _UNTRACEABLE in str(error) else faults.kind_of(error),
            )

    def _at(self, points: Any, seed: dict[str, Any]) -> Any:
        if self.inputs is None:
            return self.function(points, **seed)
        return self.function(**_by_name(points, self.inputs), **seed)


Simulators = Mapping[bool, Simulator]  # by whether they are coarse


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
        problem.n_parameters,
        (problem.outputs or ()) if problem.gradient == "autograd" else None,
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
