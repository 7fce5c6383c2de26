"""Conditioning a prior on data: its kernel's matrix, factorised on the run's device."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbss.ops.interface import Factors, Family
from torchbss.surrogate.features import Features
from torchbss.surrogate.posterior import Posterior
from torchbss.surrogate.prior import Prior, trend_matrix


def _solve(lower: Tensor, right: Tensor, transpose: bool = False) -> Tensor:
    return torch.linalg.solve_triangular(lower.T if transpose else lower, right, upper=transpose)


@dataclass(frozen=True, eq=False)
class Solution:
    prior: Prior
    x: np.ndarray
    y: np.ndarray
    ratios: np.ndarray  # (n,) noise variances over the process variance
    triangle: Tensor  # as in `Factors`
    coefficients: Tensor
    variance: float

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each value given the others (Dubrule 1983)."""
        n, triangle = len(self.x), self.triangle
        inverse = _solve(triangle, torch.eye(len(triangle), n).to(triangle))
        squares = inverse.square()
        both = torch.stack([squares[:n].sum(0) - squares[n:].sum(0), self.coefficients @ inverse])
        precision, weights = both.cpu().numpy()
        precision = np.maximum(precision, 1e-300)
        return self.y - weights / precision, np.sqrt(self.variance / precision)

    def freeze(self, features: Features, device: torch.device, backend: str) -> Posterior:
        prior, fused = self.prior, self.prior.family is not None
        arrays = prior.stretch, self.x, prior.terms, self.triangle, self.coefficients
        family = Family.GAUSSIAN if prior.family is None else prior.family
        factors = Factors(family, *(torch.as_tensor(a, device=device).contiguous() for a in arrays))
        noise = float(self.ratios.min()) * self.variance
        return Posterior(
            features, factors, None if fused else prior.kernel, self.variance, noise, backend
        )


def _extend(previous: Solution, x: Tensor, ratios: Tensor) -> Tensor | None:
    """The Cholesky factor with rows added for the new points, in O(n²) a row."""
    old = len(previous.x)
    cholesky = previous.triangle[:old, :old]
    if old == len(x):
        return cholesky
    columns = previous.prior.correlation(x, x[old:])
    cross = _solve(cholesky, columns[:old])
    corner, failed = torch.linalg.cholesky_ex(columns[old:] + ratios[old:].diag() - cross.T @ cross)
    if failed:
        return None
    return torch.cat([torch.cat([cholesky, 0 * cross], 1), torch.cat([cross.T, corner], 1)])


def _factorise(prior: Prior, x: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor]:
    matrix = prior.correlation(x, x)
    for jitter in (0.0, *np.logspace(-12, -2, 11)):
        jittered = ratios + jitter * matrix.diagonal()
        cholesky, failed = torch.linalg.cholesky_ex(matrix + jittered.diag())
        if (failed == 0) & cholesky[-1, -1].isfinite():
            return cholesky, jittered
    raise ValueError("the kernel's matrix is not positive definite: check kernel=, or leave it out")


def condition(
    prior: Prior,
    x: np.ndarray,
    y: np.ndarray,
    ratios: np.ndarray,
    variance: float | None = None,
    previous: Solution | None = None,
    device: torch.device | str = "cpu",
) -> Solution:
    """Condition on `y` at the features `x`. Without `variance`, it is estimated by REML.

    A `previous` solution of the same prior on the first rows spares the factorisation.
    """
    n, p = len(x), len(prior.terms)
    # A flat constant absorbs any shift, and centred values keep their digits.
    shift = y.mean() if prior.precisions[0] == 0 else 0.0
    columns = np.column_stack([trend_matrix(x, prior.terms), y - shift])
    roots = np.diag(np.sqrt(np.append(prior.precisions, 0.0)))
    points, diagonal, right, penalty = (
        torch.tensor(a, device=device) for a in (x, ratios, columns, roots)
    )
    cholesky = None
    if (
        previous is not None
        and previous.prior is prior
        and np.allclose(previous.x, x[: len(previous.x)], rtol=0, atol=1e-13)
    ):
        cholesky = _extend(previous, points, diagonal)
    if cholesky is None:
        cholesky, diagonal = _factorise(prior, points, diagonal)
    # Generalised least squares by QR, which keeps its digits when the trend fits exactly.
    whitened = _solve(cholesky, right)
    small = torch.linalg.qr(torch.cat([whitened, penalty]), mode="r").R.T
    if variance is None:
        freedom = max(1, n - np.count_nonzero(prior.precisions == 0))
        variance = max(small[p, p].item() ** 2 / freedom, 1e-24)
    bottom = torch.cat([whitened[:, :p].T, small[:p, :p]], 1)
    triangle = torch.cat([torch.nn.functional.pad(cholesky, (0, p)), bottom])
    # The mean is k·α + h·β, which is v·(triangleᵀ [α; β]).
    beta = _solve(small[:p, :p], small[p, :p, None], transpose=True)
    alpha = _solve(cholesky, whitened[:, p:] - whitened[:, :p] @ beta, transpose=True)
    beta[0] += shift
    coefficients = (triangle.T @ torch.cat([alpha, beta])).squeeze(1)
    return Solution(prior, x, y, diagonal.cpu().numpy(), triangle, coefficients, float(variance))
