"""After the last level: reduce the uncertainty to the tolerance, then try to prove it wrong."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from torchbss.criteria.cloud import Cloud, effective_size, make_cloud
from torchbss.criteria.selection import Criterion, select
from torchbss.integration.interval import (
    Z95,
    half_width,
    interval_around,
    surrogate_error,
)
from torchbss.integration.sampler import POOL_SIZE, WIDENING, Sampler
from torchbss.methods import probes, stalling
from torchbss.methods.adaptive import confirmation
from torchbss.methods.early_stop import unfinished
from torchbss.methods.protocol import Outcome, Request, Run, Steps, finished
from torchbss.smc import levels

SUR = Criterion("J4", size=256)

_SAMPLING_SHARE = 0.1  # the standard error of the final integration, over rtol
_RENEWAL = 6  # calls after which the pool is drawn again; more as the data grow
_AUDIT_WIDENING, _THOUGHT_SAFE = 3.0, 3.0
_AUDIT_PARTICLES = 1000
_OVERDUE = 10  # times the first design: a run this long probes now, lest its budget end first
# Probes look for modes down to this share of rtol, times the estimate. Smaller ones may be there,
# so the interval takes in that much as a further error.
_MISSED_SHARE = 0.5


class Refinement:
    """`aim` may move the threshold on each new cloud; `quantile` does so."""

    def __init__(
        self,
        run: Run,
        rtol: float,
        pool_size: int,
        n_initial: int,
        aim: Callable[[Cloud], Cloud] | None = None,
    ) -> None:
        self.run, self.rtol, self.n_initial = run, rtol, n_initial
        self.pool_size, self.aim = max(pool_size, POOL_SIZE), aim
        self.cloud: Cloud | None = None
        self.mined = False  # whether calls were chosen on this pool
        self.soundings = 0  # rounds of calls deep inside the failures
        self.renewed_at = self.renewed_size = self.renewed_mass = 0.0

    def _renew(self) -> Cloud:
        belief = self.run.belief() if self.cloud is None else self.cloud.belief
        self.sampler = Sampler(belief, self.pool_size, self.run.generator, self.cloud)
        self.cloud = self.sampler.draw(belief)
        self.renewed_at, self.mined = len(self.run.data.z), False
        self.renewed_size, self.renewed_mass = self._health(self.cloud)
        self.cloud = self.cloud if self.aim is None else self.aim(self.cloud)
        return self.cloud

    @staticmethod
    def _health(cloud: Cloud) -> tuple[float, float]:
        masses = cloud.widened(WIDENING).masses()
        return effective_size(masses), masses.sum().item()

    def _current(self) -> Cloud:
        """The pool under the newest belief, drawn again if that has moved away from it."""
        if self.cloud is None:
            return self._renew()
        self.cloud = self.cloud.under(self.run.belief())
        self.cloud = self.cloud if self.aim is None else self.aim(self.cloud)
        size, mass = self._health(self.cloud)
        n = len(self.run.data.z)
        aged = self.mined and n - self.renewed_at >= max(_RENEWAL, n / 10)
        if aged or size < self.renewed_size / 3 or not 0.2 < mass / self.renewed_mass < 5:
            return self._renew()
        return self.cloud

    def _interval(self, probability: float, *errors: float) -> tuple[float, float]:
        unseen = math.log1p(_MISSED_SHARE * self.rtol) / Z95 * probability
        return interval_around(probability, math.hypot(*errors, unseen))

    def _measure(self, cloud: Cloud) -> tuple[float, float, tuple[float, float]]:
        """The estimate, the surrogate's error, and the interval with room for sampling error."""
        probability = cloud.sharpened().probability()
        error = surrogate_error(cloud, self.run.generator)
        reserve = _SAMPLING_SHARE * self.rtol * probability
        return probability, error, self._interval(probability, error, reserve)

    def _audit(self, cloud: Cloud, probability: float) -> Cloud | None:
        """The region thought safe, if a much less sure model would fear it."""
        run, wide = self.run, cloud.belief.widened(_AUDIT_WIDENING)
        scouts = levels.sample(wide, _AUDIT_PARTICLES, run.dimension, run.generator, run.device)
        feared = make_cloud(wide, scouts.points, scouts.log_weights)
        doubt = feared.widened(1.0).prediction.log_likelihood()
        thought_safe = doubt < math.log(0.5 * math.erfc(_THOUGHT_SAFE / math.sqrt(2)))
        feared = replace(feared, log_weights=feared.log_weights.masked_fill(~thought_safe, -1e3))
        return feared if feared.probability() > self.rtol * probability else None

    def _conclude(self, cloud: Cloud, error: float) -> Outcome:
        integral = self.sampler.integrate(cloud.belief.sharpened(), _SAMPLING_SHARE * self.rtol)
        probability = integral.probability
        error *= probability / cloud.sharpened().probability()
        interval = self._interval(probability, error, integral.error)
        width = half_width(probability, interval)
        message = f"The 95% interval lies within ±{100 * self.rtol:g}% of the estimate."
        if half_width(probability, interval_around(probability, integral.error)) > 0.7 * self.rtol:
            message = (
                f"The interval is ±{width:.1%}, and sampling the surrogate could not narrow it: "
                "more calls would not help. Raise rtol."
            )
        elif width > self.rtol:
            message = ""
        stages = tuple(self.run.stages)
        return Outcome(
            probability,
            interval,
            width <= self.rtol,
            message,
            integral.failures,
            cloud.belief,
            stages,
        )

    def _next(self) -> Request:
        run, cloud = self.run, self._current()
        probability, error, interval = self._measure(cloud)
        if half_width(probability, interval) <= self.rtol and self.mined:
            cloud = self._renew()  # the calls were chosen on the old pool, which flatters it
            probability, error, interval = self._measure(cloud)

        def ask(phase: str, propose: Callable[..., torch.Tensor], probe: bool = False) -> Request:
            self.mined |= not probe
            reason = f"The run was still {phase}."
            conclude = partial(unfinished, run, reason)
            return Request(phase, propose, conclude, probability, interval, probe)

        def reduce(cloud: Cloud) -> Callable[..., torch.Tensor]:
            return partial(select, cloud, SUR, generator=run.generator)

        missed = min(_MISSED_SHARE * self.rtol, 0.1) * probability
        if half_width(probability, interval) > self.rtol:
            overdue = len(run.data.z) >= _OVERDUE * self.n_initial and (run.margins() > 0).any()
            if overdue and (search := probes.search(run, cloud.belief, missed)).worthwhile:
                return ask("probing for missed modes", search.propose, probe=True)
            return ask("refining", reduce(cloud.widened(1.0)))
        if (confirm := confirmation.on_the_boundary(run, cloud, self.n_initial)) is not None:
            return ask("confirming the boundary", confirm)
        if (confirm := confirmation.in_the_depth(run, cloud, self.soundings)) is not None:
            self.soundings += 1
            return ask("confirming the interior", confirm)
        if (search := probes.search(run, cloud.belief, missed)).worthwhile:
            return ask("probing for missed modes", search.propose, probe=True)
        if search.spare and (feared := self._audit(cloud, probability)) is not None:
            return ask("auditing the safe region", reduce(feared), probe=True)
        outcome = self._conclude(cloud, error)
        return finished(lambda: outcome) if outcome.message else ask("refining", reduce(cloud))

    def steps(self) -> Steps[None]:
        run = self.run
        while True:
            if self.aim is None:
                yield from stalling.search_blindly(run, self.n_initial)
            yield self._next()
