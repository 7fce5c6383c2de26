"""The cheapest design that is safe enough.

Calls go to the design that would be best were the surrogate wrong in its favour, until that design
is in no doubt. Then the optimum is refined and checked as
in `estimate`, and moved until the upper end of each interval lies just below its target.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from torchbss.criteria.cloud import make_cloud
from torchbss.criteria.selection import SUR, select
from torchbss.methods.adaptive import loop
from torchbss.methods.adaptive.design.limit import Limit
from torchbss.methods.adaptive.design.opening import opening
from torchbss.methods.adaptive.design.optimiser import Optimiser, agree
from torchbss.methods.adaptive.design.solver import APART, PRECISION, Candidate
from torchbss.methods.adaptive.design.view import Part, View
from torchbss.methods.adaptive.goal import Goal, smallest_mode
from torchbss.methods.adaptive.pool import Pool
from torchbss.methods.protocol import Outcome, Request, Run, Steps
from torchbss.methods.queries import Purpose, proposing
from torchbss.problem.families.box import Box
from torchbss.problem.families.family import Family
from torchbss.surrogate.tuning import SURE

_DOUBT = 0.15  # on the reliability index: less is left to the refinement
_DRIFT = 0.4  # the same: calls that move the optimum by more send the run back to the search
_GAIN = 1e-3  # a share of the cost that is not worth a call
_BAND = 0.3  # times rtol: how far below its target the upper end of an interval may stay
_RADIUS = 0.2  # of the box: the longest move of a design that is being checked
_STARTS = 2, 12  # further starts for each call, and before the search ends
_PATIENCE, _MOST_MOVES = 4, 12  # moves after which any safe design will do, and none is found
_ALL_FAIL = 0.9  # above this probability the failures say nothing of where the limit state lies
_FOUND = "Each 95% interval lies below its target, and no cheaper design was found."


@dataclass(frozen=True)
class Found:
    parameters: np.ndarray
    cost: float
    parts: list[Part]  # one for each target
    course: list[tuple[int, np.ndarray, float]]  # the calls so far, the parameters, their cost
    optimiser: Optimiser


class CheapestDesign:
    """The `Target` of `optimize`. It searches the box, or it checks one design by its goals."""

    gives_up = False  # a family may be safe throughout

    def __init__(
        self,
        run: Run,
        family: Family,
        box: Box,
        targets: float | Sequence[float | None],
        rtol: float,
    ) -> None:
        self.run, self.box, self.rtol = run, box, rtol
        pairs = enumerate(targets) if isinstance(targets, Sequence) else [(None, targets)]
        d = family.first.space.dimension
        self.limits = [
            Limit(run, probability, output, d) for output, probability in pairs if probability
        ]
        self.optimiser = Optimiser(family, box, self.limits)
        self.unit, self.course = box.spread[0], list[tuple[int, np.ndarray, float]]()
        self.design, self.targets = opening(run, family), targets
        self.seen: object = None  # the run's version that the limits know
        self.rounds = {limit: Counter[str]() for limit in self.limits}
        self.checked: list[Goal] = []  # empty during the search
        self.settled: tuple[Candidate, Outcome, object] | None = None  # with the run's version
        self.tried: list[Candidate] = []  # optima that have been checked

    def update(self) -> None:
        y = self.run.data.y
        if (
            isinstance(self.targets, Sequence)
            and y.shape[1] != len(self.targets)
            and not np.isnan(y).all()
        ):
            raise ValueError(
                f"probability has {len(self.targets)} targets, but the simulator gives "
                f"{y.shape[1]} outputs. With outputs=, this is seen before any call"
            )

    def _update(self) -> None:
        if self.seen != self.run.version:
            for limit in self.limits:
                limit.update(self.optimiser.tangent(self.unit).member)
            if self.seen is None:
                self.optimiser.look(self.unit, everywhere=True)
            self.seen = self.run.version

    def _go_to(self, unit: np.ndarray) -> None:
        self.unit = unit
        self.course.append((len(self.run.data.z), self.box.parameters(unit), self.box.cost(unit)))

    def _views(self) -> list[View]:
        member = self.optimiser.tangent(self.unit).member
        return [View(self.run, member, limit.output) for limit in self.limits]

    def _check(self, unit: np.ndarray, move: int) -> None:
        self._go_to(unit)
        self.move, self.before, self.checked = move, self.optimiser.excess(unit), []
        for limit, view in zip(self.limits, self._views(), strict=True):
            floor, rounds = smallest_mode(self.rtol) * limit.probability, self.rounds[limit]
            del rounds["likeliest"]  # each design has a likeliest failure of its own
            self.checked.append(Goal(Pool(view), self.rtol, floor, rounds=rounds))

    def goals(self) -> list[Goal]:
        return self.checked

    def _outcome(self, outcomes: list[Outcome], met: bool, message: str) -> Outcome:
        parts = list(map(Part.of, self._views(), outcomes))
        parameters, cost = self.box.parameters(self.unit), self.box.cost(self.unit)
        found = Found(parameters, cost, parts, list(self.course), self.optimiser)
        return Outcome(math.nan, (0.0, 1.0), met, message, details=found)

    def conclude(self) -> Outcome:
        assert self.settled is not None
        return self.settled[1]

    def stopped(self, phase: str) -> Outcome:
        self._update()
        best = self.optimiser.descend(self.unit, 0.0)
        self._go_to(self.optimiser.improve(best, 0.0, _STARTS[0]).unit)
        outcomes = [view.unfinished() for view in self._views()]
        return self._outcome(
            outcomes, False, "This design is the best guess so far, and may be unsafe."
        )

    def _doubted(self, best: Candidate) -> Limit | None:
        """The limit that a call at this design could teach most about, if it is worth one."""
        optimiser = self.optimiser
        likely, hoped = optimiser.excess(best.unit), optimiser.excess(best.unit, SURE)
        doubts = np.minimum(likely - best.excess, likely - hoped) - 0.1 * best.excess
        if doubts.max() <= _DOUBT:
            return None
        if best.excess or doubts.max() > 10 * _DOUBT:
            return self.limits[doubts.argmax()]
        sure = optimiser.step(best.unit, -SURE, radius=APART)
        worth = _GAIN * self.box.cost_scale(sure.unit)
        if not sure.excess and sure.cost - best.cost < worth:
            return None
        return self.limits[doubts.argmax()]

    def approach(self) -> Request | None:
        """A call at the design that would be best, were the surrogate wrong in its favour."""
        self._update()
        if self.checked and agree(self.before, self.optimiser.excess(self.unit), _DRIFT):
            return None
        if self.checked:  # the calls have shown that the optimum lies elsewhere
            self.checked, self.settled = [], None
        best = self.optimiser.descend(self.unit, SURE)
        for count in _STARTS:
            best = self.optimiser.improve(best, SURE, count)
            if (limit := self._doubted(best)) is not None:
                break
        self.unit = best.unit
        if limit is None:
            return None
        self._go_to(best.unit)
        view = View(self.run, self.optimiser.tangent(best.unit).member, limit.output)
        z = limit.points
        cloud = make_cloud(view.belief(), z, z.new_zeros(len(z)))
        cloud = replace(
            cloud, prediction=cloud.prediction.shifted(-cloud.prediction.margin()[:, None])
        )
        choose = partial(select, cloud, SUR, generator=self.run.generator)
        propose = view.outward(proposing(choose, Purpose.CRITERION))
        return Request(f"searching, at a cost of {best.cost:.4g}", propose)

    def move_on(self) -> bool:
        """After the search, check its optimum. After a check, adjust the design or settle."""
        if self.checked:
            self._adjust()
            return True
        optimiser, rival = self.optimiser, self.optimiser.descend(self.unit, 0.0)
        self.unit = rival.unit
        if self.settled is not None and (
            any(old.near(rival.unit) for old in self.tried)
            or not optimiser.step(rival.unit, stricter=_DOUBT) < self.settled[0]
        ):
            self.unit = self.settled[0].unit
            if self.settled[2] == self.run.version:
                return False
            optimiser.look(self.unit)
        self.rival = rival
        self._check(self.unit, 0)
        return True

    def _calibrate(self) -> None:
        """Make each limit's excess that of the upper end of its interval."""
        member = self.optimiser.tangent(self.unit).member
        for limit, goal in zip(self.limits, self.checked, strict=True):
            failures, high = goal.outcome.failures, goal.outcome.interval[1]
            if goal.cloud is None or failures is None or high > _ALL_FAIL:
                limit.look(member)
            else:
                limit.place(member, failures, 0.0, limit.index + float(special.ndtri(high)))

    def _adjust(self) -> None:
        """Move the design until the upper end of each interval lies just below its target."""
        self._calibrate()
        optimiser, move, unit = self.optimiser, self.move, self.unit
        pairs = list(zip((goal.outcome for goal in self.checked), self.limits, strict=True))
        safe = all(outcome.interval[1] <= limit.probability for outcome, limit in pairs)
        here = Candidate(
            unit, self.box.cost(unit), 0.0 if safe else max(optimiser.excess(unit).max(), 1e-9)
        )
        band = np.array([_BAND * self.rtol / limit.hazard for limit in self.limits])
        step = partial(
            optimiser.step, unit, kept=False, radius=_RADIUS / 2 ** max(0, move - _PATIENCE // 2)
        )
        aimed = step(stricter=band * max(0.5, move - _PATIENCE))
        if safe:
            rival = step(stricter=band)
            gain = 0.0 if rival.excess else (here.cost - rival.cost) / self.box.cost_scale(unit)
            if gain < PRECISION or move >= _PATIENCE:
                if (cheaper := optimiser.slack_design(unit, _DOUBT, _GAIN)) is None:
                    short = [outcome.message for outcome, _ in pairs if not outcome.converged]
                    return self._settle(here, not short, short[0] if short else _FOUND)
                aimed = cheaper
        elif aimed.excess > max(0, here.excess - 2 * band.max()):
            ratio = max(outcome.probability / limit.probability for outcome, limit in pairs)
            message = (
                "No design in the box was found to meet the target. This is the safest, at "
                f"{ratio:.3g} times the target: {'lower rtol' if ratio < 1 else 'widen the box'}."
            )
            return self._settle(here, False, message)
        if move + 1 < _MOST_MOVES:
            return self._check(aimed.unit, move + 1)
        message = "The search did not settle on the cheapest safe design: narrow the box."
        return self._settle(here, False, message)

    def _settle(self, design: Candidate, met: bool, message: str) -> None:
        outcome = self._outcome([goal.outcome for goal in self.checked], met, message)
        self.settled, self.checked = (design, outcome, self.run.version), []
        self.tried += [self.rival, design]


def optimize_steps(
    run: Run, family: Family, box: Box, targets: float | Sequence[float | None], rtol: float
) -> Steps:
    run.inside = family.inside
    return loop.steps(run, CheapestDesign(run, family, box, targets, rtol))
