"""Values that have a probability of their own. Each takes up a cell of normal scores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

ON_BOUND = 8.3  # a point exactly on a bound of the support: Φ(8.3) rounds to 1
SAME_VALUE = 1e-6  # relative: a value that has passed through a file or single precision
_SCANNED = np.linspace(-5, 5, 501)


def scores_of(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """From the masses on either side of a point, of which the smaller keeps its digits."""
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def edges_of(masses: np.ndarray) -> np.ndarray:
    """The scores between adjacent cells of these masses."""
    return scores_of(masses.cumsum()[:-1], masses[::-1].cumsum()[::-1][1:])


def mass_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of a cell, with its digits kept in either tail."""
    side = np.where(low > 0, -1, 1)
    return side * (special.ndtr(side * high) - special.ndtr(side * low))


def middle(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The median of a cell, which stands for all its scores."""
    below, above = ((special.ndtr(s * low) + special.ndtr(s * high)) / 2 for s in (1, -1))
    return scores_of(below, above)


@dataclass(frozen=True, eq=False)
class Atoms:
    values: np.ndarray  # (a,) rising
    low: np.ndarray  # (a,) the ends of their cells
    high: np.ndarray

    @cached_property
    def _middles(self) -> np.ndarray:
        return middle(self.low, self.high)

    def _find(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest atom, and whether the value is on it."""
        rows = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)
        return rows, np.isclose(x, self.values[rows], rtol=SAME_VALUE, atol=0)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return self.values[self._find(x)[0]]

    def value(self, z: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self.high, z).clip(max=len(self.values) - 1)
        return np.where(
            (self.low[rows] <= z) & (z <= self.high[rows]), self.values[rows], otherwise
        )

    def score(self, x: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        rows, on = self._find(x)
        return np.where(on, self._middles[rows], otherwise)

    def cell(self, x: np.ndarray, otherwise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, on = self._find(x)
        return np.where(on, self.low[rows], otherwise), np.where(on, self.high[rows], otherwise)


def flat_stretches(quantile: Callable[[np.ndarray], np.ndarray]) -> Atoms | None:
    """The atoms of a law that does not declare them, from its values at normal scores."""
    x = quantile(_SCANNED)
    values, first = np.unique(x[:-1][np.diff(x) == 0], return_index=True)
    if not len(values):
        return None
    ends = []
    for sign in (-1, 1):
        inside, outside = _SCANNED[:-1][np.diff(x) == 0][first], np.full(len(values), sign * 7.5)
        endless = quantile(outside) == values
        for _ in range(50):
            half = (inside + outside) / 2
            on = quantile(half) == values
            inside, outside = np.where(on, half, inside), np.where(on, outside, half)
        ends.append(np.where(endless, sign * np.inf, inside))
    return Atoms(values, *ends)
