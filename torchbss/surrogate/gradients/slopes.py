"""The gradients of one output, and which of their parts a model takes in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchbss.surrogate import tuning
from torchbss.surrogate.gradients.projection import Projected, projected
from torchbss.surrogate.gradients.tangents import Tangents
from torchbss.surrogate.options import ModelOptions


@dataclass(frozen=True, eq=False)
class Slopes:
    z: np.ndarray  # (n, d) of all the calls
    values: np.ndarray  # (n, d) in standard normal space; NaN where unknown
    options: ModelOptions
    excess: np.ndarray  # (n,) the values less the threshold

    @cached_property
    def unknown(self) -> np.ndarray:
        """`(d,)`: the coordinates in which no call has a slope, and those of laws with atoms."""
        unknown = np.isnan(self.values).all(0)
        if (space := self.options.inputs) is not None:
            unknown |= np.isin(space.columns, space.stepped)
        return unknown

    @cached_property
    def calls(self) -> np.ndarray:
        """Those that have all the others."""
        own = self.values[:, ~self.unknown]
        return np.flatnonzero(np.isfinite(own).all(1) & own.any(1))

    @cached_property
    def _remoteness(self) -> np.ndarray:
        """For each of those, in standard deviations: from the limit state, and past the others."""
        radii = np.linalg.norm(self.z[self.calls], axis=1)
        slopes = np.linalg.norm(self.values[np.ix_(self.calls, ~self.unknown)], axis=1)
        return np.abs(self.excess[self.calls]) / slopes + (radii - np.median(radii) - 1).clip(0)

    def projection(self) -> Projected | None:
        """None if the inputs are few enough for a row along each."""
        if np.count_nonzero(~self.unknown) <= tuning.GRADIENT_INPUTS or not len(self.calls):
            return None
        slopes = np.where(self.unknown, 0.0, self.values[self.calls])
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
        weights = 1 / (1 + (self._remoteness / 3) ** 2)
        base = self.options.spaces["normal"]
        return projected(self.z[self.calls], slopes, weights, np.flatnonzero(self.unknown), base)

    def tangents(self, projection: Projected | None) -> Tangents | None:
        """Of the calls that lie nearest to where the probability is decided."""
        few = np.count_nonzero(~self.unknown) <= tuning.GRADIENT_INPUTS
        if not len(self.calls) or not (few or projection):
            return None
        count = projection.dimension if projection else np.count_nonzero(~self.unknown)
        most = max(1, tuning.MOST_TANGENTS // count)
        calls = self.calls[np.argsort(self._remoteness)[:most]]
        if projection is not None:
            directions = projection.directions(self.z[calls])
        else:
            axes = np.equal.outer(np.flatnonzero(~self.unknown), range(len(self.unknown)))
            directions = np.broadcast_to(axes * 1.0, (len(calls), *axes.shape))
        return Tangents.along(directions, calls, self.z, self.values)
