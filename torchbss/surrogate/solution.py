"""Conditioning a prior on data: its GPyTorch kernel's matrix, as one triangular system."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from torchbss.ops.process import Factors, Family
from torchbss.surrogate.features import Features
from torchbss.surrogate.linalg import integrate_trend, invert_lower, solve_lower
from torchbss.surrogate.posterior import Posterior
from torchbss.surrogate.prior import Prior


@dataclass(frozen=True, eq=False)
class Solution:
    prior: Prior
    x: np.ndarray
    y: np.ndarray  # (n,), or (c, n) for outputs that share the rest
    ratios: np.ndarray  # (n,) noise variances over the process variance, without the scatter
    triangle: np.ndarray  # as in `Factors`
    coefficients: np.ndarray
    variance: float

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each value given the others (Dubrule 1983)."""
        n = len(self.x)
        inverse = invert_lower(self.triangle)[:, :n]
        whole = (inverse[:n] ** 2).sum(0)  # where the trend takes all of it, rounding is left
        precision = np.maximum(whole - (inverse[n:] ** 2).sum(0), 1e-15 * whole)
        return self.y - self.coefficients @ inverse / precision, np.sqrt(self.variance / precision)

    def of_others(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients `(c, n + p)` and the variances `(c,)` of other values `(n, c)`."""
        n, precisions, triangle = len(self.x), self.prior.precisions[:, None], self.triangle
        trend, gram, shift = triangle[n:, :n].T, triangle[n:, n:], y.mean(0)
        whitened, beta = solve_lower(triangle[:n, :n], y - shift), np.zeros((len(gram), len(shift)))
        for _ in range(2):  # the second pass restores the digits that the normal equations lose
            pull = trend.T @ (whitened - trend @ beta) - precisions * beta
            beta += solve_lower(gram, solve_lower(gram, pull), transpose=True)
        squares = ((whitened - trend @ beta) ** 2).sum(0) + (precisions * beta**2).sum(0)
        coefficients = np.vstack([whitened, gram.T @ beta]).T + np.outer(shift, triangle[n])
        return coefficients, (squares / max(1, n - np.count_nonzero(precisions == 0))).clip(1e-24)

    def freeze(self, features: Features, backend: str) -> Posterior:
        """On the host."""
        prior, fused = self.prior, self.prior.family is not None
        arrays = prior.stretch, prior.seen(self.x), prior.terms, self.triangle, self.coefficients
        family = Family.GAUSSIAN if prior.family is None else prior.family
        stretch, x, terms, triangle, own = (torch.from_numpy(a.copy(order="C")) for a in arrays)
        axes, curves = (a if a is None else torch.from_numpy(a) for a in (prior.axes, prior.curves))
        factors = Factors(family, stretch, x, terms, triangle, own, axes, curves, prior.scatter)
        noise = float(self.ratios.min()) * self.variance
        return Posterior(
            features, factors, None if fused else prior.kernel, self.variance, noise, backend
        )


def _extend(previous: Solution, x: np.ndarray, ratios: np.ndarray) -> np.ndarray | None:
    """The Cholesky factor with rows added for the new points, in O(n²) a row."""
    old, points = len(previous.x), torch.from_numpy(x)
    cholesky = previous.triangle[:old, :old]
    if old == len(x):
        return cholesky
    columns = previous.prior.correlation(points, points[old:]).numpy()
    cross = solve_lower(cholesky, columns[:old])
    rest = columns[old:] + np.diag(ratios[old:] + previous.prior.scatter) - cross.T @ cross
    corner, failed = lapack.dpotrf(rest, lower=True, clean=True)
    return None if failed else np.block([[cholesky, 0 * cross], [cross.T, corner]])


def _factorise(prior: Prior, x: Tensor, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    matrix = prior.correlation(x, x).numpy()
    for jitter in (0.0, *np.logspace(-12, -2, 11)):
        jittered = ratios + jitter * matrix.diagonal()
        cholesky, failed = lapack.dpotrf(matrix + np.diag(jittered + prior.scatter), lower=True)
        if not failed and np.isfinite(cholesky[-1, -1]):
            return cholesky, jittered
    raise np.linalg.LinAlgError("the kernel's matrix is not positive definite: check any kernel=")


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
    n, p, cholesky = len(x), len(prior.precisions), None
    if (
        previous is not None
        and previous.prior is prior
        and np.abs(previous.x - x[: len(previous.x)]).max() <= 1e-13
    ):
        cholesky = _extend(previous, x, ratios)
    if cholesky is None:
        cholesky, ratios = _factorise(prior, torch.tensor(x, device="cpu"), ratios)
    # A flat constant absorbs any shift, and centred values keep their digits.
    shift = y.mean() if prior.precisions[0] == 0 else 0.0
    trend = prior.trend(x)
    whitened, small = integrate_trend(cholesky, np.c_[trend, y - shift], prior.precisions)
    if variance is None:
        freedom = max(1, n - np.count_nonzero(prior.precisions == 0))
        variance = max(small[p, p] ** 2 / freedom, 1e-24)
    triangle = np.block([[cholesky, np.zeros((n, p))], [whitened[:, :p].T, small[:p, :p]]])
    # The mean is k·α + h·β, which is v·(triangleᵀ [α; β]).
    beta = solve_lower(small[:p, :p], small[p, :p], transpose=True)
    alpha = solve_lower(cholesky, whitened[:, p] - whitened[:, :p] @ beta, transpose=True)
    beta[0] += shift
    coefficients = triangle.T @ np.concatenate([alpha, beta])
    if not np.isfinite(coefficients.sum() + variance):
        raise FloatingPointError("the posterior is not finite")
    return Solution(prior, x, y, ratios, triangle, coefficients, float(variance))
