"""The mathematics of the upper bounds of Auffray, Barbillon and Marin, on a frozen belief."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchbss.criteria.cloud import Cloud, component_variances, effective_size, thin
from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.integration.sampling_error import binomial_bound
from torchbss.ops import normal
from torchbss.smc import structure
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Belief

_CLOUDS = 8  # independent ones
# Integrals are taken three standard errors up, with Student's factor for so few clouds.
_UP = float(stats.t.isf(stats.norm.sf(tuning.SURE), _CLOUDS - 1))
_PATH_POINTS = 1200  # at which the paths are simulated jointly
_KAPPAS = np.arange(0.5, 8.01, 0.25)


def _upper(estimates: list[float]) -> float:
    return float(np.mean(estimates) + _UP * stats.sem(estimates))


def _clouds(belief: Belief, generator: torch.Generator, widening: float = 2.0) -> list[Cloud]:
    """Under the calibrated belief."""
    sampler = Sampler(belief, 2 * POOL_SIZE, generator, widening=widening)
    return [sampler.draw(belief.widened(1.0)) for _ in range(_CLOUDS)]


def moments(belief: Belief, generator: torch.Generator) -> tuple[float, float]:
    """The posterior mean (2.4) and variance (2.5) of the probability."""
    clouds = _clouds(belief, generator)
    variances = [component_variances(cloud, generator).sum().item() for cloud in clouds]
    return _upper([cloud.probability() for cloud in clouds]), _upper(variances)


def simulate(belief: Belief, n_paths: int, generator: torch.Generator) -> Tensor:
    """The probability `(n_paths,)` under paths of the posterior.

    The paper simulates on a grid and interpolates, which smooths the paths. Here they are exact at
    a weighted sample of the points whose side is in doubt; the others keep their mean.
    """
    clouds = _clouds(belief, generator, widening=tuning.SURE)
    cloud = clouds[0]
    failure = cloud.weighing.log_likelihood.clamp_min(-690).exp()
    doubt = cloud.log_weights.exp() * torch.minimum(failure, 1 - failure).sqrt()
    rows, factors = thin(doubt, _PATH_POINTS, generator)
    points, prediction = cloud.points[rows], cloud.prediction[rows]
    sides = []
    for j, component in enumerate(belief.components):
        projection = component.posterior.project(points)
        covariance = component.posterior.covariance(projection, projection)
        whole = (prediction.sd[:, j] / cloud.belief.width(j)).square()  # with any scatter
        covariance.diagonal().clamp_(min=whole)
        values, vectors = torch.linalg.eigh(covariance)
        root = vectors * values.clamp_min(0).sqrt() * cloud.belief.width(j)
        noise = normal.draw((n_paths, len(rows)), generator, points.device)
        sides.append((prediction.mean[:, j] + noise @ root.T > 0).flatten())
    failed = structure.occurs(belief.cuts, torch.stack(sides, dim=1)).reshape(n_paths, -1)
    deviations = failed.double() - prediction.log_likelihood().exp()
    mean = _upper([cloud.probability() for cloud in clouds])
    return (mean + deviations @ (cloud.log_weights[rows].exp() * factors)).clamp(0, 1)


@dataclass(frozen=True)
class Region:
    """Where the mean comes within κ standard deviations of failure (3.1)."""

    kappa: float
    mass: float  # its probability
    inside: float  # the expected probability of failure inside it
    outside: float  # and outside: the paper's c(κ)

    def bound(self, failures: float, calls: int, risk: float) -> float:
        """Proposition 3.3 with α = β = `risk` / 2."""
        alpha = risk / 2
        return min(
            1.0, binomial_bound(failures, calls, 1 - alpha) * self.mass + self.outside / alpha
        )


def _members(cloud: Cloud, kappa: float) -> Tensor:
    return structure.occurs(cloud.belief.cuts, cloud.prediction.h > -kappa)


def _region(clouds: list[Cloud], kappa: float) -> Region:
    sums = []
    for cloud in clouds:
        members, masses = _members(cloud, kappa), cloud.masses()
        parts = cloud.log_weights[members].exp(), masses[members], masses[~members]
        sums.append([part.sum().item() for part in parts])
    mass, inside, outside = (_upper(list(column)) for column in zip(*sums, strict=True))
    return Region(kappa, min(mass, 1.0), min(inside, mass), outside)


def critical_region(
    belief: Belief, kappa: float | None, calls: int, risk: float, generator: torch.Generator
) -> tuple[Region, Tensor]:
    """The region and `calls` draws from it. Without `kappa`, that of the lowest expected bound.

    The paper draws by rejection from the input law. Here SMC finds the region, and the draws are
    resampled from a weighted cloud far larger than their number.
    """
    if kappa is None:
        pilot = _clouds(belief, generator, widening=tuning.SURE)[:3]

        def expected(kappa: float) -> float:
            region = _region(pilot, kappa)
            return region.bound(calls * region.inside / max(region.mass, 1e-300), calls, risk)

        kappa = float(min(_KAPPAS, key=expected))
    clouds = _clouds(belief, generator, widening=max(1.5, 0.75 * kappa))
    points = torch.cat([cloud.points for cloud in clouds])
    weights = torch.cat([cloud.log_weights.exp() * _members(cloud, kappa) for cloud in clouds])
    region = _region(clouds, kappa)
    if region.mass == 0:
        return replace(region, inside=0.0), points[:0]
    # A repeat is an artefact of the finite cloud. It is ruled out where that cannot bias the draws.
    repeats = calls > 0.02 * effective_size(weights)
    return region, points[torch.multinomial(weights, calls, repeats, generator=generator)]
