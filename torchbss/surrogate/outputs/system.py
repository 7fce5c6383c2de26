"""The models of all the limits, joined by the event's cut sets."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from torchbss.problem.event import Event
from torchbss.smc import structure
from torchbss.smc.structure import Cuts
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Belief, Component, Output
from torchbss.surrogate.component import Envelope
from torchbss.surrogate.custom.regression import CustomRegression
from torchbss.surrogate.fitting.classifier import Classifier
from torchbss.surrogate.fitting.regression import Regression
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.outputs.coarse import Coarse
from torchbss.surrogate.outputs.grouping import Grouping
from torchbss.surrogate.outputs.table import Table, with_copies
from torchbss.surrogate.pieces.assembly import Model
from torchbss.surrogate.pieces.piece import Calls
from torchbss.surrogate.pieces.piecewise import Piecewise

Sets = list[set[int]]  # cut sets, while they are being put together


@dataclass
class System:
    components: list[Component] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)
    cuts: Cuts = frozenset()
    survey: Callable[[], tuple[Component, ...]] = tuple
    alone: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # as in `Belief`
    excused: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # as in `Grouping`: rows

    def add(self, model: Model, number: int) -> Sets:
        cuts = [{len(self.components) + j for j in cut} for cut in model.cuts]
        self.components += [replace(part, output=number) for part in model.components]
        found = model.found, model.members, model.unexplained, model.step
        self.outputs.append(Output(number, structure.minimal(cuts), *found))
        return cuts


class _Region:
    """Where the calls give no finite value, and so fail or do not."""

    def __init__(self, options: ModelOptions, dimension: int, number: int | None) -> None:
        self.classifier, self.number = Classifier(options, dimension), number

    def over(self, cuts: Sets, system: System, z: np.ndarray, own: np.ndarray, fails: bool) -> Sets:
        """The event of `cuts`, except in the region of the `own` calls."""
        if not own.any():
            return cuts
        if own.all():
            return [set()] if fails else []
        part, last = self.classifier.update(z, own == fails), {len(system.components)}
        system.components.append(replace(part, valueless=1 if fails else -1, output=self.number))
        return [*cuts, last] if fails else [cut | last for cut in cuts]


class _Limit:
    """The model of one limit's values, or of an envelope's."""

    def __init__(self, options: ModelOptions, dimension: int, number: int, sign: float) -> None:
        self.options, self.number, self.values = options, number, np.zeros(0)
        self.sides = Classifier(options, dimension)
        self.safe, self.failed = (_Region(options, dimension, number) for _ in range(2))
        self.finite: Piecewise | Regression | CustomRegression
        if options.model is not None:
            self.finite = CustomRegression(options, sign)
        else:
            self.finite = (Piecewise if options.noise is None else Regression)(options, dimension)

    def continues(self, values: np.ndarray) -> bool:
        """An envelope's earlier values change when it gains or loses a column."""
        old, new = self.values, values[: len(self.values)]
        finite = np.isfinite(old) & np.isfinite(new)
        return not finite.any() or bool(
            np.abs(old[finite] - new[finite]).max() <= tuning.MOVED * old[finite].std()
        )

    def _of_finite(self, calls: Calls) -> Model:
        """If the values are alike, it only says on which side they lie."""
        own, failed = calls.values[~calls.aside], calls.values > calls.threshold
        if len(own) < 3 or np.ptp(own) == 0:
            if len(sides := set(own > calls.threshold)) < 2:
                return Model([], [set()] if any(sides) else [])
            return Model([self.sides.update(calls.z, failed)], [{0}])
        if isinstance(self.finite, Piecewise):
            return self.finite.update(calls)
        seen = calls.z, calls.values, calls.threshold
        if isinstance(self.finite, Regression):
            return Model([self.finite.update(*seen, probes=calls.probes)], [{0}])
        return Model([self.finite.update(*seen)], [{0}])

    def add_to(self, system: System, calls: Calls, envelope: Envelope) -> Sets:
        z, values, model = calls.z, calls.values, self._of_finite(calls[np.isfinite(calls.values)])
        if len(envelope.numbers) > 1:
            parts = [replace(part, envelope=envelope) for part in model.components]
            model = replace(model, components=parts)
        self.values, cuts = values, system.add(model, self.number)
        cuts = self.safe.over(cuts, system, z, values == -np.inf, False)
        return self.failed.over(cuts, system, z, values == np.inf, True)


def _with_copies(own: Envelope, originals: np.ndarray) -> Envelope:
    if len(numbers := with_copies(own.numbers, originals)) == len(own.numbers):
        return own
    order = np.argsort(own.numbers)
    places = order[np.searchsorted(own.numbers, originals[numbers], sorter=order)]
    scales, offsets = (
        np.broadcast_to(a, len(own.numbers))[places] for a in (own.scales, own.offsets)
    )
    return Envelope(numbers, scales, offsets)


