"""Shapes of `benchmarks.random_problems` that also have inputs with states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

import torchbss as bss

# A function of the coordinates t and of the further inputs, which fails below 0; its probability;
# and those inputs' laws.
Shape = tuple[Callable[..., np.ndarray], float, list[Any]]
Random = np.random.Generator
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def _tails(depths: np.ndarray, curvature: float) -> np.ndarray:
    return special.ndtr(-depths[..., None] - curvature * _NODES**2) @ _WEIGHTS / _WEIGHTS.sum()


def _law(rng: Random, most: int = 12) -> tuple[Any, np.ndarray]:
    """Of the whole numbers from 0, with their probabilities."""
    count = int(rng.integers(3, most + 1))
    masses = [
        np.ones(count) / count,
        rng.dirichlet(np.ones(count)),
        stats.binom(count - 1, rng.uniform(0.05, 0.4)).pmf(np.arange(count)),
    ][rng.integers(3)]
    return stats.rv_discrete(values=(np.arange(count), masses / masses.sum())), masses


def _weak(rng: Random, masses: np.ndarray, beta: float) -> tuple[Any, float]:
    """A state, and a depth at which it holds from a third to nearly all of the failures."""
    wanted = special.ndtr(-beta) * 10 ** rng.uniform(-0.3, 1.5)
    state = rng.choice(np.flatnonzero(masses >= min(3 * wanted, masses.max())))
    depth = -special.ndtri(min(wanted / masses.flat[state], 0.4))
    return np.unravel_index(state, masses.shape), depth


def _by_depths(
    rng: Random, beta: float, depths: np.ndarray, masses: np.ndarray, laws: list[Any]
) -> Shape:
    curvature = rng.uniform(-0.2 / beta, 0.15)

    def function(t: np.ndarray, *states: np.ndarray) -> np.ndarray:
        return depths[tuple(k.astype(int) for k in states)] + curvature * t[:, 1] ** 2 - t[:, 0]

    return function, float((masses * _tails(depths, curvature)).sum()), laws


def _count(rng: Random, beta: float) -> Shape:
    """Its effect is smooth."""
    law, k = stats.poisson(rng.uniform(0.2, 3)), np.arange(200)
    depths = beta + 1 - rng.uniform(0.2, 0.8) * k ** rng.uniform(0.7, 1.2)
    return _by_depths(rng, beta, depths, law.pmf(k), [law])


def _one_state(rng: Random, beta: float) -> Shape:
    law, masses = _law(rng)
    (state, depth), depths = _weak(rng, masses, beta), np.full(len(masses), beta)
    depths[state] = depth
    return _by_depths(rng, beta, depths, masses, [law])


def _classes(rng: Random, beta: float) -> Shape:
    """Each state has a depth and a scale of its own."""
    law, masses = _law(rng, 6)
    depths, scales = beta + rng.normal(0, 0.7, len(masses)), np.exp(rng.normal(0, 0.2, len(masses)))
    function, truth, laws = _by_depths(rng, beta, depths, masses, [law])
    return lambda t, k: scales[k.astype(int)] * function(t, k), truth, laws


def _pair(rng: Random, beta: float) -> Shape:
    """One combination of two inputs' states is weak."""
    laws, masses = zip(_law(rng, 5), _law(rng, 5), strict=True)
    joint = np.outer(*masses)
    (state, depth), depths = _weak(rng, joint, beta), np.full(joint.shape, beta)
    depths[state] = depth
    return _by_depths(rng, beta, depths, joint, list(laws))


def _turning(rng: Random, beta: float) -> Shape:
    """In one state, failure lies in another direction."""
    (law, masses), angle = _law(rng, 6), rng.uniform(0.4, 1.5)
    (state,), depth = _weak(rng, masses, beta)

    def function(t: np.ndarray, k: np.ndarray) -> np.ndarray:
        turned = depth - t[:, :2] @ [np.cos(angle), np.sin(angle)]
        return np.where(k == state, turned, beta - t[:, 0])

    return function, special.ndtr([-depth, -beta]) @ [masses[state], 1 - masses[state]], [law]


def _mixture(rng: Random, beta: float) -> Shape:
    """A load is absent, or has one of three sizes. One of those is weak."""
    masses, parts = rng.dirichlet([2, 1, 0.5, 1]), [0, *(stats.norm(k, 0.04) for k in (1, 2, 3))]
    (state, depth), depths = _weak(rng, masses, beta), np.full(4, beta)
    depths[state] = depth
    function, truth, laws = _by_depths(rng, beta, depths, masses, [bss.mixture(parts, masses)])
    return lambda t, load: function(t, load.round().clip(0, 3)), truth, laws


WITH_STATES = {
    "smooth_count": _count,
    "one_state": _one_state,
    "classes": _classes,
    "pair": _pair,
    "turning": _turning,
    "mixture": _mixture,
}
