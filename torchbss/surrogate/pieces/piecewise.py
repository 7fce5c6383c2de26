"""The model of one output that may be in pieces, have a pole, or be rounded."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchbss.surrogate import tuning
from torchbss.surrogate.features import separated
from torchbss.surrogate.fitting import rounding
from torchbss.surrogate.fitting.classifier import Classifier, jumps_at_threshold
from torchbss.surrogate.fitting.kriging import MOST_INPUTS_WITH_CROSS_TERMS
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.pieces import poles
from torchbss.surrogate.pieces.assembly import Assembly, Model
from torchbss.surrogate.pieces.bounded import with_bounds
from torchbss.surrogate.pieces.censoring import Censoring, unpredictable
from torchbss.surrogate.pieces.evidence import Evidence, dictionary
from torchbss.surrogate.pieces.partition import Partitioner, groups, without_states
from torchbss.surrogate.pieces.piece import Calls, Piece, enough, foothold
from torchbss.surrogate.pieces.second_look import by_modes, second_look, telling

_LEVELLED = "values that level off past the threshold"


def _tame(excess: np.ndarray, dimension: int) -> bool:
    """False for an output that grows like an exponential. Each decade of it seems to be a piece."""
    first = np.median(np.abs(excess[: tuning.first_calls(dimension)]))
    heights = excess[excess > excess.min()] - excess.min()
    decades = len(np.unique(np.floor(np.log10(heights))))
    return bool(np.ptp(excess) < tuning.WIDE_RANGE * first) and decades <= tuning.DECADES


class Piecewise:
    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.options, self.dimension = options, dimension
        self.labels = np.zeros(0, int)
        self.searching = tuning.Schedule(tuning.PROMPT**2, tuning.SEARCH**2)
        self.searchable: tuple[Calls, float] | None = None  # the last calls, and their step
        self.looked_at = 0
        self.pole: float | None = None
        self.pole_gain = 0.0  # in log evidence, at the last search
        self.adopted: set[int] = set()  # probes that were set aside, and then made a piece
        self.signs = Classifier(options, dimension)
        self.censoring = Censoring(options, dimension)
        self._restart(0.0)

    def _restart(self, step: float) -> None:
        options = replace(self.options, noise=step / math.sqrt(12) or None)
        self.step, self.assembly = step, Assembly(options, self.dimension)
        self.whole = Piece(options, self.dimension)
        self.reciprocal = Piece(self.options, self.dimension)

    @property
    def _split(self) -> bool:
        return len(set(self.labels.tolist())) > 1

    def _rough(self) -> bool:
        """Whether the failed values defy the model that stands."""
        pieces = self.assembly.pieces.values() if self._split else [self.whole]
        parts = [piece.regression.component for piece in pieces if self.pole is None]
        return any(unpredictable(part) for part in parts if part)

    def update(self, calls: Calls) -> Model:
        """The calls extend the last ones."""
        z, values, rows = calls.z, calls.values, np.flatnonzero(~calls.aside)
        step, spread = rounding.step_near(values, calls.threshold), float(values[rows].std())
        if not math.isclose(felt := step * (step > tuning.FELT * spread), self.step, rel_tol=1e-3):
            self._restart(felt)
        excess = values[rows] - calls.threshold
        if felt:
            calls = replace(calls, threshold=rounding.edge(values, calls.threshold, felt))
        self.censoring.evident &= not felt
        if not self._split and self.pole is None and not self.censoring.evident:
            self.whole.update(rows, calls)  # its surprise is what calls for a search
        early = self.options.pieces and self.dimension <= tuning.EARLY_PIECE_INPUTS
        two_planes = len(z) >= 2 * tuning.tested_plane(self.dimension)
        searchable = early or (self.options.pieces and two_planes)
        # Values that level off would pass for a rough piece, and bend the model towards safety.
        levelled = early and not felt and self.censoring.test(rows, calls, self._rough)
        if levelled and (own := self.censoring.update(rows, calls, None)):
            self.labels, self.searchable = np.zeros(len(z), int), None
            return Model([own], [{0}], _LEVELLED)
        if searchable and step < tuning.COARSE * spread and _tame(excess, self.dimension):
            # Printed digits come from a solver, whose own small errors must not pass for pieces.
            self.searchable = calls, step and max(step, tuning.FELT * spread)
            self._partition(*self.searchable)
        else:
            self.labels, self.pole, self.searchable = np.zeros(len(z), int), None, None
        if self.pole is not None:
            turned = replace(
                calls, values=1 / (self.pole - values), threshold=1 / (self.pole - calls.threshold)
            )
            if calls.gradients is not None:
                turned = replace(turned, gradients=calls.gradients * turned.values[:, None] ** 2)
            part = self.reciprocal.update(np.arange(len(z)), turned)
            return Model(*poles.components(part, self.pole, calls.threshold), "a pole")
        if self._split and (sorted_out := self._sorted_out(calls))[0]:
            return replace(self.assembly.update(calls, *sorted_out), step=felt)
        if (
            self.options.jumps
            and not 0 < felt < tuning.STAIRS * spread
            and jumps_at_threshold(z[rows], excess)
        ):
            return Model([self.signs.update(z[rows], excess > 0)], [{0}], "a jump at the threshold")
        part = self.whole.update(rows, calls)
        if self.options.jumps and not felt and (own := self.censoring.update(rows, calls, part)):
            return Model([own], [{0}], _LEVELLED)
        # The calls in the two steps at the threshold say on which side of their edge they lie.
        if len(near := rows[np.abs(values[rows] - calls.threshold) < felt]):
            edges = np.full(len(near), calls.threshold)
            sides = np.sign(values[near] - calls.threshold)
            part = with_bounds(part, z[near], edges, sides, 0.0)
        return Model([part], [{0}], f"steps of {felt:.3g}, from rounding" * bool(felt), step=felt)

    def look_again(self) -> bool:
        """Search harder in an output that has passed for smooth. True if it is in pieces."""
        n = len(self.labels)
        if self.searchable is None or self._split or self.pole is not None or n == self.looked_at:
            return False
        (calls, step), self.looked_at = self.searchable, n

        def look(calls: Calls) -> tuple[np.ndarray, Evidence] | None:
            unfitted = dictionary(self._spaces(calls), calls.values, step)
            return second_look(unfitted, self.whole, calls, step)

        if n > 2 * tuning.MOST_COMPARED and not look(telling(self.whole, calls)):
            return False
        if found := look(calls):
            self.evidence = found[1]
            self.labels = self._worthwhile(found[0], calls)
        if self._split:
            self.searching.done(n, True)
            # The old fit explains the calls of all the pieces, and would merge them again.
            self.whole = Piece(self.whole.options, self.dimension)
        return self._split

    def _worthwhile(self, labels: np.ndarray, calls: Calls) -> np.ndarray:
        """Without the groups that an input's states explain, or that are too dear to follow.

        With many inputs, a small group is worth its calls only if some piece is exact. Otherwise
        the output is rough, and the group is more likely a model's worst errors than a piece.
        """
        if (own := separated(self.options.spaces["normal"])) is not None:
            labels = without_states(labels, own.in_states(torch.from_numpy(calls.z)))
        if self.dimension <= tuning.CHEAP_PIECE_INPUTS or len(parts := groups(labels)) == 1:
            return labels
        if not (large := [rows for rows in parts if self._resolved(rows, calls.values)]):
            return 0 * labels
        if max(map(self.evidence.sharpness, large)) > tuning.EXACT:
            return labels
        kept = np.isin(np.arange(len(labels)), np.concatenate(large))
        return np.where(kept, labels, self._likeliest(labels, large))

    def _likeliest(self, labels: np.ndarray, large: list[np.ndarray]) -> np.ndarray:
        """For each call, the label of the one among these groups that predicts it best."""
        keys = labels[[rows[0] for rows in large]]
        return keys[np.argmax([self.evidence.predictive(rows) for rows in large], axis=0)]

    def _spaces(self, calls: Calls) -> list[np.ndarray]:
        """With many inputs the fitted whole gains much by knowing which of them matter. Pieces can
        compete with it only if they know that too. Learnt axes would favour the whole, whose kinks
        they follow, so the last fit without them tells which inputs matter.
        """
        spaces = [features.of(calls.z) for features in self.options.spaces.values()]
        if self.whole.unturned and self.dimension > MOST_INPUTS_WITH_CROSS_TERMS:
            features, prior = self.whole.unturned
            rates = prior.stretch / np.sqrt(np.mean(prior.stretch**2))
            spaces.append(prior.seen(features.of(calls.z)) * rates)
        return spaces

    def _due(self, aside: np.ndarray) -> bool:
        """Whether to search again, for an output that is in one piece so far."""
        new = len(aside) - len(self.labels)
        model = self.whole if self.pole is None else self.reciprocal
        surprised = (np.abs(model.regression.errors[-new:]) > tuning.SURPRISE).any() or aside[
            -new:
        ].any()
        growth = tuning.PROMPT if surprised else max(tuning.SEARCH, self.searching.growth)
        return len(aside) >= max(
            tuning.first_calls(self.dimension), growth * self.searching.done_at
        )

    def _plainly_whole(self, calls: Calls, step: float) -> bool:
        """A quick look at a sample of many calls."""
        if self.pole is not None or poles.plausible(calls.values, self.dimension):
            return False
        few = telling(self.whole, calls)
        own = dictionary(self._spaces(few), few.values, step)
        evidence = Evidence(own + self.whole.hypotheses(few, step, free=True))
        search = Partitioner(evidence, few.z, np.random.default_rng(len(calls.z)))
        return len(groups(search.improved(np.zeros(len(few.z), int)))) == 1

    def _partition(self, calls: Calls, step: float) -> None:
        n, known, split = len(calls.z), len(self.labels), self._split
        if n == known or not (split or self._due(calls.aside)):
            self.labels = self.labels if split else np.zeros(n, int)
            return
        if n > 2 * tuning.MOST_COMPARED and not split and self._plainly_whole(calls, step):
            self.labels = np.zeros(n, int)
            return self.searching.done(n, False)
        spaces = self._spaces(calls)
        # The fitted whole competes at no cost, so that a smooth output is not split.
        fitted = self.whole.hypotheses(calls, step, free=True)
        for piece in self.assembly.pieces.values() if split else ():
            fitted += piece.hypotheses(calls, step)
        guessed = not split and self.dimension > MOST_INPUTS_WITH_CROSS_TERMS
        if modes := guessed and by_modes(calls, self.whole.options, step):
            fitted += modes[0]
        self.evidence = Evidence(dictionary(spaces, calls.values, step) + fitted)
        search = Partitioner(self.evidence, calls.z, np.random.default_rng(n))
        self.labels = search.extended(self.labels) if split else np.zeros(n, int)
        if split:
            self.labels = self._worthwhile(self.labels, calls)
            grown = [rows for rows in groups(self.labels) if rows[-1] >= known]
            settled = all(self.evidence.sharpness(rows) > tuning.EXACT for rows in grown)
            small = min(map(len, grown)) < 2 * tuning.tested_plane(self.dimension)
            if not self.searching.due(n, tuning.PROMPT**2 if small else math.inf) or (
                settled and n < tuning.SEARCH * self.searching.done_at
            ):
                return
        starts = [before := self.labels, *([search.reassigned(modes[1])] if modes else [])]
        self.labels = self._worthwhile(search.improved(max(starts, key=search.score)), calls)
        changed = len(groups(before)) != len(groups(self.labels))
        self.searching.done(n, changed or np.mean(before != self.labels) > tuning.MOVED)
        self._weigh_a_pole(search, spaces, calls.values)

    def _weigh_a_pole(
        self, search: Partitioner, spaces: list[np.ndarray], values: np.ndarray
    ) -> None:
        """Near a pole, rough pieces gain a little on any one process. They must gain more."""
        known, self.pole, whole = self.pole, None, 0 * self.labels
        if poles.plausible(values, self.dimension):
            pole, score = poles.find(spaces, values)
            last, gain = self.pole_gain, score - search.score(whole)
            self.pole_gain = gain  # half the evidence will do, if it is found twice in a row
            proven = max(gain, 2 * min(gain, last)) > tuning.POLE
            if proven and score > search.score(self.labels) - len(values):
                if known is None or ((values < pole) != (values < known)).any():
                    known, self.reciprocal = pole, Piece(self.options, self.dimension)
                self.pole, self.labels = known, whole

    def _resolved(self, rows: np.ndarray, values: np.ndarray) -> bool:
        """A handful of calls that do not predict each other may come from several pieces."""
        many = len(rows) >= 2 * tuning.tested_plane(self.dimension + 1)
        return enough(values[rows], self.dimension) and (
            many or self.evidence.sharpness(rows) > tuning.SHARP
        )

    def _sorted_out(self, calls: Calls) -> tuple[dict[int, np.ndarray], list[np.ndarray]]:
        """The rows of the pieces that can be modelled, by label, and of those to be followed up."""
        parts = sorted(groups(self.labels), key=len, reverse=True)
        large = [rows for rows in parts if self._resolved(rows, calls.values)]
        if not large:
            return {}, []
        owners, small = self.labels.copy(), []
        keys = np.array([owners[rows[0]] for rows in large])
        likeliest = self._likeliest(owners, large)
        for rows in (rows for rows in parts if owners[rows[0]] not in keys):
            if foothold(calls.z[rows], np.delete(calls.z, rows, axis=0)) is not None:
                small.append(rows)
            else:  # these calls join another piece, and widen its errors
                owners[rows] = np.where(calls.aside[rows], -1, likeliest[rows])
        self.adopted.update(row for rows in large[1:] for row in rows.tolist())
        stray = (
            calls.aside & (owners == keys[0]) & ~np.isin(np.arange(len(owners)), list(self.adopted))
        )
        if (owners == keys[0]).sum() - stray.sum() >= tuning.tested_plane(self.dimension):
            owners[stray] = -1
        return {int(key): np.flatnonzero(owners == key) for key in keys}, small
