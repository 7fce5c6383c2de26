"""Conditioning a prior on data: its GPyTorch kernel's matrix, as one triangular system."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from torchbss.ops.process import Factors, Family
from torchbss.surrogate.features import Features
from torchbss.surrogate.gradients.tangents import Tangents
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
    tangents: Tangents | None = None  # their rows come before those of the calls

    @property
    def rows(self) -> np.ndarray:
        return self.x if self.tangents is None else np.vstack([self.tangents.x, self.x])

    def of_outputs(self, rows: Any) -> "Solution":
        return replace(self, y=self.y[rows], coefficients=self.coefficients[rows])

    def by_row(self, own: np.ndarray) -> np.ndarray:
        """From one entry for each call."""
        return own if self.tangents is None else own[self.tangents.calls(len(own))]

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each value given the other calls (Dubrule 1983)."""
        n, t = len(self.x), len(self.tangents or ())
        inverse = invert_lower(self.triangle)[:, : t + n]
        own, trend, weights = inverse[: t + n], inverse[t + n :], self.coefficients @ inverse
        whole = (own**2).sum(0)  # where the trend takes all of it, rounding is left
        precision = np.maximum(whole - (trend**2).sum(0), 1e-15 * whole)[t:]
        errors, variances = weights[..., t:] / precision, 1 / precision
        for call in np.unique(self.tangents.owners) if self.tangents else ():
            # The inverse block has the errors of the call's value and slopes, all left out at once.
            block = np.flatnonzero(self.by_row(np.arange(n)) == call)
            basis = np.eye(len(block))
            basis[:, -1] = 1  # in the slopes' own terms, which keeps the digits
            a, b = own[:, block] @ basis, trend[:, block] @ basis
            sizes = np.linalg.norm(a, axis=0)
            values, vectors = np.linalg.eigh((a.T @ a - b.T @ b) / np.outer(sizes, sizes))
            last = vectors[-1] / values.clip(1e-15) @ vectors.T / sizes / sizes[-1]
            errors[call], variances[call] = last @ (weights[block] @ basis), last[-1]
        return self.y - errors, np.sqrt(self.variance * variances)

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
        arrays = prior.stretch, prior.seen(self.rows), prior.terms, self.triangle, self.coefficients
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


def _factorise(
    prior: Prior, x: Tensor, ratios: np.ndarray, tangents: Tangents | None
) -> tuple[np.ndarray, np.ndarray]:
    matrix, t = prior.correlation(x, x).numpy(), len(tangents or ())
    for jitter in (0.0, *np.logspace(-12, -2, 11)):
        jittered = ratios + jitter * matrix.diagonal()[t:]
        if tangents is None:
            noise = np.diag(jittered + prior.scatter)
        else:
            noise = replace(tangents, ratio=tangents.ratio + jitter).noise(jittered + prior.scatter)
        cholesky, failed = lapack.dpotrf(matrix + noise, lower=True)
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
    tangents: Tangents | None = None,
) -> Solution:
    """Condition on `y` at the features `x`. Without `variance`, it is estimated by REML.

    A `previous` solution of the same prior on the first rows spares the factorisation.
    """
    rows, values = (x, y) if tangents is None else tangents.before(x, y)
    n, p, cholesky = len(rows), len(prior.precisions), None
    if (
        previous is not None
        and previous.tangents is tangents is None
        and previous.prior is prior
        and np.abs(previous.x - x[: len(previous.x)]).max() <= 1e-13
    ):
        cholesky = _extend(previous, x, ratios)
    if cholesky is None:
        cholesky, ratios = _factorise(prior, torch.tensor(rows, device="cpu"), ratios, tangents)
    # A flat constant absorbs any shift, and centred values keep their digits.
    shift = y.mean() if prior.precisions[0] == 0 else 0.0
    trend = prior.trend(rows)
    whitened, small = integrate_trend(cholesky, np.c_[trend, values - shift], prior.precisions)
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
    return Solution(prior, x, y, ratios, triangle, coefficients, float(variance), tangents)
