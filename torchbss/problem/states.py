"""The states of the inputs: the atoms of their laws, and the parts of their mixtures.

An input's states lie on and between its `borders`: state 2i + 1 is the border i itself, and state
2i has the values just below it. Many of them have no probability.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special

from torchbss.problem.marginals.atoms import ON_BOUND, mass_between, scores_of
from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.mixtures import score_below
from torchbss.problem.space import Space

Combination = tuple[tuple[int, int], ...]  # columns in rising order, each with one of its states

_WIDE = 2.5  # on the draws in which a conditional law's atoms are looked for
_MOST_FOUND = 300  # atoms; with more, they move with the law's parameters
_DRAWS, _WORK = 256, 2**24  # for a probability under dependence; and the coordinates spent on all


def _between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """0 where a conditional law has invalid parameters."""
    return np.nan_to_num(mass_between(low, high)).clip(0)


@dataclass(frozen=True, eq=False)
class States:
    space: Space

    @cached_property
    def _draws(self) -> np.ndarray:
        return np.random.default_rng(0).normal(size=(_DRAWS, self.space.dimension))

    def _values(self, z: np.ndarray) -> np.ndarray:
        scores = self.space.correlate(torch.from_numpy(z))
        return self.space.values(scores, strict=False, whole=False).numpy()

    def _borders(self, column: int) -> np.ndarray:
        law = self.space.marginals[column]
        if not isinstance(law, Conditional):
            atoms = np.zeros(0) if law.atoms is None else law.atoms.values
            between = law.borders if isinstance(law, Marginal) else ()
            return np.union1d(atoms, between) if between else atoms
        if column not in self.space.stepped:
            return np.zeros(0)
        x = np.concatenate([self.space.typical, self._values(_WIDE * self._draws)])
        found = np.unique(x[np.less(*law.cell(x[:, column], x)), column])
        return found if len(found) <= _MOST_FOUND else found[:0]

    @cached_property
    def borders(self) -> dict[int, np.ndarray]:
        """By column, for the inputs that have states."""
        return {j: own for j in self.space.marginals if len(own := self._borders(j))}

    def _ends(self, column: int, states: np.ndarray, x: np.ndarray) -> np.ndarray:
        """`(2, n)`: the scores between which each state lies, given the earlier inputs in `x`."""
        law, borders, ends = self.space.marginals[column], self.borders[column], []
        for index in states - 1, states:
            at = borders[(index // 2).clip(0, len(borders) - 1)]
            if isinstance(law, Conditional):
                without, within = law.edges(at, x)
            else:
                without, within = (score_below(law, at, end) for end in (0, 1))
            outside = [index < 0, index == 2 * len(borders), index % 2 == 1]
            ends.append(np.select(outside, [-np.inf, np.inf, within], without))
        return np.array(ends)

    @cached_property
    def masses(self) -> dict[int, np.ndarray]:
        """By column: the probability of each state."""

        def own(column: int, count: int) -> np.ndarray:
            varies = isinstance(self.space.marginals[column], Conditional)
            x = self._values(self._draws) if varies else np.zeros((1, 0))
            ends = self._ends(column, np.arange(count).repeat(len(x)), np.tile(x, (count, 1)))
            return _between(*ends).reshape(count, -1).mean(1)

        return {column: own(column, 2 * len(at) + 1) for column, at in self.borders.items()}

    def of(self, z: np.ndarray) -> dict[int, np.ndarray]:
        """By column: the state `(n,)` of each point."""
        x = self._values(z)
        return {
            j: at.searchsorted(x[:, j]) + at.searchsorted(x[:, j], "right")
            for j, at in self.borders.items()
        }

    @cached_property
    def _joined(self) -> bool:
        return self.space.mixing is not None or self.space.copula is not None

    @cached_property
    def _conditional(self) -> bool:
        return any(isinstance(self.space.marginals[j], Conditional) for j in self.borders)

    def _coordinate(self, z: np.ndarray, index: int, scores: np.ndarray) -> np.ndarray:
        """That which gives one input these `scores`, with the earlier coordinates as in `z`."""
        if not self._joined:
            return scores
        every = self.space.correlate(torch.from_numpy(z)).clone()
        every[:, index] = torch.from_numpy(scores.clip(-ON_BOUND, ON_BOUND))
        own = self.space.decorrelate(every)[:, index].numpy()
        return np.where(np.isinf(scores), scores, own)

    def placed(
        self, z: np.ndarray, combinations: Sequence[Combination]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points `(c, m, d)`, each row moved into its combination; and weights `(c, m)`.

        Each coordinate keeps its quantile, within the range that gives the state. So normal points
        become weighted draws of the combination (Geweke, Hajivassiliou and Keane).
        """
        (_, m, d), columns = z.shape, list(self.space.marginals)
        points, weights = z.reshape(-1, d).copy(), np.ones(len(z) * m)
        held = [dict(own) for own in combinations]
        for column in sorted(set[int]().union(*held)):
            states, index = (
                np.repeat([own.get(column, -1) for own in held], m),
                columns.index(column),
            )
            own = points[rows := states >= 0]
            ends = self._ends(column, states[rows], self._values(own) if self._conditional else own)
            low, high = (self._coordinate(own, index, end) for end in ends)
            shares = special.ndtr([-own[:, index], own[:, index]])
            sides = ((shares * special.ndtr([s * low, s * high])).sum(0) for s in (1, -1))
            points[rows, index] = np.nan_to_num(scores_of(*sides)).clip(-ON_BOUND, ON_BOUND)
            weights[rows] *= _between(low, high)
        return points.reshape(z.shape), weights.reshape(-1, m)

    def left_out(self, z: np.ndarray) -> float:
        """The probability of the combinations of all inputs' states that none of the points has."""
        labels = np.unique(np.stack([*self.of(z).values()], 1), axis=0).tolist()
        met = [tuple(zip(self.borders, row, strict=True)) for row in labels]
        count = max(1, _WORK // (len(met) * z.shape[1] * len(self.borders)))
        draws = self._draws[: count if self._joined or self._conditional else 1]
        return max(0.0, 1 - self.placed(np.tile(draws, (len(met), 1, 1)), met)[1].mean(1).sum())


def _likeliest_pairs(singles: dict[Combination, float], count: int) -> dict[Combination, float]:
    common = sorted(sorted(singles, key=singles.__getitem__)[-2 * count :])
    pairs = {
        a + b: singles[a] * singles[b]
        for a, b in itertools.combinations(common, 2)
        if a[0][0] != b[0][0]
    }
    return dict(sorted(pairs.items(), key=lambda pair: -pair[1])[:count])


def combinations(states: States, smallest: float, most: int) -> list[Combination]:
    """Those of at least the `smallest` probability, the likeliest first: each input's states, and
    every combination of them; or, if those are over `most`, as many pairs as there are states.

    An input with over `most` states is left out. The inputs count as independent here.
    """
    inputs: list[dict[Combination, float]] = [
        {((column, state),): masses[state] for state in likely.tolist()}
        for column, masses in states.masses.items()
        if len(likely := np.flatnonzero(masses >= smallest)) <= most
    ]
    singles = {key: mass for own in inputs for key, mass in own.items()}
    joint: dict[Combination, float] = {(): 1.0}
    for own in inputs:
        joint = {a + b: mass for a in joint for b in own if (mass := joint[a] * own[b]) >= smallest}
        if len(joint) > most:
            joint = _likeliest_pairs(singles, min(len(singles), most))
            break
    both = {key: mass for key, mass in (joint | singles).items() if key and mass >= smallest}
    return sorted(both, key=lambda key: -both[key])
