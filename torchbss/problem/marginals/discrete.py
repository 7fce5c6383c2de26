"""Laws with atoms alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchbss.problem.marginals.atoms import Atoms, edges_of
from torchbss.problem.marginals.continuous import method_of
from torchbss.problem.marginals.tails import FARTHEST

_NEGLIGIBLE = 1e-45  # the mass at which an endless law is cut off
_TOTAL = 1e-3  # how far the masses may sum from 1
_MOST_VALUES = 2**20  # on either side of the median


@dataclass(frozen=True, eq=False)
class Discrete:
    """It has the methods of a `Marginal`."""

    atoms: Atoms
    reach: tuple[float, float]
    support: tuple[float, float]
    words: str = ""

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
    if not abs((total := np.sum(masses) + sum(beyond)) - 1) < _TOTAL:
        raise ValueError(f"the probabilities of its values sum to {total:.6g}, not to 1")
    values, rows = np.unique(values, return_inverse=True)
    masses = np.bincount(rows.ravel(), masses)
    values, masses = values[masses > 0].astype(float), masses[masses > 0]
    masses[0] += beyond[0]
    masses[-1] += beyond[1]
    edges = edges_of(masses)
    low, high = np.minimum(-special.ndtri(beyond), FARTHEST).tolist()
    atoms = Atoms(values, np.append(-np.inf, edges), np.append(edges, np.inf))
    return Discrete(atoms, (-low, high), (values[0], values[-1]))


def is_discrete(law: Any) -> bool:
    kinds = {kind.__name__ for kind in type(law).__mro__}
    return "DiscreteDistribution" in kinds or isinstance(
        getattr(law, "dist", law), stats.rv_discrete
    )


def unshifted(law: Any) -> tuple[Any, Any]:
    """A SciPy law without its `loc`, and that. Its `pmf` is 0 unless k - loc is exactly whole."""
    if not hasattr(law, "dist"):
        return law, 0.0
    shapes, keywords = law.args[: law.dist.numargs], dict(law.kwds)
    shift = law.args[-1] if len(shapes) < len(law.args) else keywords.pop("loc", None)
    return (law, 0.0) if shift is None else (law.dist(*shapes, **keywords), shift)


def steps_needed(mass_at: Callable[[np.ndarray], np.ndarray], most: float) -> int:
    """How many steps along a lattice, up to `most`, until the masses are negligible."""
    count = 64
    while count < min(most, _MOST_VALUES):
        if mass_at(np.arange(count - 2, count + 1)).max() < _NEGLIGIBLE:
            break
        count *= 2
    return int(min(count, most))


def from_scipy(law: Any) -> Discrete:
    law, shift = unshifted(law)
    (low, high), median = map(float, law.support()), float(law.median())
    if not np.isfinite(median + shift):
        raise ValueError("it has invalid parameters")
    if hasattr(family := getattr(law, "dist", law), "xk"):
        return from_masses(family.xk + shift, family.pk)
    down = steps_needed(lambda k: law.pmf(median - k), median - low)
    up = steps_needed(lambda k: law.pmf(median + k), high - median)
    values = median + np.arange(-down, up + 1)
    below = max(float(law.cdf(values[0] - 1)), 0.0) if down >= _MOST_VALUES else 0.0
    above = max(float(method_of(law, "sf")(values[-1])), 0.0) if up >= _MOST_VALUES else 0.0
    if below + above > 1e-3:
        raise ValueError("it takes millions of values: give it a continuous law")
    return from_masses(values + shift, law.pmf(values), (below, above))
