"""Linear algebra on the host: on its many small systems, NumPy's low overhead wins."""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from torchbss.ops.process import Family


def profile(family: Family, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation at these squared distances, and its derivative with respect to them."""
    if family == Family.GAUSSIAN:
        value = np.exp(-np.minimum(squared, 200))
        return value, -value
    r = np.sqrt(squared)
    decay = np.exp(-np.minimum(r, 200))
    if family == Family.MATERN12:
        return decay, -0.5 * decay / np.where(r > 1e-7, r, np.inf)
    first = (1 + r) * decay
    if family == Family.MATERN32:
        return first, -0.5 * decay
    return first + squared * decay / 3, first / -6


def solve_lower(lower: np.ndarray, right: np.ndarray, transpose: bool = False) -> np.ndarray:
    return lapack.dtrtrs(lower, right, 1, transpose)[0]


def invert_lower(lower: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(lower, 1)[0]


@cache
def _upper(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool).T.copy()


def integrate_trend(
    cholesky: np.ndarray, columns: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Generalised least squares by QR, which keeps its digits when the trend fits exactly.

    From the `columns` C = [H y], returns L⁻¹ C and the lower triangle T with T Tᵀ = Cᵀ K⁻¹ C +
    diag(precisions, 0). Past the trend's columns, the squares in a row of T add up to the residual
    sum of squares of that column of y.
    """
    (n, size), whitened = columns.shape, solve_lower(cholesky, columns)
    stacked = np.zeros((n + size, size), order="F")
    stacked[:n] = whitened
    np.fill_diagonal(stacked[n : n + len(precisions)], np.sqrt(precisions))
    packed = lapack.dgeqrf(stacked, overwrite_a=True)[0][:size]
    return whitened, np.where(_upper(size), packed, 0.0).T
