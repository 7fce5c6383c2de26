"""A run with a coarse simulator. That has a run of its own, whose model aids the fine one's."""

import math
from dataclasses import replace
from typing import Any

from torchbss.files.journal import Call
from torchbss.methods.first_design import lean_size
from torchbss.methods.protocol import Observations, Outcome
from torchbss.methods.rules.explore import Explore
from torchbss.problem.problem import Problem, coarse_of, refuse_coarse
from torchbss.running.driver import Driver, Method
from torchbss.running.setup import Running
from torchbss.running.simulator import Simulator, simulator_of
from torchbss.surrogate.options import ModelOptions

_SHARE = 0.17  # of the fine calls' cost, the most for coarse ones: a useless model wastes no more
_MOST = 600  # coarse calls: more take long to fit, however cheap they are


def _doubt(driver: Driver) -> float:
    """What one more call would take off the squared log width of its interval, were that to fall as
    1 / calls.
    """
    low, high = driver.request.interval
    known = 0 < low <= high and driver.ledger.calls
    return math.log(high / low) ** 2 / len(driver.ledger.calls) if known else math.inf


class WithCoarse(Driver):
    def __init__(
        self,
        problem: Problem,
        name: str,
        method: Method,
        model: ModelOptions,
        running: Running,
        makes_calls: bool,
    ) -> None:
        super().__init__(problem, name, method, model, running, makes_calls)
        own: dict[str, Any] = {"max_evaluations": _MOST * bool(self.budget), "seed": self.seed}
        running = replace(running, callback=None, progress=False, **own)
        try:
            self.coarse = Driver(
                coarse_of(problem), name, method, model, running, True, self.ledger
            )
        except BaseException:
            self.close()
            raise
        self.coarse.deadline = self.deadline
        self.rescue.others = [self.coarse.ledger]

    def of(self, call: Call) -> Driver:
        return self.coarse if call.coarse else self

    def begun(self) -> list[Call]:
        return super().begun() + self.coarse.begun()

    def _extended(self, data: Observations) -> Observations:
        self.coarse.stop_reason()  # which takes in its newest calls
        return replace(super()._extended(data), coarse=self.coarse.run.fitter.belief)

    def _affordable(self) -> int:
        """Coarse calls. Without them a run would make at least its first design and its probes."""
        d, ledger = self.problem.space.dimension, self.coarse.ledger
        fine = max(len(self.ledger.calls), lean_size(d) + Explore().allowance(d))
        allowed = int(_SHARE * fine / self.problem.coarse_cost)
        made = len(ledger.calls) - ledger.given + len(ledger.pending) - len(self.coarse.inherited)
        return allowed - made if allowed >= lean_size(d) - ledger.given else 0

    @property
    def _judged(self) -> bool:
        return len(self.ledger.calls) >= lean_size(self.problem.space.dimension)

    def _coarse_buys_more(self) -> bool:
        """For its cost. It buys nothing once the fine calls have shown that it does not help."""
        if self.coarse.stop_reason() is not None:
            return False
        if self._judged and self.coarse.ledger.calls and not self._agreement():
            return False
        return _doubt(self.coarse) / self.problem.coarse_cost >= _doubt(self) or not self._judged

    def ask(self, count: int, resend: bool = False) -> list[Call]:
        if self.stop_reason() is None and (room := self._affordable()) > 0:
            wanted = self._coarse_buys_more()
            if calls := wanted and self.coarse.ask(min(count, room), resend=True):
                return calls
        return super().ask(count, resend)

    def _agreement(self) -> float:
        return max(self.run.fitter.models.agreements.values(), default=0.0)

    def _amended(self, outcome: Outcome) -> Outcome:
        outcome, ledger = super()._amended(outcome), self.coarse.ledger
        note = ""
        if share := self._agreement():
            note = f" The coarse calls explain {share:.1%} of the variance of the first fine ones."
        elif not ledger.calls:
            note = " The coarse model was not used: too few of its calls would be worth their cost."
        elif self._judged:
            note = " The coarse model did not help: it does not follow the fine values."
        cost = ledger.spent * self.problem.coarse_cost
        note += f" Its calls cost as much as {cost:.3g} fine ones." * bool(cost)
        extras = {"n_coarse": ledger.spent, "_coarse": tuple(ledger.calls)}
        return replace(outcome, message=outcome.message + note, extras=outcome.extras | extras)


def coarse_simulator(problem: Problem, model: ModelOptions) -> dict[bool, Simulator]:
    if problem.coarse is None:
        return {}
    return {True: simulator_of(coarse_of(problem), model.device, model.named_device)}


def driver_of(
    problem: Problem,
    name: str,
    method: Method,
    model: ModelOptions,
    running: Running,
    makes_calls: bool = False,
) -> Driver:
    if problem.coarse is None:
        return Driver(problem, name, method, model, running, makes_calls)
    if name not in ("estimate", "quantile"):
        refuse_coarse(problem, name)
    if model.kernel is not None or model.model is not None:
        refuse_coarse(problem, f"{name} with kernel= or model=")
    return WithCoarse(problem, name, method, model, running, makes_calls)