class Models:
    """Keeps the models between calls, so that each fit starts from the last."""

    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.options, self.dimension = options, dimension
        self.limits: dict[int, _Limit] = {}
        self.grouping = Grouping(options, dimension)
        self.crashes = _Region(options, dimension, None)
        self.coarse: Belief | None = None  # from the calls of a coarse simulator
        self.agreements: dict[int, float] = {}  # of that with each limit's values
        self._aids: dict[int, tuple[Belief, Coarse | None]] = {}

    def _aid(self, number: int, calls: Calls) -> Coarse | None:
        if self.coarse is None:
            return None
        if number not in self._aids or self._aids[number][0] is not self.coarse:
            self._aids[number] = self.coarse, Coarse.of(self.coarse, number)
        aid = self._aids[number][1]
        self.agreements[number] = aid.agreement(calls.z, calls.values) if aid else 0.0
        return aid if self.agreements[number] else None

    def look_again(self) -> bool:
        searched = (limit.finite for limit in self.limits.values())
        found = [own.look_again() for own in searched if isinstance(own, Piecewise)]
        return any(found) or self.grouping.look_again()

    def update(
        self,
        event: Event,
        z: np.ndarray,
        y: np.ndarray,
        probes: np.ndarray,
        aside: np.ndarray,
        every: np.ndarray,
        gradients: np.ndarray | None = None,
    ) -> System:
        """`every` has the outputs of all the calls, with those that the models do not see."""
        system, crashed = System(), np.isnan(y).any(1)
        cuts: Sets = []
        if not crashed.all():
            rows = ~crashed
            own = None if gradients is None else gradients[rows]
            calls = z[rows], y[rows], probes[rows], aside[rows]
            cuts = self._of_values(system, event, *calls, every, own)
            system.excused = np.flatnonzero(rows)[system.excused]
        cuts = self.crashes.over(cuts, system, z, crashed, event.on_error == "failure")
        return replace(system, cuts=structure.minimal(cuts))

    def _of_values(
        self,
        system: System,
        event: Event,
        z: np.ndarray,
        y: np.ndarray,
        probes: np.ndarray,
        aside: np.ndarray,
        every: np.ndarray,
        gradients: np.ndarray | None,
    ) -> Sets:
        limits, stated = event.limits(y.shape[1]), event.cut_sets(y.shape[1])
        values, highest = limits.read(y), np.fmax.reduce(limits.read(every))
        rows = ~aside if (~aside).any() else aside
        table = Table(z[rows], values[rows], limits.levels, highest, event.uniform, probes[rows])
        originals = np.arange(len(limits.levels))
        if len(originals) > 1 and not self.options.apart:
            originals = replace(table, z=z, values=values, probes=probes).originals()
        sides: dict[int, set[int]] = {}
        for output, original in zip(limits.outputs.tolist(), originals.tolist(), strict=True):
            sides.setdefault(output, set()).add(original)
        # In each cut set, some side of each output must fail.
        needs = {frozenset(frozenset(sides.get(j, ())) for j in cut) for cut in stated}
        alone = {number for cut in needs if len(cut) == 1 for own in cut for number in own}
        joint = sorted({n for cut in needs for own in cut for n in own} - alone)
        own, shared = self.grouping.update(table, np.array(sorted(alone), int), originals)
        own = [_with_copies(e, originals) for e in (*own, *(Envelope(np.r_[n]) for n in joint))]

        if gradients is not None:
            gradients = gradients[:, limits.outputs] * limits.signs[:, None]
        standing, self.limits, found = self.limits, {}, dict[int, Sets]()
        for envelope in sorted(own, key=lambda each: each.first):
            number, column = envelope.first, envelope(values)
            if (limit := standing.get(number)) is None or not limit.continues(column):
                limit = _Limit(self.options, self.dimension, number, limits.signs[number])
            calls = Calls(z, column, aside, limits.levels[number], probes=probes)
            self.limits[number] = limit
            if gradients is not None:
                calls = replace(calls, gradients=envelope.gradients(values, gradients))
            calls = replace(calls, coarse=self._aid(number, calls))
            found[number] = limit.add_to(system, calls, envelope)
        cuts = [cut for number in alone & found.keys() for cut in found[number]]
        for part in shared:
            cuts += system.add(Model([part], [{0}]), part.numbers[0].item())
        for cut in (cut for cut in needs if len(cut) > 1 and not any(s & alone == s for s in cut)):
            ways = ([c for number in side - alone for c in found[number]] for side in cut)
            cuts += [set().union(*combination) for combination in itertools.product(*ways)]
        single = [each.first for each in own if len(each.numbers) == 1]
        wanted = np.flatnonzero(np.isin(limits.outputs, list(itertools.chain(*stated))))
        system.survey = self.grouping.survey(table, np.setdiff1d(wanted, single))
        system.excused = np.flatnonzero(rows)[self.grouping.excused(table)]
        system.alone = np.flatnonzero(np.isin(originals, list(alone)))
        return cuts
