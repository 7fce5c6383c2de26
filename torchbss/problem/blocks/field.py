"""The law of a random field, as a map between its values and the scores of its modes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbss.problem.blocks.expansion import Expansion
from torchbss.problem.marginals.continuous import Marginal

_SAME = 1e-3  # in standard deviations: a smaller gap between two fields' values does not count


@dataclass(frozen=True, eq=False)
class Field:
    points: np.ndarray  # (m, k)
    law: Marginal  # at each point, before any measurement
    expansion: Expansion
    places: np.ndarray  # (p, k) of the measurements
    words: str = ""  # the field as the user stated it

    @property
    def rank(self) -> int:
        return len(self.expansion.sizes)

    def values(self, z: Tensor) -> Tensor:
        scores = self.expansion.scores(z)
        return self.law.from_normal(scores.flatten()).view_as(scores)

    def modes(self, values: np.ndarray) -> np.ndarray:
        """NaN for values that this field cannot take."""
        return self.expansion.modes(self.law.to_normal(values.ravel()).reshape(values.shape))

    def like(self, other: "Field") -> bool:
        """Whether the same scores give both the same values."""
        if self.rank != other.rank:
            return False
        z = _tried(self.rank, 2)
        return torch.allclose(self.values(z), other.values(z), rtol=1e-12, atol=0)

    def modes_of(self, other: "Field", z: Tensor) -> Tensor:
        """The scores that give this field the values that `other` has at `z`."""
        values = other.values(z).cpu().numpy()
        return z.new_tensor(self.modes(values.clip(*self.law.support)))

    def holds(self, other: "Field") -> bool:
        """Whether this field can take the values of `other`."""
        if self.like(other):
            return True
        values, (low, high) = other.values(z := _tried(other.rank, 8)), other.law.support
        gaps = (self.values(self.modes_of(other, z)) - values).abs()
        inside = self.law.support[0] <= low and high <= self.law.support[1]
        return inside and bool(gaps.max() <= _SAME * values.std(0).max())


def _tried(rank: int, count: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).normal(size=(count, rank)))
