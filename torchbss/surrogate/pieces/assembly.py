"""From groups of calls to components: a process for each piece, a classifier for each switch."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Component
from torchbss.surrogate.fitting.classifier import Classifier
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.pieces import rules
from torchbss.surrogate.pieces.bounded import with_bounds
from torchbss.surrogate.pieces.piece import Calls, Piece
from torchbss.surrogate.pieces.rules import Rule

_ALIKE = 1e-3  # of the values' spread: where two pieces cross, a call may belong to either


@dataclass(frozen=True)
class Model:
    """One output's part of a `Belief`. The fields after the first two are those of its `Output`."""

    components: list[Component]
    cuts: list[set[int]]
    found: str = ""
    members: tuple[np.ndarray, ...] = ()
    unexplained: tuple[np.ndarray, ...] = ()
    step: float = 0.0


class Assembly:
    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.options, self.dimension = options, dimension
        self.pieces: dict[int, Piece] = {}  # by label, as are the switches
        self.switches: dict[int, Classifier] = {}

    def _moments(self, part: Component, z: np.ndarray) -> np.ndarray:
        return torch.stack(part.posterior.moments(torch.from_numpy(z))).numpy()

    def _compared(self, part: Component, calls: Calls) -> np.ndarray:
        """At every call: the prediction less the value, in deviations; and the prediction."""
        assert part.warp is not None
        mean, variance = self._moments(part, calls.z)
        sd = part.inflation * np.sqrt(variance + part.posterior.noise) + 1e-5
        return np.stack([(mean - part.warp(calls.values)) / sd, part.warp.inverse(mean)])

    def _switch(self, key: int, z: np.ndarray, inside: np.ndarray) -> tuple[Component, str]:
        switch = self.switches.setdefault(key, Classifier(self.options, self.dimension))
        part, space = replace(switch.update(z, inside), seam=True), self.options.inputs
        if switch.axis is None or space is None or switch.axis >= len(space.marginals):
            return part, "a jump"
        x = space.to_user(torch.from_numpy(z))[:, (column := space.columns[switch.axis])]
        low, high = sorted([x[inside], x[~inside]], key=np.min)
        place = (low.max() + high.min()) / 2
        return part, f"a jump near {space.names[column]} = {place:.3g}"

    def _joined(
        self,
        unbounded: list[Component],
        labels: np.ndarray,
        excess: np.ndarray,
        fits: np.ndarray,
        calls: Calls,
    ) -> tuple[list[Rule], list[Component], np.ndarray]:
        """Each piece's rule, and its process given the bounds that the rule implies. The `excess`
        comes back infinite at the safe calls below which those could not hold it.
        """
        used, failed = labels >= 0, calls.values > calls.threshold
        failures = failed & (labels == np.arange(len(unbounded))[:, None])
        located = (failures & calls.near).any(1)
        # A piece that has failed only far out may come nearer, so it keeps all of its doubt.
        thin = located | ~failures.any(1)
        decisive = (fits > calls.threshold) & ~failed
        vague = np.zeros_like(decisive)
        for _ in range(2):
            found = rules.infer(excess[:, used], labels[used], decisive[:, used], vague[:, used])
            sides = np.array([rules.sides(found, j)[labels] * used for j in range(len(found))])
            parts = [_bounded(*each, calls) for each in zip(unbounded, sides, thin, strict=True)]
            mean, variance = np.stack([self._moments(part, calls.z) for part in parts], axis=1)
            # A piece that its bounds cannot hold below the safe calls needs a switch there.
            unheld = decisive & (sides < 0) & (mean > tuning.SURE * np.sqrt(variance))
            # So does one that stays in doubt at many of them, with no failure near to explain it.
            sd = np.sqrt(variance) * [[part.inflation] for part in parts]
            vague = (sides < 0) & ~failed & (mean > -tuning.THINNED[0] * sd)
            vague[located | (vague.sum(1) <= tuning.tested_plane(self.dimension))] = False
            if not (unheld | vague).any():
                break
            excess = np.where(unheld, np.inf, excess)
        return found, parts, excess

    def update(self, calls: Calls, large: dict[int, np.ndarray], small: list[np.ndarray]) -> Model:
        """`large` has the rows of each piece that can be modelled, `small` those of the rest."""
        z, values, options, d = calls.z, calls.values, self.options, self.dimension
        self.pieces = {
            key: self.pieces.get(key) or Piece(options, d, d + tuning.EAGER) for key in large
        }
        parts = [self.pieces[key].update(rows, calls) for key, rows in large.items()]
        labels = np.full(len(z), -1)
        for piece, rows in enumerate(large.values()):
            labels[rows] = piece
        excess, fits = np.stack([self._compared(part, calls) for part in parts], axis=1)
        used, failed, near = labels >= 0, values > calls.threshold, calls.near
        found, parts, excess = self._joined(parts, labels, excess, fits, calls)
        cuts, jumps = [{piece, *rule.partners} for piece, rule in enumerate(found)], set()
        for piece, (key, rule) in enumerate(zip(large, found, strict=True)):
            if rule.rivals:
                rows = _either_side(piece, rule, labels, np.abs(fits - values) / values.std())
                switch, words = self._switch(key, z[rows], labels[rows] == piece)
                cuts[piece].add(len(parts))
                parts.append(switch)
                # Far out, a switch may only make up for a poor extrapolation.
                jumps |= {words} if (excess[piece] > tuning.SURPRISE)[rows & near].any() else set()
        cuts += rules.across_switches(found)
        # A probe that is a little safer than foreseen, where safety was foreseen, hides nothing.
        means = np.array([self._moments(part, z)[0] for part in parts])
        beaten = np.concatenate([excess, means[len(found) :]]) > 0
        harmless = ~near & _holds(cuts, beaten) & ~_holds(cuts, means > 0)
        levels = np.array([part.warp(values) for part in parts if part.warp])
        harmless &= (excess < tuning.LARGEST_ERROR).any(0) | (d > tuning.CHEAP_PIECE_INPUTS)
        # But two such calls show a piece so large that its switch may cross the boundary.
        harmless &= (~used & ~calls.aside).sum() < 2
        if d > tuning.CHEAP_PIECE_INPUTS:
            # A piece is then too dear to follow for a call that was foreseen: as a failure, within
            # the model's error, or to a slight share of its margin.
            slight = np.abs(levels - means[: len(found)]) < tuning.SLIGHT * np.abs(levels)
            harmless |= (slight | (np.abs(excess) < tuning.SURE)).any(0)
            harmless |= failed & _holds(cuts, means > 0)
        # A piece is followed where it matters: from a near call, unlike all pieces, and of those
        # from the nearest to failure.
        order = np.lexsort((-values, np.abs(excess).min(0) < tuning.LARGEST_ERROR, ~near))
        open_ = [order[np.isin(order, rows)] for rows in small if not harmless[rows].all()]
        count = len(large) + len(open_)
        words = "; ".join(
            [f"{count} smooth pieces"] * (count > 1) + sorted(jumps - {"a jump"} or jumps)
        )
        members = tuple(z[rows] for rows in large.values())
        return Model(parts, cuts, words, members, tuple(z[rows] for rows in open_))


def _bounded(part: Component, sides: np.ndarray, thin: bool, calls: Calls) -> Component:
    if not (known := sides != 0).any():
        return part
    return with_bounds(part, calls.z[known], calls.values[known], sides[known], calls.reach, thin)


def _holds(cuts: list[set[int]], states: np.ndarray) -> np.ndarray:
    return np.any([states[sorted(cut)].all(0) for cut in cuts], axis=0)


def _either_side(piece: int, rule: Rule, labels: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Which calls show on which side of a piece's switch they lie."""
    family = [piece, *rule.rivals]
    rows = np.isin(labels, family)
    clear = rows & ((misses[family] < _ALIKE).sum(0) < 2)
    return clear if len(set(labels[clear] == piece)) == 2 else rows
