"""The joint law of the inputs, as a map between users' units and standard normal space.

Independent normal coordinates z pass through the copula to scores, and each score through its
input's law to a value.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchbss.problem.dependence.copulas import Copula
from torchbss.problem.marginals.atoms import ON_BOUND
from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.discrete import Discrete

SAME_CONSTANT = 1e-3  # the relative gap within which a value is a constant, rounded
_DESCRIBED = 100  # inputs that a message lists

Law = Marginal | Discrete | Conditional


@dataclass(frozen=True, eq=False)
class Space:
    """Users' points x have a column per input; points z have one per input that is not constant."""

    names: tuple[str, ...]
    named: bool
    constants: dict[int, float]
    marginals: dict[int, Law]
    mixing: np.ndarray | None  # the Cholesky factor of a Gaussian copula's correlation
    copula: Copula | None = None  # any other
    limits: dict[int, tuple[float, float]] = field(default_factory=dict)  # on scores; by column

    @property
    def dimension(self) -> int:
        return len(self.marginals)

    @property
    def random_names(self) -> list[str]:
        return [self.names[column] for column in self.marginals]

    @cached_property
    def _blocks(self) -> list[tuple[Law, slice, slice]]:
        """Neighbouring inputs that have one law, with their columns in x and in z."""

        def block(place: tuple[int, int]) -> tuple[int, int, tuple[float, float] | None]:
            index, column = place
            return id(self.marginals[column]), column - index, self.limits.get(column)

        blocks = []
        for _, places in itertools.groupby(enumerate(self.marginals), block):
            (index, column), *others = places
            columns, indices = (slice(first, first + 1 + len(others)) for first in (column, index))
            blocks.append((self.marginals[column], columns, indices))
        return blocks

    @cached_property
    def typical(self) -> np.ndarray:
        """Evenly spread draws of x."""
        cube = stats.qmc.Sobol(self.dimension, seed=0).random(1024)
        return self.to_user(torch.from_numpy(special.ndtri(cube.clip(1e-9))))

    @cached_property
    def stepped(self) -> list[int]:
        """The columns whose laws have atoms."""

        def has_atoms(column: int, law: Law) -> bool:
            if isinstance(law, Conditional):
                return bool(np.less(*law.cell(self.typical[:, column], self.typical)).any())
            return law.atoms is not None

        return [column for column, law in self.marginals.items() if has_atoms(column, law)]

    @property
    def counts(self) -> list[str]:
        """The random inputs that take whole numbers only."""

        def values(column: int) -> np.ndarray:
            law = self.marginals[column]
            if isinstance(law, Conditional):
                return self.typical[:, column]
            return law.atoms.values if isinstance(law, Discrete) else np.array([np.nan])

        return [self.names[j] for j in self.stepped if (values(j) % 1 == 0).all()]

    @property
    def plain(self) -> bool:
        """Whether each input is a smooth function of its score, under a Gaussian copula."""
        laws = self.marginals.values()
        return self.copula is None and all(isinstance(m, Marginal) and not m.atoms for m in laws)

    @cached_property
    def spreads(self) -> np.ndarray:
        """Half the width of each input's central 68%, or the like; 0 for a constant."""
        spreads = np.zeros(len(self.names))
        ends = torch.tensor([-1.0, 1.0], dtype=torch.float64, device="cpu")
        for law, columns, _ in self._blocks:
            if isinstance(law, Conditional):
                spreads[columns] = np.ptp(np.quantile(self.typical[:, columns], [0.16, 0.84])) / 2
            else:
                spreads[columns] = law.from_normal(ends).diff().item() / 2
            if not spreads[columns].any():  # it mostly sits on one atom
                far = self.to_user(7 * ends.unsqueeze(1).expand(2, self.dimension))
                spreads[columns] = np.ptp(np.vstack([far, self.typical])[:, columns], axis=0) / 14
        return spreads

    def reach(self, column: int) -> tuple[float, float]:
        """The scores between which an input's law is known."""
        law, far = self.marginals[column], np.inf if self.copula is None else self.copula.reach
        own = (-np.inf, np.inf) if isinstance(law, Conditional) else law.reach
        low, high = self.limits.get(column, own)
        return max(low, own[0], -far), min(high, own[1], far)

    def quick(self) -> "Space":
        """Right to about 1e-5, and cheap enough for every particle."""
        quick = {id(law): law.quick() for law, _, _ in self._blocks}
        laws = {column: quick[id(law)] for column, law in self.marginals.items()}
        return replace(self, marginals=laws, copula=self.copula and self.copula.quick())

    def correlate(self, z: Tensor) -> Tensor:
        if self.copula is not None:
            return z.new_tensor(self.copula.correlate(z.cpu().numpy()))
        return z if self.mixing is None else z @ torch.as_tensor(self.mixing.T, device=z.device)

    def decorrelate(self, scores: Tensor) -> Tensor:
        if self.copula is not None:
            return scores.new_tensor(self.copula.decorrelate(scores.cpu().numpy()))
        if self.mixing is None:
            return scores
        return scores @ torch.as_tensor(np.linalg.inv(self.mixing).T, device=scores.device)

    def values(self, scores: Tensor, strict: bool = True) -> Tensor:
        """Unless `strict`, a conditional law with invalid parameters gives NaN."""
        x = scores.new_empty(len(scores), len(self.names))
        for column, value in self.constants.items():
            x.select(1, column).fill_(value)
        for law, columns, indices in self._blocks:
            score, column = scores[:, indices].flatten(), columns.start
            score = score.clamp(*self.limits[column]) if column in self.limits else score
            if not isinstance(law, Conditional):
                (own := x[:, columns]).copy_(law.from_normal(score).view_as(own))
                continue
            given = x.cpu().numpy()
            values = law.values(score.cpu().numpy(), given)
            if strict and np.isnan(values).any():
                values = self._nearer(scores, np.isnan(values), law, column, values, given)
            x.select(1, column).copy_(torch.from_numpy(values))
        return x

    def _nearer(
        self,
        scores: Tensor,
        invalid: np.ndarray,
        law: Conditional,
        column: int,
        values: np.ndarray,
        given: np.ndarray,
    ) -> np.ndarray:
        """Several parents, each within its limits, may together be farther out than any event."""
        far = scores.cpu()[invalid]
        radii = far.norm(dim=1, keepdim=True)
        values[invalid] = self.values(far * (7 / radii).clamp_max(1), strict=False)[:, column]
        if np.isnan(values).any():
            point = given[np.isnan(values)][0]
            where = ", ".join(f"{name} = {point[j]:.6g}" for name, j in law.parents.items())
            raise ValueError(
                f"the law of {law.name!r} has invalid parameters, such as a negative scale, at "
                f"{where}. A rare event goes that far: keep them valid there"
            )
        return values

    def from_normal(self, z: Tensor) -> Tensor:
        return self.values(self.correlate(z))

    def to_user(self, z: Tensor) -> np.ndarray:
        return self.from_normal(z).cpu().numpy()

    def _score(self, column: int, x: np.ndarray) -> np.ndarray:
        law = self.marginals[column]
        if isinstance(law, Conditional):
            return law.scores(x[:, column], x) if len(x) else x[:, column]
        return law.to_normal(x[:, column])

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Each random input on the standard normal scale, still correlated."""
        scores = np.empty((len(x), self.dimension))
        for law, columns, indices in self._blocks:
            if isinstance(law, Conditional):
                scores[:, indices.start] = self._score(columns.start, x)
            else:
                scores[:, indices] = law.to_normal(x[:, columns].ravel()).reshape(
                    x[:, columns].shape
                )
        return scores

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Rows that these laws cannot produce come out as NaN."""
        z = self.decorrelate(torch.from_numpy(self.scores(x))).numpy()
        for column, value in self.constants.items():
            z[~np.isclose(x[:, column], value, rtol=SAME_CONSTANT, atol=0)] = np.nan
        return z

    def nearest_possible(self, x: np.ndarray) -> np.ndarray:
        """Each value moved into the support of its law, unless that is conditional."""
        x = x.copy()
        for column, law in self.marginals.items():
            if isinstance(law, Discrete):
                x[:, column] = law.atoms.nearest(x[:, column])
            elif isinstance(law, Marginal):
                x[:, column] = x[:, column].clip(*law.support)
        return x

    def snapped_scores(self, z: Tensor) -> Tensor:
        """The scores, with each one that falls on an atom moved to the middle of its cell."""
        scores = self.correlate(z)
        if not self.stepped or not len(z):
            return scores
        x, scores = self.values(scores).cpu().numpy(), scores.clone()
        for index, column in enumerate(self.marginals):
            if column in self.stepped:
                own = scores.new_tensor(self._score(column, x))
                scores[:, index] = own.where(own.isfinite(), scores[:, index])
        return scores

    def snapped(self, z: Tensor) -> Tensor:
        """One point z for all those that give the same x."""
        return self.decorrelate(self.snapped_scores(z)) if self.stepped else z

    def depths(self, directions: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`(a, n)`: the greatest product of each direction with any point that gives the same x."""
        depths = directions @ z.T
        if not self.stepped or not len(z):
            return depths
        scores = self.correlate(torch.from_numpy(z))
        x = self.values(scores).numpy()
        slopes = directions if self.mixing is None else directions @ np.linalg.inv(self.mixing)
        for index, (column, law) in enumerate(self.marginals.items()):
            if column in self.stepped:
                own = x[:, column]
                cell = law.cell(own, x) if isinstance(law, Conditional) else law.cell(own)
                room = np.nan_to_num(np.clip(cell, -ON_BOUND, ON_BOUND) - scores[:, index].numpy())
                depths += (slopes[:, index, None] * room[:, None]).max(0).clip(0)
        return depths

    def describe(self, point: Any) -> str:
        parts = [f"{n}={float(v)!r}" for n, v in zip(self.names, point, strict=True)]
        rest = len(parts) - _DESCRIBED
        return ", ".join(parts[:_DESCRIBED]) + f" and {rest:,} more inputs" * (rest > 0)
