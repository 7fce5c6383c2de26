"""One probability that must be known: to a tolerance, or as lying below a floor."""

import math
from collections import Counter
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchbss.criteria.cloud import TINY, Cloud
from torchbss.criteria.selection import SUR, select
from torchbss.integration.fresh import ENOUGH, call_variance
from torchbss.integration.interval import UNSEEN, Budget, error_budget
from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.integration.sampling_error import Z95
from torchbss.methods.adaptive.outlook import NOTHING, calls_to_go, live_interval
from torchbss.methods.adaptive.pool import Pool
from torchbss.methods.blind_spots import blind_spots
from torchbss.methods.early_stop import unfinished
from torchbss.methods.protocol import Outcome, Request, Run
from torchbss.methods.queries import Purpose, proposing
from torchbss.methods.rules.claim import Claim
from torchbss.methods.rules.explore import Explore
from torchbss.smc.climb import upper_tail
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.tuning import SURE

# The integration's error, which costs only time: times rtol; at most; and times rtol if slow.
_SAMPLING = 0.1, 0.01, 0.25
_PATIENCE = 2**28  # it is slow once its points have this many coordinates
_NARROWABLE = 0.7  # times rtol: beyond this the sampling error leaves calls no room to help
_LARGEST_MODE = 0.1  # however loose the tolerance, modes of this share are looked for
# Within this many times rtol the run probes, and draws its calls at random. Sooner costs calls, and
# later leaves too few that test the model fairly.
_CLOSE = 4.0
_OVERDUE = 10  # times the first design: a run this long probes at once, before its budget ends
_MEASURABLE = 2.0  # it draws sooner, if this many times its calls would measure the probability
_SCATTERED = 0.5  # or if this share of the doubt is scatter
_ROUGH = 1.0, 3.0  # in each case, the log half-width must be below this
_MOST_TRUSTED = 10  # inputs, up to which learnt axes have too few angles to fit chance
_BELIED = 0.2  # of the calls: a few may lie on the wrong side of a switch, or be left out
_ROOM = 5.0  # a negligible probability lies this factor below the floor, by a rough look


def smallest_mode(rtol: float) -> float:
    """As a share of the estimate."""
    return min(UNSEEN * rtol, _LARGEST_MODE)


def _feared(belief: Belief, z: Tensor) -> Tensor:
    """The margin, were every value several deviations worse."""
    prediction = belief(z)
    return prediction.shifted(SURE * prediction.sd).margin()


def _outputs_in_doubt(cloud: Cloud) -> float:
    """Their effective number."""
    doubts = dict.fromkeys((part.output for part in cloud.belief.components), TINY)
    for part, doubt in zip(cloud.belief.components, cloud.widened(1.0).total_doubts, strict=True):
        doubts[part.output] += doubt
    return 1 / sum((doubt / sum(doubts.values())) ** 2 for doubt in doubts.values())


def _belied(run: Run, belief: Belief) -> int:
    """How many safe calls the belief takes for sure failures, if that is more than a few."""
    if not run.fitter.options.pieces:  # noise, or the user's own model, may miss the calls
        return 0
    prediction, rows = belief(belief.called), run.rows_of(belief)
    sure = prediction.shifted(-SURE * prediction.sd).margin().cpu().numpy() > 0
    count = int((sure & run.usable()[rows] & (run.margins()[rows] < 0)).sum())
    return count * (count > _BELIED * len(rows))


