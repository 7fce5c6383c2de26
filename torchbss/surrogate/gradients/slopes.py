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

    def projection(self) -> Projected | None:
        """None if the inputs are few enough for a row along each."""
        if np.count_nonzero(~self.unknown) <= tuning.GRADIENT_INPUTS or not len(self.calls):
            return None
        slopes = np.where(self.unknown, 0.0, self.values[self.calls])
        slopes /= np.abs(slopes).max(1, keepdims=True)
        base = self.options.spaces["normal"]
        return projected(self.z[self.calls], slopes, np.flatnonzero(self.unknown), base)

    def tangents(self, projection: Projected | None) -> Tangents | None:
        """Of the latest calls, which lie nearest to the limit state."""
        if not len(self.calls):
            return None
        count = projection.dimension if projection else np.count_nonzero(~self.unknown)
        calls = self.calls[-max(1, tuning.MOST_TANGENTS // count) :]
        if projection is not None:
            directions = projection.directions(self.z[calls])
        else:
            axes = np.equal.outer(np.flatnonzero(~self.unknown), range(len(self.unknown)))
            directions = np.broadcast_to(axes * 1.0, (len(calls), *axes.shape))
        return Tangents.along(directions, calls, self.z, self.values)
