"""What must be known of one member: its probability to a tolerance, or that it is negligible."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.methods import probes
from torchbss.methods.adaptive.checks.check import Check
from torchbss.methods.adaptive.checks.confirmation import Boundary, spread_out
from torchbss.methods.adaptive.checks.missed_modes import MissedModes
from torchbss.methods.adaptive.design.view import View
from torchbss.methods.adaptive.pool import Pool
from torchbss.methods.adaptive.refinement import Refinement
from torchbss.methods.early_stop import unfinished
from torchbss.methods.protocol import Outcome, Propose, Request, Steps, finished
from torchbss.smc.tail import upper_tail
from torchbss.surrogate.belief import Belief

_CAUTION = 3.0  # a probability is negligible if it stays so with every value this many sd worse
_ROOM = 5.0  # and that by this factor, for the error of the quick look
_MOST_TESTS = 2  # calls at the likeliest place to fail


def _feared(belief: Belief, z: Tensor) -> Tensor:
    prediction = belief(z)
    return prediction.shifted(_CAUTION * prediction.sd).margin()


class Goal:
    def __init__(self, view: View, rtol: float, floor: float, n_initial: int) -> None:
        self.view, self.floor, self.pool = view, floor, Pool(view, POOL_SIZE)
        self.refinement = Refinement(self.pool, rtol, n_initial, [Boundary(brief=True)])
        self.thorough = self.negligible = False
        self.tests = 0
        self.rank = 0.0  # the probability, or a number below 0 that falls with a negligible one
        self._asked: dict[bool, tuple[int, Request | None]] = {}

    def check_thoroughly(self, checks: Sequence[Check]) -> None:
        self.thorough, self.refinement.checks, self._asked = True, checks, {}

    def request(self, last: bool) -> Request | None:
        """Unless `last`, it is None where only the conclusion is left. With it, it never is."""
        calls = len(self.view.joint.data.z)
        if self._asked.get(last, (-1,))[0] != calls:
            request = (self.request(False) or self._last()) if last else self._wanted()
            self._asked[last] = calls, request
        return self._asked[last][1]

    def outcome(self) -> Outcome:
        """Of a goal that needs no call."""
        assert (request := self.request(last=True)) is not None
        return request.conclude()

    def unfinished(self) -> Outcome:
        if self.view.learn() is None:
            return Outcome(0.0, (0.0, 1.0), False, "This output has not varied yet.")
        return unfinished(self.view, failed=bool((self.view.joint.margins() > 0).any()))

    def _wanted(self) -> Request | None:
        view, belief, self.negligible = self.view, self.view.learn(), True
        if belief is None:
            return self._probe(None)
        if self.rank < self.floor:
            feared = partial(_feared, belief.widened(1.0))
            worst, level = upper_tail(feared, self.floor / _ROOM, view.dimension, view.generator)
            if level < 0:
                self.rank = level
                return self._test(belief, worst) or self._probe(belief)
        request, self.negligible = self.refinement.wanted(), False
        self.rank = self.refinement.estimate.probability
        return request

    def _ask(self, phase: str, propose: Propose, probe: bool) -> Request:
        return Request(phase, propose, self.unfinished, interval=(0.0, self.floor), probe=probe)

    def _test(self, belief: Belief, worst: Tensor) -> Request | None:
        """Some call must lie as near to failure as the member comes, at the floor's probability."""
        view, margins = self.view, belief(worst).margin()
        called = view.tensor(view.data.z[view.usable() | view.data.probes])
        if self.tests >= _MOST_TESTS or (belief(called).margin() >= margins.min()).any():
            return None
        self.tests += 1
        return self._ask(
            Boundary.phase, lambda count, pending: spread_out(worst, pending, count), True
        )

    def _probe(self, belief: Belief | None) -> Request | None:
        if self.thorough and (search := probes.search(self.view, belief, self.floor)).worthwhile:
            return self._ask(MissedModes.phase, search.propose, True)
        return None

    def _last(self) -> Request:
        return finished(self._below) if self.negligible else self.refinement.last_request()

    def _below(self) -> Outcome:
        view, belief = self.view, self.view.learn()
        message = f"The probability lies below {self.floor:.3g}, and was not refined."
        message += probes.blind_spots(view, self.floor) if self.thorough else ""
        outcome = Outcome(0.0, (0.0, self.floor), True, message, None, belief)
        if belief is None:
            return outcome
        feared = partial(_feared, belief.widened(1.0))
        if upper_tail(feared, self.floor**2, view.dimension, view.generator)[1] < 0:
            return outcome
        integral = Sampler(belief, POOL_SIZE // 4, view.generator).integrate(belief, 0.1, POOL_SIZE)
        probability = min(integral.probability, self.floor)
        return replace(outcome, probability=probability, failures=integral.failures)


def _shared(wanting: Iterator[tuple[Goal, Request]], asked: dict[Goal, Tensor]) -> Propose:
    """Each place in a batch goes to the goal that has the fewest calls out."""
    met = [next(wanting)]

    def load(goal: Goal, out: Tensor) -> int:
        if goal not in asked or not len(out):
            return 0
        return int((torch.cdist(out, asked[goal]).amin(1) < 0.01).sum())

    def propose(count: int, pending: Tensor) -> Tensor:
        out = pending
        for _ in range(count):
            if all(load(goal, out) for goal, _ in met):
                alike = (pair for pair in wanting if pair[1].probe == met[0][1].probe)
                met.extend(pair for pair in [next(alike, None)] if pair is not None)
            goal, request = min(met, key=lambda pair: load(pair[0], out))
            assert request.propose is not None
            point = goal.view.for_the_joint(request.propose)(1, out)
            asked[goal], out = (
                torch.cat([asked.get(goal, point[:0]), point]),
                torch.cat([out, point]),
            )
        return out[len(pending) :]

    return propose


def in_turn(goals: Sequence[Goal], last: bool, conclude: Callable[[], Outcome]) -> Steps[None]:
    """Requests for one goal after another, until none needs a call on the same data."""
    order, asked = list(goals), dict[Goal, Tensor]()

    def wanting() -> Iterator[tuple[Goal, Request]]:
        for goal in order:
            if (request := goal.request(last)) is not None and request.propose is not None:
                yield goal, request

    while (first := next(wanting(), None)) is not None:
        place = order.index(first[0])
        order = order[place:] + order[:place]
        yield replace(first[1], propose=_shared(wanting(), asked), conclude=conclude)
