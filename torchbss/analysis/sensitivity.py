"""Which inputs matter, and what changing their laws would do."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchbss.analysis.findings import Findings
from torchbss.criteria.cloud import thin
from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.problem import laws
from torchbss.problem.marginals.continuous import Marginal, as_marginal
from torchbss.records import Sensitivity

_BLUR = 0.15  # of the boundary, over the typical depth of a failure: a bias near 0.5%
_BOUNDARY_POINTS = 4000
_STEP = 1e-3  # in standard deviations of the input
_FAMILIES = {"lognorm": laws.lognormal, "weibull_min": laws.weibull}


def importances(findings: Findings, form_factors: np.ndarray | None) -> dict[str, float]:
    names = findings.space.random_names
    if not len(findings.failures):
        if form_factors is None:
            raise ValueError("importances needs failures, and this run found none")
        factors = dict(zip(findings.space.names, form_factors.tolist(), strict=True))
        return {name: factors[name] for name in names}
    # Given failure, a score's squared mean and its change of variance are both proportional to
    # the squared direction cosine of a plane. The second also sees modes on opposite sides.
    scores = findings.space.correlate(torch.from_numpy(findings.failures.copy())).numpy()
    noise = math.sqrt(2 / len(scores))
    reshaping = np.abs(scores.var(0) - 1)
    shares = scores.mean(0) ** 2 + np.where(reshaping > 3 * noise, reshaping, 0.0)
    return dict(zip(names, (shares / shares.sum()).tolist(), strict=True))


def _moments(law: Marginal) -> tuple[float, float]:
    for name in ("std", "standard_deviation"):
        if hasattr(law.law, name):
            return float(law.law.mean()), float(getattr(law.law, name)())
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    x, weights = law.from_normal(torch.from_numpy(nodes)).numpy(), weights / weights.sum()
    return weights @ x, math.sqrt(weights @ (x - weights @ x) ** 2)


def _moved(law: Marginal, scores: torch.Tensor, shift: float, stretch: float) -> torch.Tensor:
    """Where the points go, on the old normal scale, when the mean and the deviation change."""
    mean, sd = _moments(law)
    if law.family in _FAMILIES and law.loc == 0:
        new = _FAMILIES[law.family](mean + shift * sd, sd * (1 + stretch))
        x = as_marginal("", new).from_normal(scores)
    else:
        x = mean + shift * sd + (law.from_normal(scores) - mean) * (1 + stretch)
    return torch.from_numpy(law.to_normal(x.numpy().clip(*law.support)))


def sensitivities(findings: Findings) -> dict[str, Sensitivity]:
    """Moves the points, not their weights, so that it also holds where a law's support ends."""
    belief, space = findings.surrogate("sensitivities"), findings.space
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

    def derivative(index: int, law: Marginal, shift: float, stretch: float) -> float:
        ends = []
        for side in (-_STEP, _STEP):
            moved = scores.clone()
            moved[:, index] = _moved(law, scores[:, index], side * shift, side * stretch)
            ends.append((weights @ chance(space.decorrelate(moved))).item())
        return (ends[1] - ends[0]) / (2 * _STEP * _moments(law)[1])

    return {
        name: Sensitivity(derivative(j, law, 1, 0), derivative(j, law, 0, 1))
        if np.isfinite(_moments(law)).all()
        else Sensitivity(math.nan, math.nan)
        for j, (name, law) in enumerate(
            zip(space.random_names, space.marginals.values(), strict=True)
        )
    }
