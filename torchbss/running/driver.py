"""Ask and tell for any method with a surrogate: the budget, the clock, the history, the result."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError

from torchbss import arguments
from torchbss.analysis import caveats
from torchbss.errors import warn
from torchbss.files.journal import Call
from torchbss.methods.protocol import Observations, Outcome, Request, Run, Steps, finished
from torchbss.methods.queries import Purpose, Query
from torchbss.ops.cpu.threads import serial_libraries
from torchbss.problem.problem import Problem, Program
from torchbss.records import Step
from torchbss.result import Result, make_result
from torchbss.running import crashes
from torchbss.running import data as given_data
from torchbss.running.checks.gradients import GOING_ON, disagreement
from torchbss.running.checks.verification import verified
from torchbss.running.ledger import Ledger, stacked_gradients
from torchbss.running.progress import Progress
from torchbss.running.rescue import Rescue
from torchbss.running.setup import Running, choose_seed
from torchbss.running.simulator import Crash, crash_error
from torchbss.surrogate.fitter import Fitter
from torchbss.surrogate.options import ModelOptions

Method = Callable[[Run], Steps]
Returned = TypeVar("Returned")

_NUMERICAL = ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError, NanError, NotPSDError


class Driver:
    def __init__(
        self,
        problem: Problem,
        name: str,
        method: Method,
        model: ModelOptions,
        running: Running,
        makes_calls: bool = False,
        fine: Ledger | None = None,
    ) -> None:
        """That of a coarse simulator is given the ledger of the `fine` one."""
        self.problem, self.name, self.method, self.model = problem, name, method, model
        self.budget, self.batch_size, seconds = running.limits(problem)
        self.verifies = name != "bound"  # which compares each of its calls with the earlier ones
        self.callback, self.seed = running.callback, choose_seed(running.seed)
        self.deadline = time.monotonic() + seconds
        self.model = replace(model, deadline=self.deadline)
        if fine:
            given = given_data.coarse_calls(running.data, problem)
        else:
            given = given_data.as_calls(running.data, problem, arguments.MAX_EVALUATIONS)

        def retry(given: Sequence[Call], stored: Sequence[Call]) -> set[Call]:
            if running.retry_crashes:
                return {call for call in (*given, *stored) if call.crashed}
            return crashes.doubtful(given, stored, problem, makes_calls)

        again = retry if self.budget else None
        self.ledger = Ledger(problem, given, running.journal, again, self.seed, fine)
        self.rescue = Rescue(self.ledger)
        self.inherited = set(self.ledger.pending)  # asked for by an earlier process
        self.progress = Progress(running.progress)
        self.history: list[Step] = []
        self.stopped_by_callback, self.conflict = False, ""  # of two values at one point
        self.wrong_gradients = ""
        self.steps: Steps | None = None
        self.request: Request
        self.seen = self.spent = 0  # all the calls, and this run's, that the method has taken in
        self.breakdowns: list[str] = []  # numerical failures since the last call
        self.turn = threading.RLock()  # for all but `tell`, which must not wait for a fit

    @contextmanager
    def _computing(self) -> Iterator[None]:
        with torch.no_grad(), serial_libraries() if self.model.light else nullcontext():
            yield

    def _surviving(self, work: Callable[[], Returned]) -> Returned:
        """After a numerical failure the method starts again from the calls: first as it is, then
        with one process for each output, and at last only to say that it has no model.
        """
        while True:
            try:
                with self._computing():
                    return work()
            except _NUMERICAL as error:
                self.breakdowns.append(f"{type(error).__name__}: {error}")
                self.steps = None
                if len(self.breakdowns) > 3:
                    raise
                if len(self.breakdowns) == 2 and self.model.pieces:
                    self.model = replace(self.model, pieces=False)
                    warn(f"a fit failed ({self.breakdowns[-1]}), so the search for pieces is off")

    def _without_a_model(self, run: Run) -> Steps:
        message = f"No model could be fitted to the calls ({self.breakdowns[-1]})."
        yield finished(partial(Outcome, math.nan, (0.0, 1.0), False, message))

    def of(self, call: Call) -> "Driver":
        """The one that takes this call's result."""
        return self

    def _extended(self, data: Observations) -> Observations:
        """With the gradients. Once those prove wrong, the method starts again from the values."""
        if not self.model.gradients:
            return data
        if not (found := disagreement(self.problem, self.ledger.calls[: self.seen])):
            return replace(data, gradients=self.ledger.gradients(data))
        self.wrong_gradients, self.steps = f" {found} They were left out.", None
        self.model = replace(self.model, gradients=False)
        warn(f"{found} {GOING_ON}")
        return data

    def _amended(self, outcome: Outcome) -> Outcome:
        gradients = stacked_gradients(self.ledger.calls[: self.seen], self.problem)
        sizes = {"max_evaluations": self.budget, "batch_size": self.batch_size}
        place = {"device": str(self.model.device), "backend": self.model.backend}
        extras = {"gradients": gradients, "_settings": {"seed": self.seed} | sizes | place}
        message = outcome.message + self.wrong_gradients
        return replace(outcome, message=message, extras=outcome.extras | extras)

    def _current(self) -> Request:
        """The method's request, given every result so far."""
        if len(self.ledger.calls) > self.seen:
            self.steps = None if len(self.breakdowns) > 2 else self.steps
            self.breakdowns = []
        elif self.steps is not None:
            return self.request
        with self.ledger.lock:
            data, self.spent = self.ledger.data(), self.ledger.spent
        arguments.outputs(data.y.shape[1])
        self.seen = len(data.z)
        data = self._extended(data)
        if self.steps is None:
            fitter = Fitter(self.problem.event, self.model, self.problem.space.dimension)
            # A restart must not replay the random numbers whose points it already has.
            seed = (self.seed + 7919 * len(data.z) + len(self.breakdowns)) % 2**63
            generator = torch.Generator(self.model.device).manual_seed(seed)
            self.run: Run = Run(self.problem, fitter, data, self.seed, generator)
            self.steps = (self._without_a_model if self.breakdowns[2:] else self.method)(self.run)
            self.steps = verified(self.run, self.steps) if self.verifies else self.steps
        # An exception ends a generator. The method then starts again from the calls.
        steps, self.steps, self.run.data = self.steps, None, data
        self.request, self.steps = next(steps), steps
        return self.request

    def _advance(self) -> Request:
        request = self._surviving(self._current)
        for count in range(len(self.history) + 1, self.spent + 1):
            step = Step(count, request.probability, request.interval, request.phase)
            self.history.append(step)
            self.progress.update(step)
            if self.callback is not None:
                answer = self.callback(step)
                self.stopped_by_callback |= isinstance(answer, bool | np.bool_) and bool(answer)
        return request

    @property
    def room(self) -> int:
        """Calls left in the budget. A journal's calls count, so a restart cannot double it."""
        ledger = self.ledger
        left = self.budget - ledger.spent - ledger.journalled
        return min(left, arguments.MAX_EVALUATIONS - len(ledger.calls))

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def halt_reason(self) -> str | None:
        """Why no further call may begin, whatever the method wants."""
        if self.stopped_by_callback:
            return "The callback ended the run: pass data=result to go on."
        if self.seconds_left < 0:
            return "The run reached max_time: pass data=result to go on."
        return None

    def _retrying(self) -> set[int]:
        with self.ledger.lock:
            return self.ledger.retries & set(self.ledger.pending)

    def stop_reason(self) -> str | None:
        """None while the run goes on; empty if the method itself is satisfied."""
        if self._advance().propose is None and not self._retrying():
            return ""
        if self.room <= 0:
            return (
                f"The budget of {self.budget} calls is spent: raise max_evaluations, and pass "
                "data=result (or the same journal) to keep them."
            )
        return self.halt_reason()

    def _again(self, tickets: Sequence[int]) -> list[Call]:
        self.inherited -= set(tickets)
        return [self.ledger.hand_out_again(ticket) for ticket in tickets]

    def begun(self) -> list[Call]:
        """Requests whose solvers an earlier process started. They are paid for, so none is left."""
        if not isinstance(program := self.problem.function, Program):
            return []
        pending = self.ledger.pending.items()
        return self._again(
            [t for t, call in pending if call.token and program.has_begun(call.token)]
        )

    def ask(self, count: int, resend: bool = False) -> list[Call]:
        """Up to `count` calls. Crashes to be tried again come first and, with `resend`, all that an
        earlier process left out.
        """
        ledger = self.ledger
        if self.stop_reason() is not None:
            return []
        with ledger.lock:
            inherited = self.inherited & set(ledger.pending)
            free = self.room - len(ledger.pending)
            if first := sorted(inherited if resend or free <= 0 else inherited & ledger.retries):
                return self._again(first[: max(0, min(count, free + len(inherited)))])
        request, seen, count = self.request, len(self.run.data.z), min(count, free)
        if free <= 0 or request.propose is None:
            return []
        calls = []
        if request.verification is not None and not any(c.verifies for c in ledger.out(seen)):
            calls = ledger.hand_out([Query(request.verification, Purpose.VERIFY)])
        if len(calls) == count or self.halt_reason() is not None:
            return calls
        return calls + ledger.hand_out(self._surviving(partial(self._propose, count - len(calls))))

    def _propose(self, count: int) -> list[Query]:
        propose = (self._current() if self.steps is None else self.request).propose
        return propose(count, self.run.tensor(self.ledger.unseen(self.seen))) if propose else []

    def tell(
        self,
        x: np.ndarray,
        y: np.ndarray,
        crash: Crash | None = None,
        gradients: np.ndarray | None = None,
    ) -> int:
        """Record results, from any thread, and count the new ones. Only then raise for a crash."""
        calls = self.ledger.record(x, y, None if crash is None else crash.summary, gradients)
        for call in calls:
            if call.crashed and self.problem.on_error == "raise" and not call.probe:
                worked = not all(other.crashed for other in self.ledger.calls)
                raise crash_error(self.problem, call.x, crash, worked)
        return len(calls)

    def result(self) -> Result:
        return self.conclusion()[0]

    def conclusion(
        self, amend: Callable[[Outcome], Outcome] = lambda outcome: outcome
    ) -> tuple[Result, Any]:
        """The result, and the method's further details."""
        reason = self.stop_reason()
        outcome = self._surviving(
            lambda: (self._current() if self.steps is None else self.request).conclude()
        )
        if self._retrying() and self.problem.event.crashes_count and outcome.converged:
            outcome = replace(outcome, converged=False, message="Some crashes await a second try.")
        if not outcome.converged:
            reason = "The run is not finished." if reason is None else reason
            outcome = replace(outcome, message=f"{reason} {outcome.message}".strip())
        outcome = amend(outcome)
        data = self.run.data
        x, y = (array[: len(data.z)] for array in self.ledger.arrays())
        outcome = crashes.noted(outcome, self.ledger.calls[: len(x)], self.problem)
        own = ~data.made_to(Purpose.VERIFY)  # a verification is judged by looser rules
        if self.problem.repeatable:
            self.conflict = given_data.conflict(self.problem, x[own], y[own]) or ""
        outcome = caveats.of_unstated_randomness(outcome, self.conflict)
        outcome = self._amended(outcome)
        history = list(self.history)
        if history and "threshold" not in outcome.extras:
            history[-1] = replace(
                history[-1], probability=outcome.probability, interval=outcome.interval
            )
        result = make_result(
            self.problem,
            self.name,
            outcome,
            self.ledger.spent,
            x,
            y,
            tuple(history),
            data.probes,
            tuple(data.purposes),
            self.deadline,
        )
        return result, outcome.details

    def warn_of_conflicts(self, new: int) -> None:
        if new and self.problem.repeatable and not any(c.verifies for c in self.ledger.calls):
            conflict = given_data.conflict(self.problem, *self.ledger.arrays(), last=new)
            if conflict:
                warn(f"{conflict} The first value is used.")

    def close(self) -> None:
        self.progress.close()
        self.ledger.close()
