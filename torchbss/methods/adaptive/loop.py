"""The one loop of `estimate`, `quantile`, `sweep` and `optimize`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from torchbss.methods.adaptive.goal import Goal
from torchbss.methods.adaptive.turns import Turns
from torchbss.methods.first_design import first_design
from torchbss.methods.protocol import Outcome, Request, Run, Steps, finished
from torchbss.methods.rules.claim import Rule
from torchbss.methods.rules.confirm import Confirm
from torchbss.methods.rules.explore import Explore
from torchbss.methods.rules.pursue import Pursue

EXPLORE, PURSUE = Explore(), Pursue()
RULES: tuple[Rule, ...] = Confirm(), PURSUE, EXPLORE


class Target(Protocol):
    """What is asked: a probability, a quantile, a curve or a design."""

    design: np.ndarray  # the first calls
    gives_up: bool  # whether calls that come no nearer to failure end the run

    def update(self) -> None:
        """Take in the newest calls, before they are fitted."""

    def approach(self) -> Request | None:
        """The criterion's calls on the way to the goals: through the levels, or through a box."""

    def goals(self) -> Sequence[Goal]:
        """The probabilities that must be known."""

    def move_on(self) -> bool:
        """Once they are: set new goals, or return False if the question is answered."""

    def conclude(self) -> Outcome: ...
    def stopped(self, phase: str) -> Outcome: ...


def _next_request(run: Run, target: Target, turns: Turns) -> Request:
    target.update()
    if request := first_design(run, target.design):
        return request
    while True:
        request = PURSUE.new_piece(run)
        if request is None and (blind := EXPLORE.blindly(run, target.gives_up)):
            return blind
        request = (
            request
            or target.approach()
            or turns.first(target.goals(), _ask)
            or turns.first(target.goals(), _integrate)
        )
        if request is not None:
            return replace(request, conclude=partial(target.stopped, request.phase))
        if not target.move_on() and not run.fitter.look_again():
            return finished(target.conclude)


def _ask(goal: Goal) -> Request | None:
    """Move the particles, ask the rules, and otherwise ask the criterion."""
    claim = goal.claim()
    for rule in RULES:
        if request := rule(claim):
            return goal.asking(request)
    goal.explored |= claim.probing
    return None if claim.met else goal.refine()


def _integrate(goal: Goal) -> Request | None:
    return (_ask(goal) if goal.found_more() else None) or goal.integrate()


def steps(run: Run, target: Target) -> Steps:
    """A request without an estimate of its own shows the last one."""
    turns, last = Turns(), Request("", None)
    while True:
        request = _next_request(run, target, turns)
        if (
            request.propose is not None
            and math.isnan(request.probability)
            and request.interval == (0.0, 1.0)
        ):
            request = replace(request, probability=last.probability, interval=last.interval)
        yield (last := request)