class Goal:
    def __init__(
        self,
        pool: Pool,
        rtol: float,
        floor: float = 0.0,
        thorough: bool = True,
        rounds: Counter[str] | None = None,
    ) -> None:
        self.run, self.pool, self.rtol, self.floor = pool.run, pool, rtol, floor
        self.thorough, self.rounds = thorough, Counter() if rounds is None else rounds
        self.sampling = min(_SAMPLING[0] * rtol, _SAMPLING[1])
        self.rank = 0.0  # the probability, or a number below 0 that falls with a negligible one
        self.cloud: Cloud | None = None  # None while the probability is negligible
        self.worst: Tensor | None = None
        self.seen: object = None  # the run's version at the last measurement,
        self.concluded: object = None  # and at the `outcome`
        self.outcome: Outcome
        self.explored = False  # whether the rules have found no more modes to look for
        self.course: dict[int, float] = {}  # the surrogate's relative error, by the calls so far

    def _measure(self, cloud: Cloud) -> None:
        generator, rtol = self.run.generator, self.rtol
        self.fresh = fresh = self.pool.fresh_calls.measurement(cloud)
        self.budget = error_budget(cloud, generator, smallest_mode(rtol), self.sampling, fresh)
        self.cloud, self.rank = cloud, self.budget.probability
        self.course[len(self.run.data.z)] = self.budget.surrogate / max(self.rank, TINY)

    @property
    def excess(self) -> float:
        """The interval's half-width over the tolerance."""
        if self.cloud is None:
            return 0.0
        return max(self.budget.half_width / self.rtol, _CLOSE * self._unmeasured(self.cloud))

    def _unmeasured(self, cloud: Cloud) -> bool:
        """A model with scatter, or with learnt axes in many inputs, has fitted so much that only
        fresh calls can vouch for it. Those axes can also make its own variance far too small.
        """
        if math.isfinite(self.fresh.error) or len(self.pool.asked) >= 3 * ENOUGH:
            return False
        parts, smallest = cloud.belief.components, smallest_mode(self.rtol)
        scattered = any(part.scatter and not part.noisy for part in parts)
        if scattered and call_variance(cloud) > smallest**2:
            return True
        turned = any(part.turned for part in parts) and self.run.dimension > _MOST_TRUSTED
        return turned and len(self.pool.asked) < ENOUGH

    def _update(self, belief: Belief | None) -> None:
        self.cloud = self.worst = None
        if belief is None:
            return
        if self.rank >= self.floor:
            self._measure(self.pool.current())
        if self.rank < self.floor:
            worst, level = self._tail(belief, self.floor / _ROOM)
            if level < 0:
                self.cloud, self.worst, self.rank = None, worst, level
                return
            self._measure(self.pool.current())
        # Calls that were chosen on a pool make the errors look small on that pool.
        if self.excess <= 1 and self.pool.used:
            self._measure(self.pool.redrawn())

    def _tail(self, belief: Belief, probability: float) -> tuple[Tensor, float]:
        """The levels follow the cut set that is nearest to failure at first. Another may rise
        faster, or the first may be flat, so each climbs alone too.
        """
        whole, cuts = belief.widened(1.0), sorted(map(sorted, belief.cuts))
        alone = [whole.of_cut(cut) for cut in cuts if len(cuts) > 1]
        settings = probability, belief.dimension, self.run.generator, belief.backend
        tails = (upper_tail(partial(_feared, own), *settings) for own in (whole, *alone))
        return max(tails, key=lambda tail: tail[1])

    def claim(self) -> Claim:
        run, belief = self.run, self.run.learn()
        if self.seen != run.version:
            self._update(belief)
            self.seen = run.version
        overdue = len(run.data.z) >= _OVERDUE * run.n_initial
        close = (self.excess <= _CLOSE or overdue) and bool((run.margins() > 0).any())
        return Claim(
            run,
            belief if self.cloud is None else self.cloud.belief,
            self.rtol,
            smallest=self.floor if self.cloud is None else smallest_mode(self.rtol) * self.rank,
            met=self.excess <= 1,
            probing=self.thorough and (self.excess <= 1 or close),
            thorough=self.thorough,
            rounds=self.rounds,
            cloud=self.cloud,
            worst=self.worst,
        )

    def asking(self, request: Request) -> Request:
        """With the estimate as it stands, and for the run that makes the calls."""
        assert request.propose is not None
        request = replace(request, propose=self.run.outward(request.propose))
        if self.cloud is None:
            return replace(request, interval=(0.0, self.floor))
        return replace(request, probability=self.rank, interval=self._live_interval())

    def _live_interval(self) -> tuple[float, float]:
        return live_interval(self.run, self.budget, self.fresh, self.explored, not self.thorough)

    def calls_needed(self) -> int | None:
        if self.cloud is None or self._live_interval() == NOTHING:
            return None
        probes = 0 if self.explored else Explore().allowance(self.run.dimension) // 2
        variance, repeatable = call_variance(self.cloud), self.run.problem.repeatable
        return probes + calls_to_go(self.course, self.rtol, self.fresh, variance, repeatable)

    def stopped(self, reason: str) -> Outcome:
        run = self.run
        if self.cloud is None or self.seen != run.version:
            return unfinished(run, reason)
        outcome = unfinished(run, reason, sampler=self.pool.sampler, fresh=self.fresh)
        return replace(outcome, calls_needed=self.calls_needed())

    def _measurable(self, cloud: Cloud) -> bool:
        """Whether random calls would soon meet the tolerance, or chosen ones could do no better,
        because most of the doubt is scatter. Chosen calls must go to each output's limit state in
        turn, while random ones measure all at once.
        """
        variance, outputs = call_variance(cloud), _outputs_in_doubt(cloud)
        soon = variance * (Z95 / self.rtol) ** 2 < _MEASURABLE * outputs**2 * len(self.run.data.z)
        scattered = 2 * cloud.scatter_effect() > _SCATTERED * math.log1p(variance)
        return self.budget.log_width < (_ROUGH[1] if scattered else _ROUGH[0] * outputs * soon)

    def refine(self) -> Request:
        assert self.cloud is not None
        generator = self.run.generator
        if self.excess <= _CLOSE or self._measurable(self.cloud):
            return self.asking(Request("refining", proposing(self.pool.draw, Purpose.DRAW)))
        choose = partial(select, self.cloud.widened(1.0), SUR, generator=generator)
        return self.asking(Request("refining", proposing(choose, Purpose.CRITERION)))

    def found_more(self) -> bool:
        """Before it concludes, the particles climb once more. True if the estimate then moves."""
        if self.cloud is None or self.concluded == self.seen or self.pool.just_climbed:
            return False
        before = self.rank
        self._measure(self.pool.renewed(climb=True))
        return abs(self.rank - before) > smallest_mode(self.rtol) * before

    def integrate(self) -> Request | None:
        """Set the `outcome`, unless a fresh integration finds the interval too wide after all."""
        if self.concluded == self.seen:
            return None
        outcome = self._below() if self.cloud is None else self._within(self.cloud.belief)
        if outcome is None:
            return self.refine()
        self.outcome, self.concluded = outcome, self.seen
        return None

    def _within(self, belief: Belief) -> Outcome | None:
        if self.excess > 1:
            return None
        run, rtol, options = self.run, self.rtol, self.run.fitter.options
        room = min(self.budget.room(rtol), _SAMPLING[2] * rtol)
        integral = self.pool.sampler.integrate(
            belief, self.sampling, _PATIENCE // run.dimension, room, options.deadline
        )
        budget = self.budget.of(integral)
        sampling = Budget(budget.probability, 0.0, budget.sampling, 0.0).half_width
        message = f"The 95% interval lies within ±{100 * rtol:g}% of the estimate."
        message += blind_spots(run, smallest_mode(rtol) * budget.probability)
        if sampling > _NARROWABLE * rtol and not options.late:
            message = (
                f"The interval is ±{budget.half_width:.1%}, and sampling the surrogate could not "
                "narrow it: more calls would not help. Raise rtol."
            )
        elif budget.half_width > rtol:
            return None
        ends, converged = budget.interval, budget.half_width <= rtol
        if count := _belied(run, belief):
            ends, converged = (0.0, 1.0), False
            message = (
                f"The surrogate is sure of failure at {count} calls that were safe, so it cannot "
                "be trusted. Go on with data=result and another seed."
            )
        outcome = Outcome(budget.probability, ends, converged, message, integral.failures, belief)
        return replace(outcome, stages=tuple(run.stages), unseen=budget.unseen)

    def _below(self) -> Outcome:
        run, belief = self.run, self.run.learn()
        message = f"The probability lies below {self.floor:.3g}, and was not refined."
        message += blind_spots(run, self.floor) if self.thorough else ""
        outcome = Outcome(0.0, (0.0, self.floor), True, message, None, belief)
        if belief is None or self._tail(belief, self.floor**2)[1] < 0:
            return outcome
        integral = Sampler(belief, POOL_SIZE // 2, run.generator).integrate(belief, 1.0)
        probability = min(integral.probability, self.floor)
        return replace(outcome, probability=probability, failures=integral.failures)
