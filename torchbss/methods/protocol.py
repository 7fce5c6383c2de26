"""What passes between a method and the driver.

A method is a generator. It yields a `Request`, and is resumed when `run.data` has grown. It never
ends: once satisfied it yields requests without `propose`, so that a late result is still weighed.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbss.integration.fresh import ENOUGH, RECENT
from torchbss.methods.queries import Propose, Purpose, mapped
from torchbss.problem.event import Event, Limits
from torchbss.problem.problem import Problem
from torchbss.problem.states import States
from torchbss.records import Stage
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.fitter import Fitter
from torchbss.surrogate.tuning import first_calls

_REPLAY = 1.08  # the calls grow by this factor between the pauses; less costs time, and more calls


@dataclass(frozen=True)
class Observations:
    """Every call known so far, in the order of arrival."""

    z: np.ndarray  # (n, d); NaN for calls that teach nothing, such as those outside the laws
    y: np.ndarray  # (n, k); NaN for a crash
    purposes: np.ndarray  # (n,) of `Purpose`
    probes: np.ndarray  # (n,) whether the call was a probe
    given: int = 0  # the first rows, which came as `data`
    earlier: int = 0  # those and the journal's: the rows that this run did not call
    verifications: Mapping[int, np.ndarray] = field(default_factory=dict)  # their points, by row
    gradients: np.ndarray | None = None  # (n, k, d) in z; NaN where unknown
    coarse: Belief | None = None  # from the calls of a coarse simulator

    def made_to(self, *purposes: Purpose) -> np.ndarray:
        return np.any([self.purposes == str(purpose) for purpose in purposes], axis=0)

    @property
    def exploratory(self) -> np.ndarray:
        """The calls that looked for other modes. There a simulator may do anything."""
        return self.probes | self.made_to(Purpose.EXPLORE, Purpose.PURSUE)


@dataclass(frozen=True)
class Outcome:
    """A method's answer, in standard normal space."""

    probability: float
    interval: tuple[float, float]
    converged: bool
    message: str
    failures: Tensor | None = None  # (k, d) equally weighted
    belief: Belief | None = None
    stages: tuple[Stage, ...] = ()
    extras: dict[str, Any] = field(default_factory=dict)  # further fields of the Result
    unseen: float = 0.0  # the interval's allowance for unseen modes, as a share of the probability
    draws: int = 0  # independent ones; more calls are made where a block crashes
    calls_needed: int | None = None  # about how many more; None if nothing can be said
    details: Any = None  # what a method for a family of problems has found


def _no_answer() -> Outcome:
    return Outcome(math.nan, (0.0, 1.0), False, "")


@dataclass(frozen=True)
class Request:
    phase: str
    propose: Propose | None
    conclude: Callable[[], Outcome] = _no_answer  # the best answer, were the run to stop here
    probability: float = math.nan
    interval: tuple[float, float] = (0.0, 1.0)
    verification: np.ndarray | None = None  # a point `(d,)` that goes before the proposed ones


Steps = Iterator[Request]


def _replayed(data: Observations) -> list[int]:
    """Where to pause in the earlier calls, so that those drawn at random can be predicted again
    by a model that has not seen them.
    """
    drawn = np.flatnonzero(data.made_to(Purpose.DRAW))
    drawn, stops = drawn[drawn >= RECENT * len(data.z)], list[int]()
    for row in drawn.tolist() if len(drawn) >= ENOUGH else ():
        stops += [row] * (not stops or row >= _REPLAY * stops[-1])
    return stops


