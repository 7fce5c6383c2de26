"""What a simulator returns, as values and gradients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss.errors import OutputShapeError, warn
from torchbss.files.export import output_names
from torchbss.problem import labels
from torchbss.problem.blocks.layout import columns_in, listed
from torchbss.problem.problem import OPTIONAL, Problem, Program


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


def apart(returned: Any, problem: Problem) -> tuple[Any, Any]:
    """The values, and what stands for their gradients. A program may give one row of numbers."""
    if not problem.gradient:
        return returned, None
    if isinstance(returned, tuple) and len(returned) == 2:
        return returned
    row = isinstance(problem.function, Program) and problem.gradient != OPTIONAL
    if row and isinstance(returned, list | np.ndarray):
        count, rest = divmod(np.size(returned), 1 + len(problem.names) - problem.n_parameters)
        if count and not rest:
            return np.ravel(returned)[:count], np.ravel(returned)[count:].reshape(count, -1)
    return returned, None


def _shaped(given: Any, shape: tuple[int, int, int], name: str) -> np.ndarray:
    """Axes of length 1 may be left out."""
    array = _as_tensor(given).cpu().numpy()
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        wanted = shape if shape[1] > 1 else shape[::2]
        raise ValueError(f"{name} has the shape {array.shape}, where {wanted} was expected")
    return array.reshape(shape)


def _gradients(given: Any, n: int, k: int, problem: Problem) -> np.ndarray:
    gradients, inputs = np.full((n, k, len(problem.names)), np.nan), problem.space.inputs
    if not hasattr(given, "keys"):
        width = len(problem.names) - problem.n_parameters
        gradients[..., :width] = _shaped(given, (n, k, width), "their array")
    elif strangers := [key for key in given.keys() if key not in inputs]:  # noqa: SIM118 (a table)
        raise ValueError(f"{strangers[0]!r} is not one of the inputs {listed(inputs)}")
    else:
        for name in given.keys():  # noqa: SIM118
            own = columns_in(inputs[name])
            gradients[..., own] = _shaped(given[name], (n, k, len(own)), f"that of {name!r}")
    return gradients


def read_reply(
    returned: Any, n: int, problem: Problem, single: bool = False, source: str = "the function"
) -> tuple[Tensor, np.ndarray | None]:
    """The values, and any gradients `(n, k, d)`. A fault in those costs no value."""
    returned, given = apart(returned, problem)
    values = read_values(returned, n, problem, single, source)
    excused = given is None and (source == "y" or problem.gradient == OPTIONAL)
    if not problem.gradient or values.isnan().all() or excused:
        return values, None
    try:
        if given is None or isinstance(given, str):
            raise ValueError(given or "it must return a tuple (values, gradients)")
        return values, _gradients(given, n, values.shape[1], problem)
    except (TypeError, ValueError, RuntimeError) as error:
        reason = str(error) or "they must be real numbers"
        warn(f"{source} gave no usable gradients: {reason}. Its values are kept")
        return values, None
