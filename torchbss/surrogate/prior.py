"""A Gaussian process prior with its hyperparameters set, on the host.

Fits are n x n problems with n in the tens or hundreds, where NumPy's low overhead wins. Everything
that grows with the number of particles is in `posterior.py`, on the device.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController

from torchbss.ops.interface import Family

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


def trend_terms(dimension: int, degree: int, cross: bool = True) -> np.ndarray:
    """Monomials up to `degree`, as pairs of indices into (1, x_1, ..., x_d)."""
    pairs = [(0, j) for j in range(1 + dimension * (degree > 0))]
    if degree == 2:
        pairs += [(j, j) for j in range(1, dimension + 1)]
        pairs += [(i, j) for j in range(1, dimension + 1) for i in range(1, j) if cross]
    return np.array(pairs, dtype=np.int64)


def trend_matrix(x: np.ndarray, terms: np.ndarray) -> np.ndarray:
    padded = np.concatenate([np.ones((len(x), 1)), x], axis=1)
    return padded[:, terms[:, 0]] * padded[:, terms[:, 1]]


@dataclass(frozen=True, eq=False)
class Prior:
    """A unit-variance process plus a polynomial trend whose coefficients are integrated out."""

    family: Family
    stretch: np.ndarray  # (d,)
    terms: np.ndarray  # (p, 2)
    precisions: np.ndarray  # (p,) of the coefficients; 0 is a flat prior
    kernel: Any = None  # a GPyTorch kernel that takes the place of `family` and `stretch`

    def correlation(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if self.kernel is None:
            return profile(self.family, cdist(a * self.stretch, b * self.stretch, "sqeuclidean"))[0]
        with torch.no_grad():
            return self.kernel(torch.from_numpy(a), torch.from_numpy(b)).to_dense().numpy().copy()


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
