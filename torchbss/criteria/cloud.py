"""Weighted points with a belief's predictions, and the uncertainty that they measure."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbss.ops import normal
from torchbss.ops.interface import load_backend
from torchbss.smc.resampling import systematic
from torchbss.surrogate.belief import Belief, Prediction

_PAIR_SAMPLE = 320  # points in the double integral of the variance: it is then good to about 5%
TINY = 1e-300
_RESOLUTION = 1.5  # times the deviation of the nugget: below it a call teaches next to nothing


@dataclass(frozen=True)
class Cloud:
    """Σ exp(log_weights) f(points) estimates the mean of f under the standard normal law."""

    belief: Belief
    points: Tensor  # (m, d)
    log_weights: Tensor  # (m,)
    prediction: Prediction

    def under(self, belief: Belief) -> "Cloud":
        return make_cloud(belief, self.points, self.log_weights)

    def widened(self, factor: float) -> "Cloud":
        return self._rescaled(self.belief.widened(factor))

    def _rescaled(self, belief: Belief) -> "Cloud":
        ratios = [belief.width(j) / self.belief.width(j) for j in range(len(belief.components))]
        sd = self.prediction.sd * torch.tensor(ratios, dtype=torch.float64, device=belief.device)
        return replace(self, belief=belief, prediction=replace(self.prediction, sd=sd))

    def at(self, threshold: float) -> "Cloud":
        belief = self.belief.at(threshold)
        pairs = zip(self.belief.components, belief.components, strict=True)
        shift = self.points.new_tensor([old.level - new.level for old, new in pairs])
        return replace(self, belief=belief, prediction=self.prediction.shifted(shift))

    def masses(self, level: float = 0.0) -> Tensor:
        """Each point's contribution to the posterior mean of the probability."""
        return (self.log_weights + self.prediction.log_likelihood(level)).clamp_min(-690).exp()

    def probability(self) -> float:
        return min(self.masses().sum().item(), 1.0)

    def misclassified(self, level: float = 0.0) -> Tensor:
        """Each point's contribution to the expected mass on the wrong side of `level`."""
        failure = self.prediction.log_likelihood(level).clamp_min(-690).exp()
        return self.log_weights.exp() * torch.minimum(failure, 1 - failure)

    def teachable(self) -> "Cloud":
        """Without the points that the model knows as well as its nugget lets it."""
        known = torch.ones_like(self.log_weights, dtype=torch.bool)
        for j, part in enumerate(self.belief.components):
            if part.noisy or part.by_signs:
                return self
            floor = _RESOLUTION * self.belief.width(j) * part.posterior.noise**0.5
            known &= self.prediction.sd.select(1, j) < floor
        return replace(self, log_weights=self.log_weights.masked_fill(known, -1e3))

    def edges(self, sds: float) -> tuple["Cloud", "Cloud"]:
        """The cloud, were every value this many standard deviations lower, and higher."""
        prediction = self.prediction
        sharp = replace(prediction, sd=prediction.sd * 1e-3)
        low, high = (
            replace(self, prediction=sharp.shifted(side * sds * prediction.sd)) for side in (-1, 1)
        )
        return low, high

    def band(self, sds: float) -> tuple[float, float]:
        """The probabilities of the `edges`."""
        low, high = self.edges(sds)
        return low.probability(), high.probability()

    def stakes(self, level: float = 0.0) -> Tensor:
        """`(m, k)`: the weight that rides on each component being on one side or the other."""
        return self.log_weights.exp().unsqueeze(1) * self.prediction.shifted(-level).decisiveness()

    def doubts(self) -> Tensor:
        """`(m, k)`: what each point adds to the probability, for each deviation that a component
        may lie higher than its mean.
        """
        return self.stakes() * normal.pdf(self.prediction.h)


def make_cloud(belief: Belief, points: Tensor, log_weights: Tensor) -> Cloud:
    return Cloud(belief, points, log_weights, belief(points))


def effective_size(masses: Tensor) -> float:
    return 1 / (masses / masses.sum()).square().sum().item()


def thin(importance: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Rows drawn in proportion to `importance`, and the factors that keep sums unbiased."""
    importance = importance + TINY
    rows = systematic(importance, count, generator)
    return rows, importance.sum() / count / importance.index_select(0, rows)


def component_variances(cloud: Cloud, generator: torch.Generator) -> Tensor:
    """`(k,)`: the posterior variance of the probability that is due to each component.

    Interactions between components are left out. They arise only where two are uncertain at once.
    """
    variances = []
    columns = zip(cloud.stakes().unbind(1), cloud.prediction.h.unbind(1), strict=True)
    for component, (stakes, h) in zip(cloud.belief.components, columns, strict=True):
        posterior = component.posterior
        if len(h) <= _PAIR_SAMPLE:
            rows, factors = torch.arange(len(h), device=h.device), torch.ones_like(h)
        else:
            rows, factors = thin(stakes * normal.cdf(-h.abs()), _PAIR_SAMPLE, generator)
        projection = posterior.project(cloud.points.index_select(0, rows))
        covariance = posterior.covariance(projection, projection)
        scale = covariance.diagonal().clamp_min(posterior.smallest_variance).rsqrt()
        rho = (covariance * scale * scale.unsqueeze(1)).clamp(-1, 1)
        # A point paired with itself is an artefact of the sample, and with many inputs the largest.
        rho = rho.masked_fill(rows == rows.unsqueeze(1), 0)
        weights = stakes.index_select(0, rows) * factors
        h = h.index_select(0, rows).clamp(-40, 40)
        variances.append(load_backend(posterior.backend).pair_sum(rho, h, weights))
    return torch.stack(variances).clamp_min(0)
