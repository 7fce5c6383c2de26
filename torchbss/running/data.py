"""Earlier runs, in any of the forms that `data=` takes."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from torchbss.designs import Shared, calls_of
from torchbss.files import journal, tables
from torchbss.files.journal import Call, PathLike
from torchbss.files.saved.archive import is_saved
from torchbss.methods.queries import Purpose
from torchbss.problem import labels
from torchbss.problem.blocks.layout import listed
from torchbss.problem.problem import Problem, check_problem
from torchbss.result import Result, findings_of
from torchbss.running.ledger import stack, under_limits
from torchbss.running.reading import apart, read_reply

_SAME_VALUE = 1e-4  # of the values' spread: a rounded copy is no conflict
_SHOWN = 8  # values in a message
_COMPARED = 20  # inputs by which pairs of points are sifted first


def _by_name(table: Any, problem: Problem, source: str) -> Any:
    """The columns of a dict, DataFrame or Series, in the order of the inputs."""
    if isinstance(table, Mapping) and problem.space.blocks:
        table = problem.space.by_column(table, source)
    keys, names = list(table.keys()), problem.names
    found = list(map(labels.Labels(keys, names).find, names))
    if all(len(places) == 1 for places in found):
        order = [places[0] for places in found]
    elif problem.space.named or (isinstance(table, dict) and len(keys) != len(names)):
        raise ValueError(
            f"{source} has the columns {listed(keys)}, but the inputs are {listed(names)}"
        )
    elif len(keys) != len(names) or keys == list(range(len(keys))):
        return table
    else:
        order = labels.order_by(keys, names, source)
    columns = [table[keys[j]] for j in order]
    return np.stack([np.asarray(labels.aligned(c, columns[0], source)) for c in columns], axis=-1)


def read_points(x: Any, problem: Problem, source: str = "x") -> tuple[np.ndarray, bool]:
    """Points `(n, d)`, and whether a single one was given without a batch."""
    names, x = problem.names, labels.as_table(x)
    if hasattr(x, "keys"):
        x = _by_name(x, problem, source)
    try:
        points = np.array(x.detach().cpu().numpy() if hasattr(x, "detach") else x, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{source} must be an array of numbers, not {x!r:.200}") from None
    shape, single = points.shape, points.ndim == 1 and len(points) == len(names)
    if points.ndim == 1 and (single or len(names) == 1 or not len(points)):
        points = points.reshape(-1, len(names))
    if points.ndim != 2 or points.shape[1] != len(names):
        raise ValueError(
            f"{source} must have shape (n, {len(names)}), a column per input, not {shape}"
        )
    if len(bad := np.flatnonzero(~np.isfinite(points).all(1))):
        raise ValueError(f"{source} must be finite, but row {bad[0]} is {points[bad[0]]}")
    return points, single


def read_normal(x: Any, problem: Problem, source: str) -> np.ndarray:
    """Points that must be possible, in standard normal space."""
    z = problem.space.to_normal(read_points(x, problem, source)[0])
    if not len(z) or np.isnan(z).any():
        raise ValueError(f"{source} must hold points, all inside the support of the inputs")
    return z


def read_pair(x: Any, y: Any, problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Points, values and any gradients. Those come in `y`, as the function would return them."""
    (points, single), (y, given) = read_points(x, problem), apart(y, problem)
    if not len(points) and not len(y):
        return points, np.empty((0, 1)), None
    if not single:
        y = labels.aligned(y, next(iter(x.values())) if isinstance(x, dict) else x, "y")
    y = (y, given) if problem.gradient else y
    values, gradients = read_reply(y, len(points), problem, single or len(points) == 1, "y")
    return points, values.cpu().numpy(), gradients


def _with_gradients(calls: list[Call], gradients: np.ndarray | None) -> list[Call]:
    if gradients is None:
        return calls
    return [replace(call, gradient=own) for call, own in zip(calls, gradients, strict=True)]


def _gradients_in(result: Result, problem: Problem) -> np.ndarray | None:
    """Inputs and outputs are matched by name where their values are."""
    if (own := result.gradients) is None:
        return None
    own = own.reshape(len(own), -1, own.shape[-1])
    if result.outputs and problem.outputs and own.shape[1] > 1:
        own = own[:, [result.outputs.index(name) for name in problem.outputs]]
    if findings_of(result).outline.named and set(result.names) == set(problem.names):
        places = {name: place for place, name in enumerate(result.names)}
        own = own[..., [places[name] for name in problem.names]]
    return own


