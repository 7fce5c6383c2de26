"""The driver of the methods without a surrogate, which ask for points by the hundred thousand."""

import itertools
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchbss.errors import OutputShapeError
from torchbss.methods.protocol import Outcome
from torchbss.ops.placement import place
from torchbss.problem import chain_rule
from torchbss.problem.problem import Problem, Program, as_written, refuse_coarse
from torchbss.records import Step
from torchbss.result import Result, make_result
from torchbss.running.checks.skipping import ADVICE, FALSE_ALARM
from torchbss.running.execution.signals import WAITING, Stop
from torchbss.running.progress import Progress
from torchbss.running.reading import apart, read_reply, read_values
from torchbss.running.setup import Device, choose_seed
from torchbss.running.simulator import Crash, call_seeds, crash_error, simulator_of

KEPT_NUMBERS = 2 * 10**7  # of x and y together; later calls are counted but not stored
_BLOCK = 2**17  # points per call of the function
_NUMBERS = 2**24  # and its most inputs; and outputs, if their number is known
_SCALED = 1000  # the first calls, which put limits in different units on one scale
_MOST_CRASHES = 50  # from the start: the simulator is then taken to be broken
_NUDGES = np.geomspace(1e-8, 1e-2, 13)  # in standard deviations, for calls beside a skipped crash


class _Halt(Exception):
    """Ends the method without an answer. Its argument is the result's message."""


def _joined(blocks: list[Tensor]) -> Tensor:
    """A crash has fewer columns."""
    width = max(y.shape[1] for y in blocks)
    return torch.cat([y if y.shape[1] == width else y[:, :1].expand(-1, width) for y in blocks])


