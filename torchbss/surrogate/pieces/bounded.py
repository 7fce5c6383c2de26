"""A process that also knows bounds: where another piece rules, this one lies below or above."""

from dataclasses import replace

import numpy as np
import torch

from torchbss.ops.reference.prediction import local_variance
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Component
from torchbss.surrogate.fitting.propagation import propagate
from torchbss.surrogate.posterior import Posterior
from torchbss.surrogate.solution import Solution, condition

_SLACK = 5.0  # standard deviations beyond which a bound says nothing new
_MOST_BOUNDS = 60


def with_bounds(
    part: Component,
    z: np.ndarray,
    limits: np.ndarray,
    sides: np.ndarray,
    reach: float,
) -> Component:
    """`sides` is +1 where the process lies above its limit, and -1 where below.

    A Gaussian keeps a tail beyond a bound, which would swamp a rare probability `reach` from the
    origin. So each safe call is also made as sure as the input density there needs.
    """
    posterior, solution = part.posterior, part.solution
    assert isinstance(posterior, Posterior) and isinstance(solution, Solution)
    assert part.warp is not None
    bounds = part.warp(limits)
    points = torch.from_numpy(z)
    mean, variance = torch.stack(posterior.moments(points)).numpy()
    sd = np.sqrt(variance) * part.inflation
    room = sides * (mean - bounds) / sd
    sure = np.sqrt(tuning.SURE**2 + tuning.TAIL * (reach**2 - (z**2).sum(1)).clip(0)) * (
        (sides < 0) & (bounds < 0)
    )
    sure *= np.linalg.norm(z, axis=1) < reach
    urgency = np.minimum(room - _SLACK, np.where(sure > 0, -mean / sd - sure, np.inf))
    rows = np.argsort(urgency)[:_MOST_BOUNDS]
    rows = rows[(urgency[rows] < 0) & np.isfinite(bounds[rows])]
    if not len(rows):
        return part
    projection = posterior.project(points[rows])
    covariance = posterior.covariance(projection, projection).numpy()
    scale = np.sqrt(variance[rows])
    correlation = covariance / scale / scale[:, None]
    values, vectors = np.linalg.eigh(correlation)
    correlation = (vectors * values.clip(1e-4)) @ vectors.T
    # A bound that the process misses by far is limited, as the process itself is then wrong.
    start = sides[rows] * (sides[rows] * (mean - bounds)[rows] / scale).clip(-tuning.SURPRISE)
    sites = propagate(start, correlation, sides[rows].astype(float), None)
    after = np.linalg.solve(np.eye(len(rows)) + correlation * sites.precisions, correlation)
    shift = after @ sites.shifts
    depth = (-(mean[rows] / scale + shift)).clip(0.3)
    extra = ((part.inflation * sure[rows] / depth) ** 2 - 1 / after.diagonal()).clip(0)
    precisions = sites.precisions + extra
    pseudo = mean[rows] + scale * (sites.shifts + extra * shift) / precisions
    ratios = np.maximum(scale**2 / precisions / solution.variance, solution.ratios.min())
    local = posterior.local
    if local is not None:
        factors = local_variance(projection.x, posterior.factors, local)
        local, ratios = torch.cat([local, factors]), ratios / factors.numpy()
    x = np.concatenate([solution.x, posterior.features.of(z[rows])])
    y, ratios = np.append(solution.y, pseudo), np.append(solution.ratios, ratios)
    bounded = condition(
        solution.prior, x, y, ratios, solution.variance, solution, solution.tangents
    )
    frozen = bounded.freeze(posterior.features, posterior.backend)
    return replace(part, posterior=replace(frozen, local=local))
