"""The probability of every member of a finite family."""

import math
from functools import partial

from torchbss.methods.adaptive.checks import default_checks
from torchbss.methods.adaptive.design.course import Part, on_a_family
from torchbss.methods.adaptive.design.goal import Goal, in_turn
from torchbss.methods.adaptive.design.view import View
from torchbss.methods.protocol import Outcome, Run, Steps, finished
from torchbss.problem.families.family import Family


def _coarse_to_fine(count: int) -> list[int]:
    """The ends first, then the middle, and so on: the later ones are then interpolated."""
    return sorted(range(count), key=lambda j: (0 < j < count - 1, -(j & -j)))


def _extremes(goals: list[Goal]) -> list[Goal]:
    """The commonest and the rarest of the refined members, and the commonest of the others."""
    ranked = sorted(goals, key=lambda goal: -goal.rank)
    refined = [goal for goal in ranked if not goal.negligible]
    return refined[-1:] + refined[:1] + [goal for goal in ranked if goal.negligible][:1]


class _Sweep:
    def __init__(self, run: Run, family: Family, rtol: float, floor: float) -> None:
        self.views = [View(run, member) for member in family.members]
        self.rtol, self.floor = rtol, floor

    def _goals(self, n_initial: int) -> list[Goal]:
        return [Goal(view, self.rtol, self.floor, n_initial) for view in self.views]

    def _outcome(self, outcomes: list[Outcome], converged: bool, message: str) -> Outcome:
        pairs = zip(self.views, outcomes, strict=True)
        parts = [Part(view.member, view.problem, outcome) for view, outcome in pairs]
        return Outcome(math.nan, (0.0, 1.0), converged, message, details=parts)

    def stopped(self) -> Outcome:
        message = "The intervals are rough, and leave out failure modes that no call has met."
        return self._outcome([goal.unfinished() for goal in self._goals(0)], False, message)

    def _conclude(self, goals: list[Goal]) -> Outcome:
        outcomes = [goal.outcome() for goal in goals]
        if short := [outcome for outcome in outcomes if not outcome.converged]:
            return self._outcome(outcomes, False, f"For {len(short)} values: {short[0].message}")
        message = f"Each 95% interval lies within ±{100 * self.rtol:g}% of its estimate"
        message += f", or below {self.floor:g}." if any(g.negligible for g in goals) else "."
        return self._outcome(outcomes, True, message)

    def steps(self, n_initial: int) -> Steps[None]:
        goals = self._goals(n_initial)
        ordered = sorted(goals, key=lambda goal: goal.view.member.parameters[0])
        ordered = [ordered[j] for j in _coarse_to_fine(len(goals))]
        while True:
            yield from in_turn(ordered, False, self.stopped)
            if unchecked := [goal for goal in _extremes(goals) if not goal.thorough]:
                for goal in unchecked:
                    goal.check_thoroughly(default_checks())
                yield from in_turn(unchecked, False, self.stopped)
                continue
            yield from in_turn(ordered, True, self.stopped)
            yield finished(partial(self._conclude, goals))


def sweep_steps(run: Run, family: Family, rtol: float, floor: float) -> Steps[None]:
    sweep = _Sweep(run, family, rtol, floor)
    return on_a_family(run, family, sweep.steps, sweep.stopped)