class DirectDriver:
    """Answers points in standard normal space with margins, which are positive on failure."""

    def __init__(
        self, problem: Problem, seed: int | None, device: Device, progress: bool | None
    ) -> None:
        if problem.noise is not None:
            raise ValueError(
                "without a surrogate the noise cannot be removed from the event: use estimate, "
                "or set stochastic=True in place of noise= to count it as part of the output"
            )
        self.problem, self.device = problem, place(device, "torch", 0, problem.tensors)[0]
        self.dimension = problem.space.dimension
        self.simulator = simulator_of(problem, self.device, device is not None)
        self._autograd, self.simulator.autograd = self.simulator.autograd, None
        self._sloped: list[tuple[Tensor, Any]] | None = None  # values and gradients, if wanted
        self.seed, self.seeded = choose_seed(seed), problem.seeded
        self.generator = torch.Generator(self.device).manual_seed(self.seed)
        self.progress = Progress(progress)
        self.stop = Stop(partial(print, WAITING, file=sys.stderr))
        self.count = self._stored = 0
        self._worked = False
        self._scales: Tensor | None = None
        self._crashes: list[Crash | None] = []  # before any call worked
        self._tally = np.zeros(4, int)  # with skipping: (worked, crashed) by (safe, failed)
        self._blocks: list[tuple[Tensor, Tensor]] = []
        self._history: list[Step] = []

    def normal(self, size: int) -> Tensor:
        shape = size, self.dimension
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=torch.float64)

    def report(self, phase: str, probability: float, interval: tuple[float, float]) -> None:
        self._history.append(Step(self.count, probability, interval, phase))
        self.progress.update(self._history[-1])

    def __call__(self, z: Tensor) -> Tensor:
        """A skipped crash gets the margin of a call beside it."""
        margins = self._at(z)
        crashed = margins.isnan() if self.problem.on_error == "skip" else margins[:0].bool()
        for nudge in _NUDGES if crashed.any() else ():
            if len(rows := margins.isnan().nonzero()[:, 0]):
                margins[rows] = self._at(z[rows] + nudge * self.normal(len(rows)))
        if len(crashed):
            if margins.isnan().any():
                point = self.problem.space.to_user(z[margins.isnan()][:1])[0]
                raise _Halt(
                    f"The crashes cluster at {self.problem.space.describe(point)}. {ADVICE}"
                )
            self._tally += (2 * crashed + (margins > 0)).bincount(minlength=4).cpu().numpy()
        return margins

    def sloped(self, z: Tensor) -> tuple[Tensor, np.ndarray]:
        """With the gradients `(m, d)` of the margins; NaN where there is none."""
        found: list[tuple[Tensor, Any]] = []
        self._sloped, self.simulator.autograd = found, self._autograd
        try:
            margins = self(z)
        finally:
            self._sloped, self.simulator.autograd = None, None
        space, slopes = self.problem.space, np.full(z.shape, np.nan)
        for point, (y, gradient), row in zip(z.cpu().numpy(), found, slopes, strict=False):
            if gradient is not None:
                with torch.enable_grad():
                    margin = self.problem.event.margin(
                        (y := y.clone().requires_grad_())[None], self._scales
                    )
                    weights = torch.autograd.grad(margin.sum(), y)[0].cpu().numpy()
                own = weights[weights != 0] @ gradient[weights != 0]
                row[:] = chain_rule.to_normal(space, point, own[None])[0]
        return margins, slopes

    def _at(self, z: Tensor) -> Tensor:
        event = self.problem.event
        size = min(_BLOCK, _NUMBERS // event.fewest_outputs) if self.simulator.vectorized else 1
        tile = min(_BLOCK, _NUMBERS // len(self.problem.names))
        tiles = map(self.problem.space.from_normal, z.split(tile))
        blocks = (y for own in tiles for x in own.split(size) for y in self._outputs(x))
        first = [] if event.uniform else list(itertools.islice(blocks, -(-_SCALED // size)))
        if self._scales is None and first:
            self._scales = event.scales(_joined(first)[:_SCALED])
        skips, margins = self.problem.on_error == "skip", []
        for y in itertools.chain(first, blocks):
            own = event.margin(y, self._scales)
            margins.append(own.masked_fill(event.crashed(y), torch.nan) if skips else own)
        return torch.cat(margins)

    def _outputs(self, x: Tensor) -> Iterator[Tensor]:
        if isinstance(self.problem.function, Program):
            x = x.new_tensor(as_written(self.problem, x.cpu().numpy()))
        with self.stop.shield():
            y = self._values(x)
        if y is not None:
            yield y
        for part in x.chunk(16) if y is None else ():  # narrow down the points at fault
            yield from self._outputs(part)

    def _values(self, x: Tensor) -> Tensor | None:
        """None if a batch crashed as a whole."""
        seeds = call_seeds(self.seed, self.count, len(x)) if self.seeded else ()
        problem, returned = self.problem, self.simulator(x, seeds)
        self.count += len(x)
        crash, gradients = returned if isinstance(returned, Crash) else None, None
        if crash is None:
            try:
                how = len(x), problem, not self.simulator.vectorized
                if self._sloped is None:
                    y = read_values(apart(returned, problem)[0], *how)
                else:
                    y, gradients = read_reply(returned, *how)
            except OutputShapeError as error:
                error.point = x.squeeze(0).cpu().numpy()
                raise
            y = y.to(self.device, copy=True)
        elif crash.fault is not None and self.stop.signalled is None:
            raise crash_error(problem, x[0].cpu().numpy(), crash)
        elif len(x) > 1 or self.stop.signalled is not None:
            return None
        else:
            y = x.new_full((1, problem.event.fewest_outputs), torch.nan)
        if self._sloped is not None:
            self._sloped += zip(y, [None] * len(y) if gradients is None else gradients, strict=True)
        if self._stored < KEPT_NUMBERS:
            self._blocks.append((x.cpu(), y.cpu()))
            self._stored += x.numel() + y.numel()
        self.simulator.heed(self.simulator.mismatch)
        crashed = problem.event.crashed(y)
        if problem.on_error == "raise" and crashed.any():
            raise crash_error(problem, x[crashed][0].cpu().numpy(), crash, self._worked)
        self._worked = self._worked or not crashed.all()
        if not self._worked:
            self._crashes += [crash] * len(x)
            if len(self._crashes) >= _MOST_CRASHES:
                raise _Halt(self._only_crashes())
        return y

    def _only_crashes(self) -> str:
        first = "gave NaN" if self._crashes[0] is None else f"raised {self._crashes[0].summary}"
        return f"Every call crashed, which points to the set-up. The first {first}"

    def _outcome(self, method: Callable[["DirectDriver"], Outcome]) -> Outcome:
        try:
            with self.stop, torch.no_grad():
                outcome = method(self)
        except _Halt as halt:
            outcome = Outcome(math.nan, (0.0, 1.0), False, str(halt))
        if not self._worked:
            return Outcome(math.nan, (0.0, 1.0), False, self._only_crashes())
        if stats.fisher_exact(self._tally.reshape(2, 2), "greater").pvalue < FALSE_ALARM:
            message = f"The crashes lean towards failure. {ADVICE}"
            return replace(outcome, interval=(0.0, 1.0), converged=False, message=message)
        return outcome

    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        if not self._blocks:
            return np.empty((0, len(self.problem.names))), np.empty((0, 1))
        x, y = torch.cat([x for x, _ in self._blocks]), _joined([y for _, y in self._blocks])
        self._blocks = [(x, y)]
        return x.numpy(), y.numpy()

    def run(self, name: str, method: Callable[["DirectDriver"], Outcome]) -> Result:
        refuse_coarse(self.problem, name)
        if self.problem.stochastic and name not in ("monte_carlo", "subset_simulation"):
            raise ValueError(
                f"{name} needs gradients, which a simulator with stochastic=True does not have: "
                "use estimate, subset_simulation or monte_carlo"
            )
        try:
            outcome = self._outcome(method)
            self.report("done", outcome.probability, outcome.interval)
        except BaseException as error:
            x, y = self._arrays()
            vars(error).update(x=x, y=self.problem.event.shown(y))
            error.add_note(f"torchbss: {len(x)} calls are on this exception, as .x and .y")
            raise
        finally:
            self.progress.close()
        own = {"_settings": {"seed": self.seed, "device": str(self.device)}}
        outcome = replace(outcome, extras=outcome.extras | own)
        return make_result(
            self.problem, name, outcome, self.count, *self._arrays(), tuple(self._history)
        )
