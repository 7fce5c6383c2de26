"""Laws with atoms alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchbss.problem.marginals.atoms import Atoms, scores_of
from torchbss.problem.marginals.tails import FARTHEST

_NEGLIGIBLE = 1e-45  # the mass at which an endless law is cut off
_MOST_VALUES = 2**20  # on either side of the median


@dataclass(frozen=True, eq=False)
class Discrete:
    """It has the methods of a `Marginal`."""

    atoms: Atoms
    reach: tuple[float, float]
    support: tuple[float, float]

    def from_normal(self, z: Tensor) -> Tensor:
        edges, values = (z.new_tensor(a) for a in (self.atoms.high[:-1], self.atoms.values))
        return values[torch.searchsorted(edges, z.contiguous())]

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        return self.atoms.score(x, np.nan)

    def cell(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.atoms.cell(x, np.full(np.shape(x), np.nan))

    def quick(self) -> "Discrete":
        return self


def from_masses(values: Any, masses: Any, beyond: tuple[float, float] = (0, 0)) -> Discrete:
    """`beyond` are the masses left out at either end, which go to the outermost values."""
    values, rows = np.unique(values, return_inverse=True)
    masses = np.bincount(rows.ravel(), masses)
    values, masses = values[masses > 0].astype(float), masses[masses > 0]
    masses[0] += beyond[0]
    masses[-1] += beyond[1]
    edges = scores_of(masses.cumsum()[:-1], masses[::-1].cumsum()[::-1][1:])
    low, high = np.minimum(-special.ndtri(beyond), FARTHEST).tolist()
    atoms = Atoms(values, np.append(-np.inf, edges), np.append(edges, np.inf))
    return Discrete(atoms, (-low, high), (values[0], values[-1]))


def from_scipy(name: str, law: Any) -> Discrete:
    family = getattr(law, "dist", law)
    (low, high), median = map(float, law.support()), float(law.median())
    if not np.isfinite(median):
        raise ValueError(f"input {name} has invalid parameters")
    if hasattr(family, "xk"):
        return from_masses(family.xk + (low - family.xk.min()), family.pk)
    above = law.sf if hasattr(law, "sf") else law.ccdf
    ends, beyond = [], []
    for sign, bound in (-1, low), (1, high):
        count = 64
        while count < min(abs(bound - median), _MOST_VALUES):
            if law.pmf(median + sign * np.arange(count - 2, count + 1)).max() < _NEGLIGIBLE:
                break
            count *= 2
        ends.append(median + sign * min(count, abs(bound - median)))
        rest = above(ends[-1]) if sign > 0 else law.cdf(ends[-1] - 1)
        beyond.append(max(float(rest), 0.0) if count >= _MOST_VALUES else 0.0)
    if sum(beyond) > 1e-3:
        raise ValueError(f"input {name} takes millions of values: give it a continuous law")
    values = np.arange(ends[0], ends[1] + 1)
    return from_masses(values, law.pmf(values), (beyond[0], beyond[1]))
