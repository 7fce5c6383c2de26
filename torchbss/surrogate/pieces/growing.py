"""Groups of calls that one prior predicts well, grown from single calls: a forward search."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from torchbss.surrogate.pieces.evidence import Hypothesis, log_student

_SEEDS = 18  # calls from which a group is grown with each prior
_SPARE = 30  # calls beyond a quadratic's terms, to which it grows


def grow(
    priors: Sequence[Hypothesis], z: np.ndarray, pool: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """From each seed and with each prior, add the best predicted call of `pool`, again and again.

    Returns the rows `(chains, steps)` in that order, and the log density of each given the earlier.
    """
    n, d, count = len(pool), z.shape[1], min(_SEEDS, len(pool))
    which = np.repeat(np.arange(len(priors)), count)
    chains, steps = np.arange(len(which)), min(n - 1, math.comb(d + 2, 2) + _SPARE)
    # The columns after the calls' are the coefficients of the bend, which are learnt alongside.
    covariances = np.array(
        [np.hstack([p.covariance[pool[:, None], pool], p.bend[0, pool]]) for p in priors]
    )
    bent = np.flatnonzero([p.bend.any() for p in priors])
    derivatives, bending = np.array([p.bend[1, pool].T for p in priors])[bent], np.isin(which, bent)
    errors = np.pad([p.values[pool] for p in priors], [(0, 0), (0, derivatives.shape[1])])[which]
    log_slopes = np.array([p.log_slopes[pool] for p in priors])[which]
    variances = np.einsum("kii->ki", covariances[..., :n])[which]
    floor, factors = 1e-13 * variances, np.zeros((len(which), steps, errors.shape[1]))
    picks, found = np.zeros((len(which), steps), int), np.zeros((len(which), steps))
    squares, taken = np.zeros((len(which), 1)), np.zeros(variances.shape, bool)
    seeds = np.concatenate([rng.choice(n, count, replace=False) for _ in priors])
    distances, spans = cdist(z[pool], z[pool], "sqeuclidean"), np.zeros(variances.shape)
    # Until a plane is fixed, like values mislead: the calls on all boundaries have them.
    blind = ((chains % 3 > 0) & (which > 0))[:, None]
    for step in range(steps):
        slopes = 1 + errors[bending, n:].reshape(len(bent), count, -1) @ derivatives
        densities = log_student(errors[:, :n], variances, squares, step) + log_slopes
        densities[bending] += np.log(slopes.clip(1e-6)).reshape(-1, n)
        merits = np.where(blind, -spans, densities) if step <= d else densities
        picks[:, step] = pick = np.where(taken, -np.inf, merits).argmax(1) if step else seeds
        found[:, step] = densities[chains, pick]
        if step < d:
            spans += distances[pick]
        root = np.sqrt(variances[chains, pick])[:, None]
        earlier = factors[chains, :step, pick][:, None] @ factors[:, :step]
        factors[:, step] = column = (covariances[which, pick] - earlier[:, 0]) / root
        innovation = errors[chains, pick][:, None] / root
        errors, squares = errors - column * innovation, squares + innovation**2
        variances, taken[chains, pick] = np.maximum(variances - column[:, :n] ** 2, floor), True
    return pool[picks], found
