"""From the calls made so far to a `Belief`: which of them the models see, and when."""

from dataclasses import replace
from enum import Flag, auto

import numpy as np
import torch

from torchbss.ops.cpu.threads import serial_blas
from torchbss.problem.event import Event
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Belief, Component
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.outputs.system import Models
from torchbss.surrogate.pieces.piece import BALL
from torchbss.surrogate.posterior import Posterior


class Use(Flag):
    """What a probe is good for."""

    NONE = 0
    FIT = auto()
    SEARCH = auto()  # only the search for pieces sees it
    HINT = auto()  # it is followed inwards
    LATER = auto()  # it is judged again before the run ends


class Fitter:
    """Keeps the models between calls, so that each fit starts from the last."""

    def __init__(self, event: Event, options: ModelOptions, dimension: int) -> None:
        self.event, self.options, self.dimension = event, options, dimension
        self.rows: list[int] = []  # of the calls that the models see, in the order of admission
        self.aside: set[int] = set()  # probes among them that only the search for pieces sees
        self.hints: list[int] = []  # safe probes that came much nearer to failure than foreseen
        self.excused: list[int] = []  # calls far out, that pass only limits which do not matter
        self.missed: list[int] = []  # probes that were not foreseen, and are left out so far
        self.misses: list[float] = []  # of the safe probes, in deviations
        self.seen = self.revisions = 0  # calls taken in; beliefs changed by `look_again`
        self.left_out = 0  # calls deep in failure
        self.models = Models(options, dimension)
        self.belief: Belief | None = None
        self.fitted: tuple[int, Event] | None = None

    def update(
        self, z: np.ndarray, y: np.ndarray, probes: np.ndarray, gradients: np.ndarray | None = None
    ) -> Belief | None:
        """None while the calls show no variation from which to learn.

        The arguments extend those of the last update. `gradients` are `(n, k, d)`.
        """
        new = [row for row in range(self.seen, len(z)) if self._usable(z[row], y[row])]
        self.seen, self.calls, self.probes, self.gradients = len(z), (z, y), probes, gradients
        chosen = (row for row in new if not probes[row])
        self._admit(z, [row for row in chosen if not self._deep_surprise(z[row], y[row])])
        self._fit(z, y)
        for row in (row for row in new if probes[row]):
            use = self._use_of(z[row], y[row])
            if Use.SEARCH in use and self.options.pieces:
                self.aside.add(row)
            if Use.LATER in use:
                self.missed.append(row)
            if Use.HINT in use:
                self.hints.append(row)
            if use & (Use.FIT | Use.HINT) or row in self.aside:
                self._admit(z, [row])
        self._fit(z, y)
        if not self._in_pieces and self.aside.intersection(self.hints):
            self.aside, self.fitted = self.aside.difference(self.hints), None
            self._fit(z, y)
        return self.belief

    @property
    def _in_pieces(self) -> bool:
        return self.belief is not None and any(output.members for output in self.belief.outputs)

    def look_again(self) -> bool:
        """Before a run ends: whether a harder search finds pieces, or outputs that need a model.
        The next update has them.
        """
        with serial_blas(), torch.no_grad():
            found = self._odd_probes() or self.models.look_again()
        if found:
            self.fitted, self.revisions = None, self.revisions + 1
        return found

    def _odd_probes(self) -> bool:
        """A probe that the model missed may show another piece, which fails sooner elsewhere. But
        far out a smooth output is often missed too. So it begins a piece only if the final model
        misses it by far more than the other probes were missed.
        """
        if self.belief is None or not self.options.pieces or not self.missed:
            return False
        (z, y), usual, odd = self.calls, max(1.0, float(np.median(self.misses))), []
        for row in self.missed:
            point = torch.as_tensor(z[row], device=self.options.device)
            errors, sds = self.belief.errors(point, self.event.limits(y.shape[1]).read(y[row]))
            misses = np.nan_to_num(np.abs(errors) / sds, posinf=0)  # as past a logarithm's origin
            odd += [row] * bool((misses > tuning.LARGEST_ERROR * usual).any())
        self.missed = [row for row in self.missed if row not in odd]
        self.aside.update(odd)
        self._admit(z, odd)
        return bool(odd)

    def _usable(self, z: np.ndarray, y: np.ndarray) -> bool:
        return not np.isnan(z).any() and (self.event.crashes_count or not np.isnan(y).any())

    def _admit(self, z: np.ndarray, rows: list[int]) -> None:
        for row in rows:
            repeated = (np.abs(z[self.rows] - z[row]).max(1) < tuning.SAME_POINT).any()
            if self.options.noise is not None or self.options.stochastic or not repeated:
                self.rows.append(row)

    def _deep_surprise(self, z: np.ndarray, y: np.ndarray) -> bool:
        """Whether a call failed where that was sure, but by much more than was expected.

        Deep in failure a simulator may behave in another way. With many inputs such a piece is too
        dear to learn. Only a few calls are left out so, as more would show the model to be wrong.
        """
        dear = tuning.CHEAP_PIECE_INPUTS < self.dimension <= tuning.EARLY_PIECE_INPUTS
        if self.belief is None or not (dear and self.options.pieces and np.isfinite(y).all()):
            return False
        if self.left_out >= tuning.DEEP_CALLS or self.event.margin(torch.from_numpy(y[None])) <= 0:
            return False
        point, calibrated = torch.as_tensor(z, device=self.options.device), self.belief.widened(1.0)
        there = calibrated(point[None])
        errors, sds = calibrated.errors(point, self.event.limits(len(y)).read(y))
        sure = there.shifted(-tuning.SURPRISE * there.sd).margin().item() > 0
        self.left_out += (deep := sure and bool((errors > tuning.SURE * sds).any()))
        return deep

    def _use_of(self, z: np.ndarray, y: np.ndarray) -> Use:
        """Probes lie far out, where a simulator may do anything. One that is surprising but still
        far from failure would only spoil a stationary model where it matters. It may still be the
        first sight of another piece; if it follows one up, it counts.

        A hint that contradicts the model is fitted only if it begins no piece. A process that has
        been bent to pass through it no longer shows that it is from one.
        """
        if self.belief is None or self.event.margin(torch.from_numpy(y[None])).item() > 0:
            return Use.FIT
        if not np.isfinite(y).all():
            return Use.NONE
        unexplained = [own for output in self.belief.outputs for own in output.unexplained]
        if any(np.linalg.norm(own - z, axis=1).min() < BALL for own in unexplained):
            return Use.SEARCH
        point = torch.as_tensor(z, device=self.options.device)
        read = self.event.limits(len(y)).read(y)
        errors, sds = self.belief.errors(point, read)
        surprises = np.abs(errors) > tuning.SURE * sds
        # On the model's scale the threshold is 0, and the prediction is the value less its error.
        parts: dict[int | None, Component] = {}
        for part in (part for part in self.belief.components if part.warp):
            parts.setdefault(part.output, part)
        values = np.array([part.observed(read) for part in parts.values()])
        with np.errstate(invalid="ignore"):  # a value may lie beyond the origin of a logarithm
            nearer = (errors == np.inf) | (
                (values < errors) & (values > tuning.HINT * (values - errors))
            )
        self.misses.append(np.max(np.abs(errors) / sds, initial=0.0))
        cheap = self.dimension <= tuning.CHEAP_PIECE_INPUTS
        if (surprises & nearer).any():
            contradicts = cheap and (errors > tuning.CONTRADICTION * sds).any()
            return Use.HINT | (Use.SEARCH if contradicts else Use.FIT)
        if not surprises.any():
            return Use.FIT
        if cheap:
            return Use.SEARCH if self._in_pieces else Use.LATER
        return Use.SEARCH if (surprises & (errors > 0)).any() else Use.NONE

    def _fit(self, z: np.ndarray, y: np.ndarray) -> None:
        if self.rows and self.fitted != (len(self.rows), self.event):
            with serial_blas(), torch.no_grad():
                belief = self._build(z, y)
            self.belief = belief or self.belief
            self.fitted = len(self.rows), self.event

    def _build(self, z: np.ndarray, y: np.ndarray) -> Belief | None:
        aside, known = np.isin(self.rows, list(self.aside)), ~np.isnan(z).any(1)
        own = None if self.gradients is None else self.gradients[self.rows]
        calls = z[self.rows], y[self.rows], self.probes[self.rows]
        system = self.models.update(self.event, *calls, aside, y[known], own)
        self.excused = [self.rows[row] for row in system.excused]
        if not (system.cuts and all(system.cuts)):
            return None
        options, space = self.options, self.options.inputs
        called = torch.as_tensor(z[self.rows], device=options.device)
        return Belief(
            tuple(map(self._on_device, system.components)),
            system.cuts,
            called,
            outputs=tuple(system.outputs),
            space=space if space is not None and space.stepped else None,
            aside=torch.as_tensor(aside, device=called.device) if aside.any() else None,
            stochastic=options.stochastic,
            survey=system.survey,
            alone=system.alone,
        )

    def _on_device(self, part: Component) -> Component:
        if not isinstance(own := part.posterior, Posterior):
            return part
        return replace(part, posterior=own.sent_to(self.options.device, self.options.backend))
