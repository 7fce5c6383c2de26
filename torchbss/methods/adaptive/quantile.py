"""The inverse question: the threshold that is passed with a given probability."""

import math
from dataclasses import replace

import numpy as np

from torchbss.criteria.cloud import Cloud
from torchbss.integration.interval import early_edges, error_budget
from torchbss.integration.sampler import POOL_SIZE, Integral, Sampler
from torchbss.integration.threshold import solve_threshold
from torchbss.methods.adaptive import loop
from torchbss.methods.adaptive.estimate import Probability, lean_walk
from torchbss.methods.adaptive.goal import Goal, smallest_mode
from torchbss.methods.adaptive.outlook import UNMET
from torchbss.methods.adaptive.pool import Pool
from torchbss.methods.blind_spots import blind_spots
from torchbss.methods.protocol import Outcome, Run, Steps
from torchbss.methods.walk import Walk
from torchbss.smc.climb import MOST_LEVELS

_STRIDE = 30.0  # the largest factor by which one cloud is trusted to move the probability
# The last integration costs only time: its error; the most points of it, and of its cloud; and the
# most coordinates of either.
_SAMPLING, _POINTS, _COORDINATES = 0.003, (2**20, 2**16), 2**24


def _towards(cloud: Cloud, limit: float, probability: float) -> tuple[float, bool]:
    """The limit that has this probability, or one on the way there; and whether to stop at it."""
    now = cloud.at(limit).probability()
    goal = float(np.clip(probability, now / _STRIDE, now * _STRIDE))
    found = solve_threshold(cloud, limit, goal)
    return (found, goal == probability) if math.isfinite(found) else (limit, True)


class Quantile(Probability):
    """The event's limit moves, so that it keeps the probability that is asked for."""

    gives_up = False

    def __init__(self, run: Run, probability: float, rtol: float, n_particles: int) -> None:
        self.probability = probability
        walk = Walk(run, lean_walk(n_particles), probability, self._aim)
        pool = Pool(run, n_particles, lambda cloud: self._aim(cloud, probability))
        super().__init__(run, Goal(pool, rtol), walk)

    def _aim(self, cloud: Cloud, probability: float) -> Cloud:
        limit = _towards(cloud, self.run.event.limit, probability)[0]
        self.run.fitter.event = self.run.event.with_limit(limit)
        return cloud.at(limit)

    def update(self) -> None:
        """The first fit has the limit at the median of the values."""
        y = self.run.data.y[self.run.usable()]
        if self.run.fitter.belief is not None or np.isnan(y).all():
            return
        if np.isfinite(values := self.run.limits.read(y)).any():
            median = float(np.median(values[np.isfinite(values)]))
            self.run.fitter.event = self.run.event.with_limit(median)

    def conclude(self) -> Outcome:
        return self._on_the_threshold(self.goal.outcome)

    def stopped(self, phase: str) -> Outcome:
        outcome = self._on_the_threshold(Outcome(self.probability, (0.0, 1.0), False, ""))
        return replace(outcome, calls_needed=self.goal.calls_needed())

    def _integrated(self) -> tuple[Cloud, float, Integral]:
        """A large cloud whose sum is that of a fine integration, and the limit of both."""
        belief = self.run.belief()
        limit = self.run.event.limit
        generator = self.run.side_generator()
        for _ in range(MOST_LEVELS):  # more than once only if the run was stopped on its way
            sampler = Sampler(belief.at(limit), POOL_SIZE, generator)
            found, near = _towards(sampler.draw(belief.at(limit)), limit, self.probability)
            if near:
                break
            limit = found
        patience, size = (min(most, _COORDINATES // belief.dimension) for most in _POINTS)
        deadline = self.run.fitter.options.deadline
        integral = sampler.integrate(belief.at(limit), _SAMPLING, patience, deadline=deadline)
        cloud = sampler.draw(belief.at(limit), size)
        correction = math.log(integral.probability / cloud.probability())
        return replace(cloud, log_weights=cloud.log_weights + correction), limit, integral

    def _on_the_threshold(self, outcome: Outcome) -> Outcome:
        """Turn the interval on the probability into one on the threshold."""
        (cloud, limit, integral), event = self._integrated(), self.run.event
        generator, p, message = self.run.side_generator(), self.probability, outcome.message
        fresh = self.goal.pool.fresh_calls.measurement(cloud)
        budget = error_budget(cloud, generator, outcome.unseen, fresh=fresh).of(integral)
        spread, aim = math.exp(budget.log_width), p / budget.factor
        best, *ends = (solve_threshold(cloud, limit, aim * f) for f in (1, spread, 1 / spread))
        if not (found := math.isfinite(best)):
            message = "No threshold has this probability by the surrogate. If it is near 1, ask "
            message += "for 1 - probability on the other side."
        elif outcome.converged:
            message = f"The probability of passing this threshold is known to ±{spread - 1:.1%}."
            message += blind_spots(self.run, smallest_mode(self.goal.rtol) * p)
        elif not fresh.enough:
            ends += [solve_threshold(edge, best, p) for edge in early_edges(cloud, generator)]
        if found and not (outcome.converged or self.goal.explored):
            ends.append(solve_threshold(cloud, limit, aim / spread / (1 + UNMET)))
            message += "The interval allows only roughly for failure modes that no call has met."
        # The solution is for unrounded values.
        step = max(output.step for output in cloud.belief.outputs)
        low, high = sorted(map(event.oriented, (min(ends) - step / 2, max(ends) + step / 2)))
        belief = cloud.belief.at(best if found else limit)
        own = Outcome(
            p, (low, high), outcome.converged and found, message, integral.failures, belief
        )
        return replace(own, extras={"threshold": event.oriented(best)}, unseen=outcome.unseen)


def quantile_steps(run: Run, probability: float, rtol: float, n_particles: int) -> Steps:
    return loop.steps(run, Quantile(run, probability, rtol, n_particles))


def without_a_threshold(probability: float, outcome: Outcome) -> Outcome:
    """For a run that ended before it had a surrogate, or whose calls were refuted."""
    if "threshold" in outcome.extras:
        return outcome
    message = "The calls gave no two different values." if outcome.probability == 0 else None
    extras, ends = {"threshold": math.nan}, (-math.inf, math.inf)
    return Outcome(probability, ends, False, message or outcome.message, extras=extras)
