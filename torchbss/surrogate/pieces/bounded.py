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
_VAGUE = 1e6  # times the variance: a value with this noise says nothing, and only marks a place


def with_bounds(
    part: Component,
    z: np.ndarray,
    limits: np.ndarray,
    sides: np.ndarray,
    reach: float,
    thin: bool = False,
) -> Component:
    """`sides` is +1 where the process lies above its limit, and -1 where below.

    A Gaussian keeps a tail beyond a bound, which would swamp a rare probability `reach` from the
    origin. So each safe call is also made as sure as the input density there needs. With `thin`,
    the tail round each is made lighter too.
    """
    posterior, solution = part.posterior, part.solution
    assert isinstance(posterior, Posterior) and isinstance(solution, Solution)
    assert part.warp is not None
    bounds = part.warp(limits)
    safe = (sides < 0) & (bounds < 0)
    mean, variance = torch.stack(posterior.moments(torch.from_numpy(z))).numpy()
    sd = np.sqrt(variance) * part.inflation
    room = sides * (mean - bounds) / sd
    sure = np.sqrt(tuning.SURE**2 + tuning.TAIL * (reach**2 - (z**2).sum(1)).clip(0))
    sure *= safe & (np.linalg.norm(z, axis=1) < reach)
    urgency = np.minimum(room - _SLACK, np.where(sure > 0, -mean / sd - sure, np.inf))
    rows = np.argsort(urgency)[:_MOST_BOUNDS]
    rows = rows[(urgency[rows] < 0) & np.isfinite(bounds[rows])]
    if len(rows):
        known = mean[rows], variance[rows], bounds[rows], sides[rows], part.inflation * sure[rows]
        sites = _sites(posterior, z[rows], *known)
        posterior, solution = _observed(posterior, solution, z[rows], *sites)
    if thin:
        posterior = _thinned(posterior, solution, z, rows, safe, part.inflation)
    return part if posterior is part.posterior else replace(part, posterior=posterior)


def _sites(
    posterior: Posterior,
    z: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    bounds: np.ndarray,
    sides: np.ndarray,
    sure: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Noisy values that stand for the bounds, and their variances."""
    projection = posterior.project(torch.from_numpy(z))
    covariance = posterior.covariance(projection, projection).numpy()
    scale = np.sqrt(variance)
    correlation = covariance / scale / scale[:, None]
    values, vectors = np.linalg.eigh(correlation)
    correlation = (vectors * values.clip(1e-4)) @ vectors.T
    # A bound that the process misses by far is limited, as the process itself is then wrong.
    start = sides * (sides * (mean - bounds) / scale).clip(-tuning.SURPRISE)
    sites = propagate(start, correlation, sides.astype(float), None)
    after = np.linalg.solve(np.eye(len(z)) + correlation * sites.precisions, correlation)
    shift = after @ sites.shifts
    depth = (-(mean / scale + shift)).clip(0.3)
    extra = ((sure / depth) ** 2 - 1 / after.diagonal()).clip(0)
    precisions = sites.precisions + extra
    return mean + scale * (sites.shifts + extra * shift) / precisions, scale**2 / precisions


def _observed(
    posterior: Posterior,
    solution: Solution,
    z: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
) -> tuple[Posterior, Solution]:
    """Given noisy values at more points, which become the last rows of the design."""
    ratios = np.maximum(variances / solution.variance, solution.ratios.min())
    if (local := posterior.local) is not None:
        seen = posterior.project(torch.from_numpy(z)).x
        factors = local_variance(seen, posterior.factors, local)
        local, ratios = torch.cat([local, factors]), ratios / factors.numpy()
    x = np.concatenate([solution.x, posterior.features.of(z)])
    y, ratios = np.append(solution.y, values), np.append(solution.ratios, ratios)
    solution = condition(
        solution.prior, x, y, ratios, solution.variance, solution, solution.tangents
    )
    return replace(solution.freeze(posterior.features, posterior.backend), local=local), solution


def _thinned(
    posterior: Posterior,
    solution: Solution,
    z: np.ndarray,
    rows: np.ndarray,
    safe: np.ndarray,
    inflation: float,
) -> Posterior:
    """With a smaller variance round each `safe` call at which failure was unlikely already.

    No call can observe a piece where another rules. Its remote chances of failure there would stay
    for good, and where the inputs are common they outweigh a rare probability. A local variance
    reaches all the points that are nearest to a call, and moves no mean. The `rows` are the calls
    with which the design ends.
    """
    mean, variance = torch.stack(posterior.moments(torch.from_numpy(z))).numpy()
    (unlikely, negligible), depth = tuning.THINNED, -mean / np.sqrt(variance) / inflation
    if not (thinned := safe & (unlikely < depth) & (depth < negligible)).any():
        return posterior
    factors = np.ones(len(z))
    factors[thinned] = np.maximum((unlikely / depth[thinned]) ** 2, depth[thinned] / negligible)
    # The calls at which it may well fail join the design too, and keep their variance.
    if len(new := np.setdiff1d(np.flatnonzero(thinned | (depth <= unlikely)), rows)):
        posterior, _ = _observed(posterior, solution, z[new], mean[new], _VAGUE * variance[new])
    own, size = factors[np.append(rows, new)] ** 2, len(posterior.factors.design)
    local = torch.from_numpy(np.pad(own, (size - len(own), 0), constant_values=1))
    return replace(posterior, local=local if posterior.local is None else local * posterior.local)
