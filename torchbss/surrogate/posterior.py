"""The frozen posterior of one Gaussian process, which the fused kernels read."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from torchbss.ops import reference
from torchbss.ops.interface import Factors, load_backend
from torchbss.surrogate.features import Features
from torchbss.surrogate.local import interpolate
from torchbss.surrogate.prior import Prior, integrate_trend, solve_lower, trend_matrix

# The share of the prior variance that rounding may hide; variances never go below it.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Projection:
    """Points prepared for covariances: their features, and the vectors v of `Factors`."""

    x: Tensor  # (..., m, d)
    v: Tensor  # (..., m, n + p)
    scale: Tensor | None = None  # (..., m) local factors on the standard deviation


@dataclass(frozen=True)
class Posterior:
    """All methods take points z in standard normal space."""

    features: Features
    factors: Factors
    kernel: Any  # a GPyTorch kernel that the fused kernels do not know, or None
    variance: float  # of the process
    noise: float  # the variance of one observation's noise, the nugget included
    backend: str
    local: Tensor | None = None  # (n,) factors on the variance near each design point

    @property
    def smallest_variance(self) -> float:
        return _ROUNDING * self.variance

    def _correlation(self, a: Tensor, b: Tensor) -> Tensor:
        if self.kernel is None:
            return reference.correlation(a, b, self.factors)
        return self.kernel(a, b.expand(*a.shape[:-2], *b.shape[-2:])).to_dense()

    def _local_factors(self, x: Tensor, local: Tensor) -> Tensor:
        stretch = self.factors.stretch
        return interpolate(x * stretch, self.factors.design * stretch, local)

    def project(self, z: Tensor) -> Projection:
        x = self.features(z)
        correlations = self._correlation(x, self.factors.design)
        scale = None if self.local is None else self._local_factors(x, self.local).sqrt()
        return Projection(x, reference.whiten(x, correlations, self.factors), scale)

    def mean(self, a: Projection) -> Tensor:
        return a.v @ self.factors.coefficients

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """`(..., i, j)`."""
        signed = a.v * reference.signs(self.factors)
        covariance = (self._correlation(a.x, b.x) + signed @ b.v.mT) * self.variance
        if a.scale is None or b.scale is None:
            return covariance
        return covariance * a.scale.unsqueeze(-1) * b.scale.unsqueeze(-2)

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance `(m,)`, in memory linear in m."""
        x = self.features(z)
        if self.kernel is None:
            mean, share = load_backend(self.backend).moments(x, self.factors)
        else:
            means, shares = [], []
            for tile in z.split(max(1024, reference.tile_rows(z, len(self.factors.triangle)))):
                a = self.project(tile)
                means.append(self.mean(a))
                shares.append(
                    self.kernel(a.x, diag=True) + a.v.square() @ reference.signs(self.factors)
                )
            mean, share = torch.cat(means), torch.cat(shares)
        if self.local is not None:
            share = share * self._local_factors(x, self.local)
        return mean, share.clamp_min(_ROUNDING) * self.variance


@dataclass(frozen=True, eq=False)
class Solution:
    """A prior conditioned on data, on the host."""

    prior: Prior
    x: np.ndarray
    y: np.ndarray
    ratios: np.ndarray  # (n,) noise variances over the process variance
    cholesky: np.ndarray
    triangle: np.ndarray
    coefficients: np.ndarray
    variance: float

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each value given the others (Dubrule 1983)."""
        n = len(self.x)
        inverse = solve_lower(self.triangle, np.eye(len(self.triangle), n))
        signed = np.concatenate([inverse[:n], -inverse[n:]])
        precision = np.maximum((inverse * signed).sum(0), 1e-300)
        weights = inverse.T @ self.coefficients
        return self.y - weights / precision, np.sqrt(self.variance / precision)

    def freeze(self, features: Features, device: torch.device, backend: str) -> Posterior:
        prior = self.prior
        arrays = prior.stretch, self.x, prior.terms, self.triangle, self.coefficients
        factors = Factors(prior.family, *(torch.as_tensor(a, device=device) for a in arrays))
        kernel = None if prior.kernel is None else copy.deepcopy(prior.kernel).to(device)
        noise = float(self.ratios.min()) * self.variance
        return Posterior(features, factors, kernel, self.variance, noise, backend)


def _extend(previous: Solution, x: np.ndarray, ratios: np.ndarray) -> np.ndarray | None:
    """The Cholesky factor with rows added for the new points, in O(n²) a row."""
    old = len(previous.x)
    if not np.allclose(previous.x, x[:old], rtol=0, atol=1e-13):
        return None
    if old == len(x):
        return previous.cholesky
    columns = previous.prior.correlation(x, x[old:])
    cross = solve_lower(previous.cholesky, columns[:old])
    rest = columns[old:] + np.diag(ratios[old:]) - cross.T @ cross
    corner, failed = lapack.dpotrf(rest, lower=True, clean=True)
    return None if failed else np.block([[previous.cholesky, 0 * cross], [cross.T, corner]])


def _factorise(prior: Prior, x: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    matrix = prior.correlation(x, x)
    for jitter in (0.0, *np.logspace(-12, -2, 11)):
        jittered = ratios + jitter * matrix.diagonal()
        cholesky, failed = lapack.dpotrf(matrix + np.diag(jittered), lower=True, clean=True)
        if not failed and np.isfinite(cholesky[-1, -1]):
            return cholesky, jittered
    raise ValueError("the kernel's matrix is not positive definite: check kernel=, or leave it out")


def condition(
    prior: Prior,
    x: np.ndarray,
    y: np.ndarray,
    ratios: np.ndarray,
    variance: float | None = None,
    previous: Solution | None = None,
) -> Solution:
    """Condition on `y` at the features `x`. Without `variance`, it is estimated by REML.

    A `previous` solution of the same prior on the first rows spares the factorisation.
    """
    cholesky = None
    if previous is not None and previous.prior is prior:
        cholesky = _extend(previous, x, ratios)
    if cholesky is None:
        cholesky, ratios = _factorise(prior, x, ratios)
    n, p = len(x), len(prior.terms)
    # A flat constant absorbs any shift, and centred values keep their digits.
    shift = y.mean() if prior.precisions[0] == 0 else 0.0
    trend = trend_matrix(x, prior.terms)
    whitened, small = integrate_trend(cholesky, trend, prior.precisions, y - shift)
    if variance is None:
        freedom = max(1, n - np.count_nonzero(prior.precisions == 0))
        variance = max(small[p, p] ** 2 / freedom, 1e-24)
    triangle = np.block([[cholesky, np.zeros((n, p))], [whitened[:, :p].T, small[:p, :p]]])
    # The mean is k·α + h·β, which is v·(triangleᵀ [α; β]).
    beta = solve_lower(small[:p, :p], small[p, :p], transpose=True)
    alpha = solve_lower(cholesky, whitened[:, p] - whitened[:, :p] @ beta, transpose=True)
    beta[0] += shift
    coefficients = triangle.T @ np.concatenate([alpha, beta])
    return Solution(prior, x, y, ratios, cholesky, triangle, coefficients, float(variance))
