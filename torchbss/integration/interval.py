"""The 95% interval of a probability that a surrogate gives: its error budget."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchbss.criteria.cloud import TINY, Cloud, component_variances
from torchbss.integration.fresh import UNMEASURED, Measurement, valued
from torchbss.integration.sampler import POOL_SIZE, WIDENING, Integral, Sampler
from torchbss.integration.sampling_error import Z95, half_width, interval_around, log_half_width
from torchbss.integration.subspace import MOST_DIRECTIONS
from torchbss.smc.resampling import systematic
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.tuning import SURE

# Each of these trades calls against the coverage of the interval.
UNSEEN = 0.5  # times rtol: the share of the probability below which a mode is not looked for
_SAME_SIGN = 2.0  # on a posterior deviation, whose errors in separate places often share a sign
_BAND = 4.0  # on the probability: a wider band counts calls that test the boundary less

_QUICK = 2**24  # coordinates that `measure` integrates at most, so that a stop is prompt
FAILURES = 600  # drawn from a cloud, to see where they lie


@dataclass(frozen=True)
class Budget:
    """A probability with its independent standard errors."""

    probability: float
    surrogate: float
    sampling: float
    unseen: float  # the share of the probability that is allowed for modes which no call has met
    factor: float = 1.0  # by which fresh calls have corrected the model's probability

    @property
    def _error(self) -> float:
        modes = math.log1p(self.unseen) / Z95 * self.probability
        return math.hypot(self.surrogate, self.sampling, modes)

    @property
    def log_width(self) -> float:
        return log_half_width(self.probability, self._error)

    @property
    def interval(self) -> tuple[float, float]:
        return interval_around(self.probability, self._error)

    @property
    def half_width(self) -> float:
        return half_width(self.probability, self.interval)

    def room(self, rtol: float) -> float:
        """The relative sampling error with which the interval would just meet `rtol`."""
        others = replace(self, sampling=0.0).log_width
        return math.sqrt(max(0.0, math.log1p(rtol) ** 2 - others**2)) / Z95

    def of(self, integral: Integral) -> "Budget":
        """With the probability and the sampling error of a finer integration."""
        probability = min(1.0, self.factor * integral.probability)
        surrogate = self.surrogate * (probability / self.probability)
        return replace(self, probability=probability, surrogate=surrogate, sampling=integral.error)


def error_budget(
    cloud: Cloud,
    generator: torch.Generator,
    unseen: float,
    sampling: float = 0.0,
    fresh: Measurement = UNMEASURED,
) -> Budget:
    """Every error of the cloud's probability. The interval adds them in squares.

    1. The mean error of the surrogate: `posterior_error`, but no less than 1 / √n of the effect of
       one deviation everywhere. n calls at the boundary cannot know their mean error any better.
    2. The size of the deviations, which those calls fix to 1 / √(2n) of itself; and the
       skewness and kurtosis of any scatter, which they fix to √(6 / n) and √(24 / n).
    3. The `sampling` error of the integration, given relative to the probability.
    4. Modes too small to be looked for, as the share `unseen`.

    Where `fresh` calls have measured the first two, they correct the probability, and their error
    is taken if it is smaller.
    """
    n, calibrated = 1 + int(at_boundary(cloud, generator).sum()), cloud.widened(1.0)
    least = np.divide(calibrated.total_doubts, math.sqrt(n))
    errors, own = (
        np.maximum(posterior_error(cloud, generator), least),
        np.array(valued(cloud.belief)),
    )
    size = cloud.widened(1 + 1 / math.sqrt(2 * n)).probability() - calibrated.probability()
    probability = cloud.probability()
    sides, values = math.hypot(*errors[~own]), math.hypot(*errors[own])
    v = min(2 * cloud.scatter_effect(), 50.0)
    law = math.sqrt((v**3 / 6 + v**4 / 24) / n)
    factor, error = _corrected(
        math.hypot(math.hypot(values, size) / max(probability, TINY), law), fresh
    )
    probability, surrogate = min(1.0, factor * probability), factor * probability * error
    return Budget(probability, math.hypot(surrogate, sides), sampling * probability, unseen, factor)


def _corrected(error: float, fresh: Measurement) -> tuple[float, float]:
    """The factor on the model's probability and the relative error, from its own and the measured.

    Both rest on the same calls, so the two together are no surer than the surer one. If they
    disagree, one of them is wrong, and what their errors cannot explain is added.
    """
    if math.isinf(fresh.error):
        return 1.0, error
    gap, both = math.log(fresh.factor), math.hypot(error, fresh.error)
    unexplained = max(0.0, abs(gap) - Z95 * both)
    return math.exp(gap * (error / both) ** 2), math.hypot(min(error, fresh.error), unexplained)


def _looseness(belief: Belief, index: int) -> float:
    """A factor on a classifier's deviation. Signs fix a boundary only as closely as the calls come
    to it, and a plane needs d + 1 of them on either side.
    """
    distances = belief(belief.called).h.select(1, index).abs() * belief.width(index)
    rank = min(len(distances), 2 * belief.dimension + 2)
    return max(1.0, distances.sort().values[rank - 1].item() / SURE)


def posterior_error(cloud: Cloud, generator: torch.Generator) -> np.ndarray:
    """`(k,)`: the posterior deviation of the probability that is due to each component, times the
    factor by which its recent calls have missed their predictions.
    """
    factors = [
        (1.0 if part.noisy and not part.scatter else _SAME_SIGN)  # noise has no such pattern
        * (_looseness(cloud.belief, index) if part.by_signs else part.inflation)
        for index, part in enumerate(cloud.belief.components)
    ]
    return np.sqrt(component_variances(cloud, generator)) * factors


def at_boundary(cloud: Cloud, generator: torch.Generator) -> Tensor:
    """Which of the belief's calls were fitted, and lie near the limit state.

    A call is near if a threshold at its value would change the probability by less than the factor
    `_BAND`. The output's own units would not do: a flat stretch just below the threshold is far.
    """
    belief, rows = cloud.belief, systematic(cloud.masses(), FAILURES, generator)
    depths = cloud.prediction[rows].margin().abs().sort().values
    deepest = depths[round((1 - 1 / _BAND) * (FAILURES - 1))]
    some = slice(None, None, max(1, len(cloud.points) // POOL_SIZE))
    levels, order = cloud.prediction[some].margin().sort(descending=True)
    passing = cloud.log_weights[some].index_select(0, order).exp().cumsum(0) * some.step
    beyond = passing > _BAND * cloud.probability()
    safest = levels.masked_fill(~beyond, -math.inf).max().clamp(-deepest, 0 * deepest)
    reach = cloud.points.index_select(0, rows).norm(dim=1).max()
    margins = belief(belief.called).margin()
    near = (safest <= margins) & (margins <= deepest) & (belief.called.norm(dim=1) <= reach)
    return near if belief.aside is None else near & ~belief.aside


def early_edges(cloud: Cloud, generator: torch.Generator) -> tuple[Cloud, ...]:
    """The least and the most failure that the interval of an early stop has to span."""
    calibrated, wide = cloud.widened(1.0), cloud.widened(WIDENING)
    offset = sum(calibrated.total_doubts) + TINY
    band = SURE * min(1.0, error_budget(cloud, generator, 0.0).surrogate / offset)
    raised = wide.prediction.shifted(band * calibrated.prediction.sd)
    return *calibrated.edges(band), replace(wide, prediction=raised)


def pointwise_band(
    belief: Belief, generator: torch.Generator, previous: Cloud | None = None
) -> tuple[float, float]:
    """The probability, were the model wrong by several deviations everywhere, in either sense.

    With many inputs a wider cloud would cost seconds, so the `previous` one serves.
    """
    outer = previous
    if outer is None or belief.dimension <= MOST_DIRECTIONS:
        outer = Sampler(belief, POOL_SIZE, generator, previous, SURE).draw(belief)
    ends = [edge.probability() for edge in early_edges(outer, generator)]
    return min(ends), max(ends)


def measure(
    belief: Belief,
    generator: torch.Generator,
    settled: bool,
    unseen: float = 0.0,
    sampler: Sampler | None = None,
    fresh: Measurement = UNMEASURED,
) -> tuple[Integral, tuple[float, float]]:
    """The probability under a frozen belief, and its interval. A `sampler` at hand saves time.

    A variance says little about a skewed posterior. So unless the belief is `settled` by calls
    aimed at this very event, or `fresh` calls have measured it, the interval also spans a band.
    """
    sampler = Sampler(belief, POOL_SIZE, generator) if sampler is None else sampler.using(generator)
    most = min(2**18, _QUICK // belief.dimension)
    integral, cloud = sampler.integrate(belief, 0.01, most), sampler.draw(belief)
    budget = error_budget(cloud, generator, unseen, fresh=fresh).of(integral)
    integral, (low, high) = replace(integral, probability=budget.probability), budget.interval
    if settled or fresh.enough:
        return integral, (low, high)
    lowest, highest = pointwise_band(belief, generator, cloud)
    return integral, (min(low, lowest), max(high, highest))
