"""A Gaussian process prior with its hyperparameters set: a GPyTorch kernel, and a trend."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from numpy.polynomial import hermite_e
from torch import Tensor

from torchbss.ops.process import STRETCH, Family
from torchbss.ops.reference.prediction import curve_terms

SMOOTHNESS = {Family.MATERN12: 0.5, Family.MATERN32: 1.5, Family.MATERN52: 2.5}
# Row m - 1 has the Hermite polynomial h_m, from x⁰ to x⁴. Each has unit variance.
HERMITE = np.array(
    [
        np.pad(hermite_e.herme2poly(np.eye(5)[m]), (0, 4 - m)) / math.factorial(m) ** 0.5
        for m in (1, 2, 3, 4)
    ]
)


class _ExactDistances:
    """GPyTorch's go through a matrix product and cancel to 1e-7, too much for close calls."""

    def covar_dist(
        self, x1: Tensor, x2: Tensor, diag: bool = False, square_dist: bool = False, **_: Any
    ) -> Tensor:
        mode = "donot_use_mm_for_euclid_dist"
        distances = (x1 - x2).norm(dim=-1) if diag else torch.cdist(x1, x2, compute_mode=mode)
        return distances.square() if square_dist else distances


class ExactMatern(_ExactDistances, MaternKernel):
    pass


class ExactRBF(_ExactDistances, RBFKernel):
    pass


EXACT = {MaternKernel: ExactMatern, RBFKernel: ExactRBF}


def fused_family(kernel: Any) -> Family | None:
    kind = EXACT.get(type(kernel), type(kernel))
    if kernel.active_dims is not None or kernel.batch_shape:
        return None
    if kind is ExactMatern:
        return next(family for family, nu in SMOOTHNESS.items() if nu == kernel.nu)
    return Family.GAUSSIAN if kind is ExactRBF else None


def with_exact_distances(kernel: Any) -> Any:
    """Changes the kernel and its parts in place."""
    for part in kernel.modules():
        part.__class__ = EXACT.get(type(part), type(part))
    return kernel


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


def remainders(x: np.ndarray, probes: np.ndarray | bool) -> np.ndarray:
    """`(n, d)`: how far the squared Hermite polynomial of order 5 exceeds its mean, at `probes`.

    Any other call lies where the probability is. However far out that is, the model must fit it.
    """
    squares = x * x
    excess = squares * (squares * (squares - 10) + 15) ** 2 / 120 - 1
    return excess.clip(0) * np.reshape(probes, (-1, 1))


@dataclass(frozen=True, eq=False)
class Prior:
    """A unit-variance process plus a polynomial trend whose coefficients are integrated out."""

    kernel: Any  # a copy on the host, which later fits leave alone
    dimension: int
    terms: np.ndarray  # (t, 2)
    precisions: np.ndarray  # (p,) of the coefficients; 0 is a flat prior
    axes: np.ndarray | None = None  # these three as in `Factors`
    curves: np.ndarray | None = None
    scatter: float = 0.0
    remainder: np.ndarray | None = None  # (d,) weights on the `remainders`

    def far_error(self, x: np.ndarray, probes: np.ndarray | bool) -> np.ndarray:
        """`(n,)`: the variance by which `probes` may miss the curves, beyond the scatter."""
        if self.remainder is None:
            return np.zeros(len(x))
        return remainders(x, probes) @ self.remainder

    def trend(self, x: np.ndarray) -> np.ndarray:
        """`(n, p)`."""
        if self.curves is None:
            return trend_matrix(x, self.terms)
        curves = curve_terms(torch.from_numpy(x), torch.from_numpy(self.curves))
        return np.c_[trend_matrix(x, self.terms), curves.numpy()]

    def seen(self, x: np.ndarray) -> np.ndarray:
        return x if self.axes is None else x[:, self.axes]

    @cached_property
    def family(self) -> Family | None:
        """None if the fused kernels do not know it."""
        return fused_family(self.kernel)

    @cached_property
    def stretch(self) -> np.ndarray:
        if self.family is None:
            return np.ones(self.dimension)
        lengths = self.kernel.lengthscale.detach().numpy().ravel()
        return (
            np.full(self.dimension if self.axes is None else len(self.axes), STRETCH[self.family])
            / lengths
        )

    @torch.no_grad()
    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        if self.axes is not None:
            a, b = a[..., self.axes], b[..., self.axes]
        if self.family is not None:  # the lazy wrapper costs more than the kernel
            return self.kernel.forward(a, b)
        return self.kernel(a, b).to_dense()