@dataclass
class Run:
    """What a method works with."""

    problem: Problem
    fitter: Fitter
    data: Observations
    seed: int
    generator: torch.Generator
    stages: list[Stage] = field(default_factory=list)
    n_initial: int = 0  # the size of the first design
    inside: Callable[[Tensor], Tensor] | None = None  # moves points to where a call may be made
    past: list[tuple[int, Belief]] = field(default_factory=list)  # from so many earlier calls
    _margins: tuple[Any, ...] = None, None  # the data and the event, then their margins

    @property
    def version(self) -> tuple[int, int]:
        """It changes whenever the belief may have."""
        return len(self.data.z), self.fitter.revisions

    def confined(self, propose: Propose) -> Propose:
        """For points that were chosen anywhere in the space."""
        return propose if self.inside is None else mapped(propose, self.inside)

    def outward(self, propose: Propose) -> Propose:
        """In the space of the run that makes the calls."""
        return propose

    @property
    def dimension(self) -> int:
        return self.problem.space.dimension

    @cached_property
    def states(self) -> States:
        return States(self.problem.space)

    @property
    def device(self) -> torch.device:
        return self.fitter.options.device

    @property
    def event(self) -> Event:
        return self.fitter.event

    def tensor(self, array: np.ndarray) -> Tensor:
        if not np.size(array):  # no upload, which would make the host wait
            return torch.empty(np.shape(array), dtype=torch.float64, device=self.device)
        return torch.as_tensor(array, dtype=torch.float64, device=self.device)

    def side_generator(self) -> torch.Generator:
        """Randomness for a conclusion, so that looking at a run does not change its course."""
        seed = np.random.SeedSequence([self.seed, len(self.data.z)]).generate_state(1)
        return torch.Generator(self.device).manual_seed(int(seed[0]))

    def learn(self) -> Belief | None:
        data, self.fitter.models.coarse = self.data, self.data.coarse
        for stop in () if self.fitter.seen else _replayed(data):
            gradients = None if data.gradients is None else data.gradients[:stop]
            calls = data.z[:stop], data.y[:stop], data.exploratory[:stop], gradients
            if belief := self.fitter.update(*calls):
                self.past.append((stop, belief))
        return self.fitter.update(data.z, data.y, data.exploratory, data.gradients)

    def belief(self) -> Belief:
        belief = self.learn()
        assert belief is not None, "the calls have shown no variation yet"
        return belief

    def rows_of(self, belief: Belief) -> list[int]:
        """The rows of the data that are `belief.called`. Later calls may have been fitted since."""
        return self.fitter.rows[: len(belief.called)]

    def usable(self) -> np.ndarray:
        """Which calls say on which side their point lies."""
        crashed = np.isnan(self.data.y).any(1) & (not self.event.crashes_count)
        return ~np.isnan(self.data.z).any(1) & ~crashed

    def margins(self) -> np.ndarray:
        """For each call, a number that is positive on failure; -inf if it is not usable."""
        data, event = self.data, self.event
        if self._margins[0] is not data or self._margins[1] is not event:
            margins, usable = np.full(len(data.z), -np.inf), self.usable()
            y = torch.from_numpy(data.y[usable])
            margins[usable] = event.margin(
                y, event.scales(y[: first_calls(self.dimension)])
            ).numpy()
            self._margins = data, event, margins
        return self._margins[2].copy()

    def probed_failures(self) -> np.ndarray:
        """Which calls failed, other than by limits that are known to lie too far out to matter."""
        failed = self.margins() > 0
        failed[self.fitter.excused] = False
        return failed

    @property
    def limits(self) -> Limits:
        return self.event.limits(self.data.y.shape[1])


def finished(conclude: Callable[[], Outcome]) -> Request:
    outcome = conclude()
    return Request("done", None, lambda: outcome, outcome.probability, outcome.interval)


class Oracle(Protocol):
    """What a method without a surrogate works with."""

    problem: Problem
    dimension: int
    device: torch.device
    generator: torch.Generator
    count: int  # of calls so far

    def __call__(self, z: Tensor) -> Tensor:
        """The margins `(m,)` at points `(m, d)`: positive on failure."""

    def sloped(self, z: Tensor) -> tuple[Tensor, np.ndarray]:
        """With their gradients `(m, d)`, if the problem has any; otherwise NaN."""

    def normal(self, size: int) -> Tensor: ...
    def report(self, phase: str, probability: float, interval: tuple[float, float]) -> None: ...
