"""Weighted points with a belief's predictions, and the uncertainty that they measure."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from torchbss.criteria.lookahead import Table
from torchbss.ops.interface import load_backend
from torchbss.smc.likelihood import Prediction, Weighing
from torchbss.smc.resampling import systematic
from torchbss.surrogate.belief import Belief

_PAIR_SAMPLE = 320  # points in the double integral of the variance: it is then good to about 5%
_FOCUS, _STRIDE = 32, 32  # a focused cloud has one in so many of the points, for each of its parts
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
        """Only the components that have changed are predicted again."""
        if belief is self.belief:
            return self
        if _identities(belief, False) == _identities(self.belief, False):
            return self._rescaled(belief)
        known = {key: j for j, key in enumerate(_identities(self.belief))}
        sources = [known.get(key) for key in _identities(belief)]
        changed = [j for j, source in enumerate(sources) if source is None]
        if len(changed) == len(sources):
            return make_cloud(belief, self.points, self.log_weights)
        parts = [self.prediction]
        if changed:
            parts.append(belief.only(changed, belief.cuts)(self.points))
        places = [(1, changed.index(j)) if j in changed else (0, s) for j, s in enumerate(sources)]
        mean = torch.stack([parts[part].mean[:, column] for part, column in places]).T
        sd = torch.stack([parts[part].sd[:, column] for part, column in places]).T
        prediction = replace(self.prediction, mean=mean, sd=sd, cuts=belief.cuts)
        return replace(self, belief=belief, prediction=prediction)

    def head(self, size: int) -> "Cloud":
        """An even sample of at least so many points, with about the same sums."""
        if (stride := len(self.points) // size) < 2:
            return self
        rows = slice(None, None, stride)
        log_weights = self.log_weights[rows] + math.log(stride)
        return Cloud(self.belief, self.points[rows], log_weights, self.prediction[rows])

    @cached_property
    def _widened(self) -> dict[float, "Cloud"]:
        return {}

    def widened(self, factor: float) -> "Cloud":
        """The calibrated one, for the factor 1, is kept with its sums: steps ask for it often."""
        cloud = self._widened.get(factor) or self._rescaled(self.belief.widened(factor))
        if factor == 1:
            self._widened[factor] = cloud
        return cloud

    def _rescaled(self, belief: Belief) -> "Cloud":
        ratios = [belief.width(j) / self.belief.width(j) for j in range(len(belief.components))]
        sd = self.prediction.sd
        if len(set(ratios)) > 1:
            sd = (sd.T * self.points.new_tensor(ratios).unsqueeze(1)).T
        elif ratios[0] != 1:
            sd = sd * ratios[0]
        return replace(
            self, belief=belief, prediction=replace(self.prediction, sd=sd, cuts=belief.cuts)
        )

    def at(self, threshold: float) -> "Cloud":
        belief = self.belief.at(threshold)
        if any(part.columns for part in belief.components):  # another of them may then lead
            return self.under(belief)
        pairs = zip(self.belief.components, belief.components, strict=True)
        shift = self.points.new_tensor([old.level - new.level for old, new in pairs])
        return replace(self, belief=belief, prediction=self.prediction.shifted(shift))

    @cached_property
    def weighing(self) -> Weighing:
        return self.prediction.weigh(self.log_weights)

    def masses(self) -> Tensor:
        """Each point's contribution to the posterior mean of the probability."""
        return self.weighing.masses

    def probability(self) -> float:
        return min(self.weighing.mass, 1.0)

    def teachable(self) -> "Cloud":
        """Without the points that the model knows as well as its nugget lets it."""
        parts = self.belief.components
        if any(part.noisy or part.by_signs for part in parts):
            return self
        floors = [self.belief.width(j) * part.posterior.noise**0.5 for j, part in enumerate(parts)]
        pairs = zip(self.prediction.sd.T, floors, strict=True)
        known = reduce(torch.logical_and, (sd < _RESOLUTION * floor for sd, floor in pairs))
        return replace(self, log_weights=self.log_weights.masked_fill(known, -1e3))

    def focused(self, doubt: Tensor) -> "Cloud":
        """A smaller cloud with about the same sums: the points of most `doubt` `(m,)`, which new
        calls can change, and a sample of the others.
        """
        rows = doubt.topk(len(doubt) // _FOCUS, sorted=False).indices
        others = self.log_weights.add(math.log(_STRIDE)).index_fill_(0, rows, -1e3)[::_STRIDE]
        log_weights = torch.cat([self.log_weights.index_select(0, rows), others])
        rows = torch.cat([rows, torch.arange(0, len(doubt), _STRIDE, device=rows.device)])
        return Cloud(
            self.belief, self.points.index_select(0, rows), log_weights, self.prediction[rows]
        )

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

    @cached_property
    def _stakes(self) -> Tensor:
        return self.prediction.stakes(self.log_weights)

    def scatter_effect(self) -> float:
        """About how much the scatter raises the logarithm of the probability."""
        if not any(part.scatter for part in self.belief.components):
            return 0.0
        slopes = ((self.doubts() / self.prediction.sd).sum(0) / self.probability()).tolist()
        pairs = zip(slopes, self.belief.components, strict=True)
        # Far from failure this is infinite, of which NumPy's scalars would warn.
        return sum(float(part.scatter) * slope * slope for slope, part in pairs) / 2

    def stakes(self) -> Tensor:
        """`(m, k)`: each point's weight, times the chance that this component decides its side."""
        return self._stakes[0]

    def uncertainty(self) -> Tensor:
        """`(m, k)`: the `stakes`, times the chance that the mean is on the wrong side."""
        return self._stakes[1]

    def doubts(self) -> Tensor:
        """`(m, k)`: what each point adds to the probability, for each deviation that a component
        may lie higher than its mean.
        """
        return self._stakes[2]

    @cached_property
    def total_doubts(self) -> list[float]:
        """Of each component, over the points."""
        return self.doubts().sum(0).tolist()


def _identities(belief: Belief, widths: bool = True) -> list[tuple[int, float, float]]:
    parts = enumerate(belief.components)
    return [(id(c.posterior), c.level, belief.width(j) * widths) for j, c in parts]


def make_cloud(belief: Belief, points: Tensor, log_weights: Tensor) -> Cloud:
    return Cloud(belief, points, log_weights, belief(points))


def effective_size(masses: Tensor) -> float:
    return 1 / (masses / masses.sum()).square().sum().item()


def thin(importance: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Rows drawn in proportion to `importance`, and the factors that keep sums unbiased."""
    importance = importance + TINY
    rows = systematic(importance, count, generator)
    return rows, importance.sum() / count / importance.index_select(0, rows)


def component_variances(cloud: Cloud, generator: torch.Generator) -> np.ndarray:
    """`(k,)`: the posterior variance of the probability that is due to each component.

    Interactions between components are left out. They arise only where two are uncertain at once.
    """
    variances = []
    columns = cloud.stakes().T, cloud.uncertainty().T, cloud.prediction.h.T
    for part, stakes, uncertainty, h in zip(cloud.belief.components, *columns, strict=True):
        if len(h) <= _PAIR_SAMPLE:
            rows, factors = torch.arange(len(h), device=h.device), torch.ones_like(h)
        else:
            rows, factors = thin(uncertainty, _PAIR_SAMPLE, generator)
        table = Table.of(part.posterior, cloud.points.index_select(0, rows))
        own = h.index_select(0, rows).clamp(-40, 40), stakes.index_select(0, rows) * factors
        # A point paired with itself is an artefact of the sample, and with many inputs the largest.
        backend = load_backend(part.posterior.backend)
        variances.append(backend.pair_sum(table.pairs(table), *own, rows))
    return torch.stack(variances).cpu().numpy().clip(0)
