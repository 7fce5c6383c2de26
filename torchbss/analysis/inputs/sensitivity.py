"""What changing the inputs' laws would do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch

from torchbss.analysis.findings import Findings
from torchbss.criteria.cloud import thin
from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.problem import laws
from torchbss.problem.blocks.layout import columns_in
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.reading import as_marginal
from torchbss.problem.space import Space
from torchbss.records import Sensitivity

_BLUR = 0.15  # of the boundary, over the typical depth of a failure: a bias near 0.5%
_BOUNDARY_POINTS = 4000
_STEP = 1e-3  # in standard deviations of the input
_TRIED = 0.05  # a step that is large enough to show whether a field can follow it
_FAMILIES = {"lognorm": laws.lognormal, "weibull_min": laws.weibull}


def _moments(law: Marginal) -> tuple[float, float]:
    for name in ("std", "standard_deviation"):
        if hasattr(law.law, name):
            return float(law.law.mean()), float(getattr(law.law, name)())
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    x, weights = law.from_normal(torch.from_numpy(nodes)).numpy(), weights / weights.sum()
    return weights @ x, math.sqrt(weights @ (x - weights @ x) ** 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Moved(Marginal):
    """`old` with its mean and its deviation changed, but held within its support."""

    old: Marginal
    shift: float  # in standard deviations
    stretch: float

    def from_normal(self, z: torch.Tensor) -> torch.Tensor:
        old, (mean, sd) = self.old, _moments(self.old)
        if old.family in _FAMILIES and old.loc == 0:
            new = _FAMILIES[old.family](mean + self.shift * sd, sd * (1 + self.stretch))
            return as_marginal("", new).from_normal(z)
        x = mean + self.shift * sd + (old.from_normal(z) - mean) * (1 + self.stretch)
        return x.clamp(*old.support)


def _chosen(space: Space, inputs: Sequence[str] | None) -> dict[str, range]:
    """The columns of each."""
    chosen, every = {}, dict.fromkeys(space.owners[column] for column in space.laws)
    for name in every if inputs is None else np.ravel(inputs).tolist():
        whole = name in every and name in space.blocks
        own = chosen[name] = columns_in(
            space.blocks[name] if whole else space.outline.random_column(name)
        )
        if not isinstance(law := space.laws[own[0]], Marginal) or law.atoms is not None:
            kind = "discrete, or has an atom" if own[0] in space.stepped else "conditional"
            raise ValueError(
                f"the law of {name!r} is {kind}, so it has no mean and deviation to move freely: "
                "name the other inputs, as in sensitivities([...]), and try other laws with under"
            )
        if not whole and space.owners[own[0]] in space.fields:
            raise ValueError(f"{name!r} is one value of a field, which moves only as a whole")
    return chosen


def _can_move(space: Space, name: str, shift: float, stretch: float) -> bool:
    """A field that is cut or measured cannot take the values of another law."""
    if (field := space.fields.get(name)) is None:
        return True
    law = field.law
    new = _Moved(law.law, law.support, old=law, shift=_TRIED * shift, stretch=_TRIED * stretch)
    return field.holds(replace(field, law=new))


def sensitivities(findings: Findings, inputs: Sequence[str] | None) -> dict[str, Sensitivity]:
    """Moves the points, not their weights, so that it also holds where a law's support ends."""
    belief, space = findings.surrogate("sensitivities"), findings.space
    chosen = _chosen(space, inputs)
    if not len(findings.failures):
        raise ValueError("sensitivities needs failures, and this run found none")
    generator, size = torch.Generator().manual_seed(0), 16 * POOL_SIZE
    cloud = Sampler(belief, size, generator).draw(belief)
    depths = belief(torch.from_numpy(findings.failures.copy())).mean.abs()
    blur = _BLUR * depths.quantile(0.5, dim=0).minimum(2 * depths.amin(1).median())

    def chance(z: torch.Tensor, level: float = 0.0) -> torch.Tensor:
        prediction = belief(z)
        blurred = replace(prediction, sd=torch.hypot(prediction.sd, blur))
        return blurred.shifted(level * blur).log_likelihood().exp()

    weights = cloud.log_weights.exp()
    on_boundary = weights * (chance(cloud.points, 0.1) - chance(cloud.points, -0.1)).abs()
    rows, factors = thin(on_boundary, _BOUNDARY_POINTS, generator)
    scores, weights = space.correlate(cloud.points[rows]), weights[rows] * factors
    weights *= findings.probability / (cloud.log_weights.exp() @ chance(cloud.points))

    def moved(name: str, law: Marginal, shift: float, stretch: float) -> torch.Tensor:
        """Where the points go, on the old normal scale."""
        new = _Moved(law.law, law.support, old=law, shift=shift, stretch=stretch)
        if (field := space.fields.get(name)) is not None:
            other = replace(space, fields=space.fields | {name: replace(field, law=new)})
        else:
            other = replace(space, marginals=space.marginals | dict.fromkeys(chosen[name], new))
        if field is not None or not space.plain:  # other inputs may follow it
            z = torch.from_numpy(space.to_normal(other.values(scores).numpy()))
            return z.where(z.isfinite(), cloud.points[rows])
        own, first = scores.clone(), space.columns.index(chosen[name][0])
        part = own[:, first : first + len(chosen[name])]
        back = law.to_normal(new.from_normal(part.flatten()).numpy())
        part.copy_(torch.from_numpy(back).view_as(part))
        return space.decorrelate(own)

    def derivative(name: str, shift: float, stretch: float) -> float:
        law = cast(Marginal, space.laws[chosen[name][0]])
        if not np.isfinite(_moments(law)).all() or not _can_move(space, name, shift, stretch):
            return math.nan
        low, high = (
            (weights @ chance(moved(name, law, side * shift, side * stretch))).item()
            for side in (-_STEP, _STEP)
        )
        return (high - low) / (2 * _STEP * _moments(law)[1])

    return {name: Sensitivity(derivative(name, 1, 0), derivative(name, 0, 1)) for name in chosen}
