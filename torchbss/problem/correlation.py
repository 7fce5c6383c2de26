"""The correlation of the inputs, checked and factorised."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchbss.problem import labels


def mixing_of(correlation: Any, names: Sequence[str], random: list[int]) -> np.ndarray:
    """The Cholesky factor for the `random` inputs."""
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
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < 1e-10:
        raise ValueError(
            f"correlation must be positive definite, but it has the eigenvalue {lowest:.3g}. "
            "Merge inputs that are perfectly correlated"
        )
    return np.linalg.cholesky(matrix[np.ix_(random, random)])