def conflict(problem: Problem, x: np.ndarray, y: np.ndarray, last: int | None = None) -> str:
    """Describe a point, among the `last` rows, that stands twice with different values."""
    y = problem.event.limited(y)
    rows = np.flatnonzero(np.isfinite(y).all(1))
    new = rows[rows >= len(x) - (last or len(x))]
    if not len(new):
        return ""
    spreads = problem.space.spreads
    scaled = x / np.where(spreads > 0, spreads, 1.0)
    allowed = _SAME_VALUE * np.ptp(y[rows], axis=0) + 1e-12 * np.abs(y[rows]).max(0)
    some = scaled[:, :: -(-x.shape[1] // _COMPARED)]
    for i, j in np.argwhere(cdist(some[new], some[rows], "chebyshev") < 1e-9):
        first, second = y[rows[j]], y[new[i]]
        same = np.abs(scaled[new[i]] - scaled[rows[j]]).max() < 1e-9
        if same and (differs := np.abs(first - second) > allowed).any():
            own = np.flatnonzero(differs | (len(first) <= _SHOWN))[:_SHOWN]
            return (
                f"The point {problem.space.describe(x[new[i]])} has the values {first[own]} and "
                f"{second[own]}. If the simulator's own random numbers count towards failure, set "
                "stochastic=True; if they are only its error, set noise='estimate' or noise=<sd>."
            )
    return ""


def _from_file(path: PathLike, problem: Problem, **options: Any) -> list[Call]:
    path = os.path.expanduser(path)
    if is_saved(path):
        raise ValueError(f"{path} is a saved result: pass data=torchbss.load(path)")
    if journal.is_journal(path):
        return journal.read(path, problem.names, problem.outputs).calls
    return _calls(*tables.read_file(path, problem, **options))


def coarse_calls(data: Any, problem: Problem) -> list[Call]:
    """Only a journal or a result has any. Those of a result must have the same columns."""
    calls: list[Call] = []
    if isinstance(data, Result) and (data.names, data.outputs) == (problem.names, problem.outputs):
        calls = list(findings_of(data).coarse)
    elif isinstance(data, str | os.PathLike) and journal.is_journal(
        path := os.path.expanduser(data)
    ):
        calls = journal.read(path, problem.names, problem.outputs).coarse.calls
    return under_limits(calls, problem)


def _calls(
    x: np.ndarray, y: np.ndarray, probes: np.ndarray | None = None, on_error: str | None = "given"
) -> list[Call]:
    flags = np.zeros(len(x), bool) if probes is None else probes
    calls = [Call(point, value, bool(flag)) for point, value, flag in zip(x, y, flags, strict=True)]
    return [replace(call, on_error=on_error) if call.crashed else call for call in calls]


def as_calls(data: Any, problem: Problem, most: float = math.inf) -> list[Call]:
    if data is None:
        return []
    data = calls_of(data) if isinstance(data, Shared) else labels.as_table(data)
    if isinstance(data, str | os.PathLike):
        calls = _from_file(data, problem, most=most)
    elif isinstance(data, Result):
        columns = dict(zip(data.names, data.x.T, strict=True))
        named = data.outputs and problem.outputs and data.y.ndim == 2
        values = dict(zip(data.outputs or (), data.y.T, strict=True)) if named else data.y
        by_name = findings_of(data).outline.named
        if by_name and problem.space.named and set(columns) != set(problem.names):
            raise ValueError(f"data has the inputs {listed(columns)}, not {listed(problem.names)}")
        x, y, _ = read_pair(columns if by_name else data.x, values, problem)
        calls = _calls(x, y, data.probes, findings_of(data).event.on_error)
        calls = _with_gradients(calls, _gradients_in(data, problem))
        drawn = {row for row, own in enumerate(findings_of(data).purposes) if own == Purpose.DRAW}
        calls = [replace(c, purpose=Purpose.DRAW) if i in drawn else c for i, c in enumerate(calls)]
    elif hasattr(data, "columns") and hasattr(data, "itertuples"):
        calls = _calls(*tables.read_frame(data, problem, most))
    elif isinstance(data, tuple | list) and len(data) == 2:
        x, y, gradients = read_pair(data[0], data[1], problem)
        calls = _with_gradients(_calls(x, y, None, None), gradients)
    else:
        raise TypeError(
            "data must be a pair (x, y), a Result, a DataFrame, or the path of a journal, CSV or "
            f"xlsx file, not {type(data).__name__}"
        )
    calls = under_limits(calls, problem)
    if len(calls) > most:
        raise ValueError(f"data: {tables.too_many_rows(most)}")
    checked = problem.repeatable and len(calls) < 10_000
    if checked and (found := conflict(problem, *stack(calls, len(problem.names)))):
        raise ValueError(f"data: {found}")
    return calls


def read_evaluations(
    path: PathLike,
    problem: Problem,
    *,
    output: str | list[str] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read earlier runs from a journal, a CSV file or an xlsx file.

    Args:
        path: the file. Its columns are matched to the inputs by name.
        problem: gives the names of the inputs.
        output: the name of the output's column, or a list of them for a system. It is needed only
            if several columns could be meant.
        decimal: `"."` or `","`. It is needed only if the numbers could be read both ways.
        sheet: the name of the worksheet. It is needed only if several hold runs.

    Returns:
        `x` `(n, d)` and `y` `(n,)`, or `(n, k)` for a system, ready for `data=`.
    """
    calls = _from_file(path, check_problem(problem), output=output, decimal=decimal, sheet=sheet)
    x, y = stack(calls, len(problem.names))
    return x, problem.event.shown(read_pair(x, y, problem)[1])
