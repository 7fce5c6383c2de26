"""The correlation of the inputs, checked and factorised."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from torchbss import arguments
from torchbss.problem import labels
from torchbss.problem.blocks.layout import Layout
from torchbss.problem.dependence import nataf
from torchbss.problem.marginals.conditional import Conditional

KINDS = "copula", "pearson", "spearman", "kendall"


def _from_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> np.ndarray:
    matrix = np.where(np.eye(len(names)), 1.0, np.nan)
    columns = {key: j for j, name in enumerate(names) for key in (j, name)}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or not set(pair) <= set(columns):
            raise ValueError(f"correlation has the key {pair!r}: give pairs of {list(names)}")
        i, j = (columns[key] for key in pair)
        number = arguments.finite(f"the correlation of {pair}", value)
        if abs(matrix[i, j] - number) > 0:
            raise ValueError(
                f"the correlation of {pair} is {matrix[i, j]:g}, and cannot be {value}"
            )
        matrix[i, j] = matrix[j, i] = number
    return np.nan_to_num(matrix)


def _as_matrix(correlation: Any, names: Sequence[str]) -> np.ndarray:
    if isinstance(correlation, Mapping):
        return _from_pairs(correlation, names)
    correlation, size = labels.as_table(correlation), len(names)
    try:
        matrix = np.asarray(correlation, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"correlation must be a matrix of numbers, not {correlation!r}") from None
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must have shape ({size}, {size}), one row per input, not {matrix.shape}"
        )
    rows, columns = (labels.labels_of(correlation, axis) for axis in ("index", "columns"))
    if either := rows or columns:
        down = labels.order_by(either, names, "correlation")
        same = not columns or columns == either
        across = down if same else labels.order_by(columns or [], names, "correlation")
        matrix = matrix[np.ix_(down, across)]
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, atol=1e-7):
        raise ValueError("correlation must be finite and symmetric")
    if not np.allclose(matrix.diagonal(), 1, atol=1e-7):
        raise ValueError(f"correlation must have ones on its diagonal, not {matrix.diagonal()}")
    return matrix


def factorised(matrix: np.ndarray, what: str) -> np.ndarray:
    if not (lowest := np.linalg.eigvalsh(matrix)[0]) >= 1e-10:
        raise ValueError(
            f"{what} must be positive definite, but it has the eigenvalue {lowest:.3g}. "
            "Merge inputs that are perfectly correlated"
        )
    return np.linalg.cholesky(matrix)


def mixing_of(
    correlation: Any, kind: str, layout: Layout, marginals: Mapping[int, Any]
) -> np.ndarray | None:
    """The Cholesky factor of the copula's correlation, for the single inputs that are random."""
    names = list(layout.inputs)
    matrix, laws = _as_matrix(correlation, names).copy(), {}
    for row, (name, own) in enumerate(layout.inputs.items()):
        if isinstance(own, slice) and np.count_nonzero(matrix[row]) > 1:
            raise ValueError(
                f"correlation joins single inputs, and {name!r} is a block: give a vector a "
                "conditional law, or combine independent fields in the simulator"
            )
        if isinstance(own, int) and own in marginals:
            laws[row] = marginals[own]

    @cache
    def expanded(column: int) -> nataf.Expansion:
        return nataf.expansion(names[column], laws[column], ranks=kind == "spearman")

    for i, j in itertools.combinations(laws, 2):
        if not (value := float(matrix[i, j])):
            continue
        what = f"the {kind} correlation of {names[i]!r} and {names[j]!r}"
        if isinstance(laws[i], Conditional) or isinstance(laws[j], Conditional):
            raise ValueError(f"{what} would bend a conditional law: put it into that law")
        tied = laws[i].atoms is not None or laws[j].atoms is not None
        if kind == "pearson" or (kind == "spearman" and tied):
            value = nataf.solve(expanded(i), expanded(j), value, what)
        elif kind != "copula" and (tied or abs(value) > 1):
            raise ValueError(f"{what} needs continuous laws, and a value between -1 and 1")
        elif kind != "copula":
            half = math.pi * value / 2
            value = math.sin(half) if kind == "kendall" else 2 * math.sin(half / 3)
        matrix[i, j] = matrix[j, i] = value
    what = "correlation" if kind == "copula" else f"the copula's correlation, from the {kind} one,"
    return factorised(matrix[np.ix_(list(laws), list(laws))], what) if laws else None
