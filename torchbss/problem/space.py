"""The joint law of the inputs, as a map between users' units and standard normal space.

Independent normal coordinates z pass through the copula to scores, and each score through its
input's law to a value. A field's coordinates are the scores of its modes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchbss.problem.dependence.copulas import Copula
from torchbss.problem.indexing import Indexing, Law
from torchbss.problem.marginals.atoms import ON_BOUND
from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.discrete import Discrete

SAME_CONSTANT = 1e-3  # the relative gap within which a value is a constant, rounded


def _mixed(z: Tensor, matrix: np.ndarray) -> Tensor:
    """The first coordinates times the `matrix`, and the others as they are."""
    mixed = z[..., : len(matrix)] @ torch.as_tensor(matrix, device=z.device)
    return mixed if len(matrix) == z.shape[-1] else torch.cat([mixed, z[..., len(matrix) :]], -1)


@dataclass(frozen=True, eq=False)
class Space(Indexing):
    mixing: np.ndarray | None  # the Cholesky factor of the first coordinates' Gaussian copula
    copula: Copula | None = None  # any other, for all of them

    @property
    def evenly(self) -> Tensor:
        """Evenly spread draws of z."""
        cube = stats.qmc.Sobol(self.dimension, seed=0).random(1024)
        return torch.from_numpy(special.ndtri(cube.clip(1e-9)))

    @cached_property
    def typical(self) -> np.ndarray:
        return self.to_user(self.evenly)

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
        whole = [(own.law, self.blocks[name], None) for name, own in self.fields.items()]
        for law, columns, _ in (*self._runs, *whole):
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
        law, far = self.laws[column], np.inf if self.copula is None else self.copula.reach
        own = (-np.inf, np.inf) if isinstance(law, Conditional) else law.reach
        low, high = self.limits.get(column, own)
        return max(low, own[0], -far), min(high, own[1], far)

    def quick(self) -> "Space":
        """Right to about 1e-5, and cheap enough for every particle."""
        quick = {id(law): law.quick() for law, _, _ in self._runs}
        laws = {column: quick[id(law)] for column, law in self.marginals.items()}
        return replace(self, marginals=laws, copula=self.copula and self.copula.quick())

    def correlate(self, z: Tensor) -> Tensor:
        if self.copula is not None:
            return z.new_tensor(self.copula.correlate(z.cpu().numpy()))
        return z if self.mixing is None else _mixed(z, self.mixing.T)

    def decorrelate(self, scores: Tensor) -> Tensor:
        if self.copula is not None:
            return scores.new_tensor(self.copula.decorrelate(scores.cpu().numpy()))
        return scores if self.mixing is None else _mixed(scores, np.linalg.inv(self.mixing).T)

    def on_scores(self, slopes: np.ndarray) -> np.ndarray:
        """From slopes in z to those in the scores of a Gaussian copula."""
        if self.mixing is None:
            return slopes
        return _mixed(torch.from_numpy(slopes), np.linalg.inv(self.mixing)).numpy()

    @cached_property
    def _parents(self) -> set[str]:
        laws = (law for law in self.marginals.values() if isinstance(law, Conditional))
        return {name for law in laws for name in law.parents}

    def values(self, scores: Tensor, strict: bool = True, whole: bool = True) -> Tensor:
        """Unless `strict`, a conditional law with invalid parameters gives NaN. Unless `whole`,
        the columns of a field are left unset, if no law depends on them.
        """
        x = scores.new_empty(len(scores), len(self.names))
        for name in self.fields if whole else self.fields.keys() & self._parents:
            x[:, self.blocks[name]] = self.fields[name].values(scores[:, self.modes[name]])
        for column, value in self.constants.items():
            x.select(1, column).fill_(value)
        for law, columns, indices in self._runs:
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
            where = ", ".join(f"{name} = {point[j].mean():.6g}" for name, j in law.parents.items())
            raise ValueError(
                f"the law of {law.name!r} has invalid parameters, such as a negative scale, at "
                f"{where}. A rare event goes that far: keep them valid there"
            )
        return values

    def natural(self, scores: Tensor) -> Tensor:
        """For each coordinate, its input's value; for a mode, the score itself."""
        own = self.values(scores, whole=False)[:, list(self.marginals)]
        return torch.cat([own, scores[:, len(self.marginals) :]], 1)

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
        """Each coordinate on the standard normal scale, still correlated."""
        scores = np.empty((len(x), self.dimension))
        for name, own in self.fields.items():
            scores[:, self.modes[name]] = own.modes(x[:, self.blocks[name]])
        for law, columns, indices in self._runs:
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
        for column, law in self.laws.items():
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
        x, scores = self.values(scores, whole=False).cpu().numpy(), scores.clone()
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
        x, slopes = self.values(scores, whole=False).numpy(), self.on_scores(directions)
        for index, (column, law) in enumerate(self.marginals.items()):
            if column in self.stepped:
                own = x[:, column]
                cell = law.cell(own, x) if isinstance(law, Conditional) else law.cell(own)
                room = np.nan_to_num(np.clip(cell, -ON_BOUND, ON_BOUND) - scores[:, index].numpy())
                depths += (slopes[:, index, None] * room[:, None]).max(0).clip(0)
        return depths
