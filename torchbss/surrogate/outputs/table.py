"""The calls as the values of each limit, and what those say without any model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchbss.surrogate import tuning
from torchbss.surrogate.component import Envelope


@dataclass(frozen=True, eq=False)
class Table:
    """Each of the m columns fails above its level."""

    z: np.ndarray  # (n, d)
    values: np.ndarray  # (n, m)
    levels: np.ndarray  # (m,)
    highest: np.ndarray  # (m,) over all the calls, with the probes that no fit sees
    one_unit: bool  # whether they share a threshold, so that their values can be compared
    probes: np.ndarray  # (n,) whether each call lies beyond the modes that matter

    @cached_property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.values).all(0)

    @cached_property
    def _first(self) -> np.ndarray:
        rows = tuning.early_calls(self.z.shape[1])
        return np.where(self.finite, self.values[:rows], 0.0)

    @cached_property
    def varied(self) -> np.ndarray:
        return self.finite & (self.values != self.values[0]).any(0)

    def near(self) -> np.ndarray:
        """`(m,)`: whether a column might reach its level, were its rise so far to go on.

        Each further rise may be larger than the last, by as much as the values are skewed.
        """
        low, middle, high = np.quantile(self._first, [0, 0.5, 1], axis=0)
        with np.errstate(all="ignore"):
            growth = np.nan_to_num((high - middle) / (middle - low), nan=1).clip(1, 1e3)
            rise = np.maximum(self.highest - middle, middle - low)
            reach = rise * sum(growth**step for step in range(1, tuning.RISES + 1))
            distances = (self.levels - self.highest) / reach
        reachable = self.finite & (distances < np.inf)
        nearest = distances[reachable].min(initial=np.inf)
        return ~self.finite | (reachable & (distances <= max(1.0, 2 * nearest)))

    def originals(self) -> np.ndarray:
        """`(m,)`: for each column, the first with the very same values and level."""
        weights = np.random.default_rng(0).uniform(1, 2, (len(self.z), 1))
        with np.errstate(all="ignore"):
            sums = (self.values * weights).sum(0) + 1j * self.levels
        _, firsts, kinds = np.unique(sums, return_index=True, return_inverse=True, equal_nan=False)
        same = (self.values == self.values[:, firsts[kinds]]).all(0)
        return np.where(same, firsts[kinds], np.arange(len(same)))

    def chains(self, numbers: np.ndarray) -> list[np.ndarray]:
        """These columns in groups, within which each is nearly the same as some other."""
        centred = self.values[:, numbers] - self.values[:, numbers].mean(0)
        centred /= np.abs(centred).max(0) + 1e-300
        centred /= np.linalg.norm(centred, axis=0) + 1e-300
        labels = connected_components(centred.T @ centred > tuning.ALIKE, directed=False)[1]
        return [numbers[labels == label] for label in dict.fromkeys(labels.tolist())]

    def envelope(self, numbers: np.ndarray) -> Envelope:
        if self.one_unit or len(numbers) == 1:
            return Envelope(numbers)
        spreads = self._first[:, numbers].std(0)
        spreads = np.where(spreads > 0, spreads, np.ptp(self.values[:, numbers], axis=0))
        scales = np.divide(spreads[0], spreads, np.ones_like(spreads), where=spreads > 0)
        return Envelope(numbers, scales, self.levels[numbers[0]] - scales * self.levels[numbers])


def with_copies(numbers: np.ndarray, originals: np.ndarray) -> np.ndarray:
    """These columns, and then those of which they are the `Table.originals`."""
    return np.append(numbers, np.setdiff1d(np.flatnonzero(np.isin(originals, numbers)), numbers))
