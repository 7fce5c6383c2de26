"""Linear algebra on the host: on its many small systems, NumPy's low overhead wins."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from torchbss.ops.process import Family

_blas_lock = threading.RLock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """On small matrices, OpenBLAS's spinning threads only take the cores from torch's."""
    with _blas_lock, _blas().limit(limits=1):
        yield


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
    return lapack.dtrtrs(lower, right, lower=True, trans=int(transpose))[0]


def integrate_trend(
    cholesky: np.ndarray, trend: np.ndarray, precisions: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Generalised least squares by QR, which keeps its digits when the trend fits exactly.

    Returns L⁻¹ [H y] and the lower triangle T with T Tᵀ = [H y]ᵀ K⁻¹ [H y] + diag(precisions, 0).
    The last diagonal entry of T is the root of the residual sum of squares.
    """
    whitened = solve_lower(cholesky, np.column_stack([trend, y]))
    stacked = np.concatenate([whitened, np.diag(np.sqrt(np.append(precisions, 0.0)))])
    return whitened, np.triu(lapack.dgeqrf(stacked)[0][: len(precisions) + 1]).T
