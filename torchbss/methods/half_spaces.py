"""What the calls alone say about missed failure modes, whatever the surrogate believes.

A missed mode is taken to be a half-space {z : a·z > β}, whose probability is Φ(-β). One safe call
inside it rules it out, and a call farther out lies in many such half-spaces at once.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from torchbss.methods.protocol import Run

_DIRECTIONS = 300  # of each kind; more would cover the sphere more evenly, and take longer


def directions(run: Run, seed: int = 0) -> np.ndarray:
    """`(3, a, d)` unit vectors: along one input, across two, and across all.

    The set is fixed, so that a resumed run judges its probes alike. A field's modes have a part in
    the first two kinds in proportion to their variances.
    """
    return _directions(run.problem.space.weights.tobytes(), seed)


@lru_cache(8)
def _directions(packed: bytes, seed: int) -> np.ndarray:
    weights = np.frombuffer(packed)
    rng, rows, dimension = np.random.default_rng(seed), np.arange(_DIRECTIONS), len(weights)
    ends = np.linspace(0, max(2 * weights.sum(), _DIRECTIONS), _DIRECTIONS, False)
    rounds, places = np.divmod(ends, weights.sum())
    axes = np.zeros((_DIRECTIONS, dimension))
    axes[rows, weights.cumsum()[:-1].searchsorted(places, "right")] = 1 - 2 * (rounds % 2)
    dense, pairs = rng.standard_normal((2, _DIRECTIONS, dimension))
    picks = rng.random(pairs.shape)
    if np.ptp(weights):  # the two largest are a weighted draw (Efraimidis and Spirakis 2006)
        pairs *= (np.log(picks) / -weights).argsort(1).argsort(1) < 2
    else:
        pairs *= picks.argsort(1) < 2
    kinds = np.stack([axes, pairs, dense])
    return kinds / np.linalg.norm(kinds, axis=2, keepdims=True)


def radius(probability: float) -> float:
    """The distance β of a half-space with this probability, but at least 1."""
    return max(1.0, -float(special.ndtri(probability)))


def cleared(run: Run) -> np.ndarray:
    """The safe calls, and the probes that crashed: those places cannot be tried again."""
    known = ~np.isnan(run.data.z).any(1)
    return run.data.z[known & ~run.probed_failures() & (run.usable() | run.data.exploratory)]


def still_open(run: Run, normals: np.ndarray, points: np.ndarray, beta: float) -> np.ndarray:
    """Those of the `normals` whose half-spaces at `beta` hold none of `points`."""
    return normals[(run.problem.space.depths(normals, points) <= beta).all(1)]


def largest_hidden(run: Run, points: np.ndarray) -> float:
    """The probability of the largest half-space that holds none of `points`."""
    depths = run.problem.space.depths(np.concatenate(directions(run)), points)
    return float(special.ndtr(-depths.max(1, initial=-np.inf).min()))
