"""A seeded generator of problems with exact answers.

Each shape is written in coordinates t, a random rotation of standard normal space, and fails below
0. It is then disguised: the inputs get other laws, and the output a monotone bend and a scale.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special, stats

import torchbss as bss
from benchmarks.random_states import WITH_STATES
from torchbss.problems import ReferenceProblem

Shape = tuple[Callable[[np.ndarray], np.ndarray], float]
Random = np.random.Generator


def _mean(function: Callable[[float], float], low: float = -9, high: float = 9) -> float:
    """The integral of `function` against the standard normal density."""
    return integrate.quad(
        lambda t: function(t) * stats.norm.pdf(t), low, high, epsabs=0, epsrel=1e-8, limit=400
    )[0]


def _curved(rng: Random, d: int, beta: float) -> Shape:
    bent, curvature = int(rng.integers(1, min(d, 4))), rng.uniform(-0.35 / beta, 0.3)

    def density(r: float) -> float:
        return stats.chi.pdf(r, bent) * special.ndtr(-beta - curvature * r * r)

    truth = integrate.quad(density, 0, 14, epsabs=0, limit=200)[0]
    return lambda t: beta + curvature * (t[:, 1 : 1 + bent] ** 2).sum(1) - t[:, 0], truth


def _wavy(rng: Random, d: int, beta: float) -> Shape:
    height, frequency, phase = rng.uniform(0.2, 0.6), rng.uniform(0.7, 1.8), rng.uniform(0, 6.3)

    def edge(s: np.ndarray | float) -> np.ndarray:
        return beta + height * np.sin(frequency * s + phase)

    return lambda t: edge(t[:, 1]) - t[:, 0], _mean(lambda s: special.ndtr(-edge(s)))


def _half(rng: Random, d: int, beta: float) -> Shape:
    return _wavy(rng, d, rng.uniform(-0.6, 0.6))


def _planes(
    rng: Random, d: int, beta: float, steepest: float, counts: tuple[int, int] = (2, 4)
) -> Shape:
    faces = rng.permutation(2 * d)[: rng.integers(*counts)]
    axes, sides = faces // 2, 1 - 2 * (faces % 2)
    depths = beta + rng.uniform(0, 0.4, len(faces))
    slopes = np.geomspace(1, steepest, len(faces))
    tails = np.bincount(axes, special.ndtr(-depths))
    truth = -math.expm1(np.log1p(-tails).sum())
    return lambda t: (slopes * (depths - sides * t[:, axes])).min(1), truth


def _modes(rng: Random, d: int, beta: float) -> Shape:
    return _planes(rng, d, beta, 1.5)


def _hidden(rng: Random, d: int, beta: float) -> Shape:
    """A steep mode shows in the output only just before it fails."""
    return _planes(rng, d, beta, rng.uniform(4, 10))


def _kink(rng: Random, d: int, beta: float) -> Shape:
    slope, ratio = rng.uniform(0.2, 1.0), rng.uniform(1, 2)

    def function(t: np.ndarray) -> np.ndarray:
        ahead, aside = beta - t[:, 0], slope * t[:, 1]
        return np.maximum(ahead + aside, ratio * (ahead - aside))

    return function, 2 * _mean(lambda s: special.ndtr(-beta - slope * s), 0)


def _jump(rng: Random, d: int, beta: float) -> Shape:
    """The output jumps at the threshold, or along a line that crosses the boundary."""
    size, place = rng.uniform(0.4, 1.5), rng.uniform(-0.5, 1.0)
    if rng.random() < 0.5:
        function, truth = _curved(rng, d, beta)
        return lambda t: function(t) + size * np.sign(function(t)), truth
    tails = special.ndtr([-beta, -beta - size / 2])
    truth = tails @ special.ndtr([place, -place])
    return lambda t: beta + size / 2 * (t[:, 1] > place) - t[:, 0], truth


def _islands(rng: Random, d: int, beta: float) -> Shape:
    """Two disjoint balls."""
    radii, angle = rng.uniform(0.8, 1.4, 2), rng.uniform(1.6, math.pi)
    distances = beta + rng.uniform(0, 0.3, 2) + radii
    centres = np.zeros((2, d))
    centres[:, :2] = distances[:, None] * [[1, 0], [math.cos(angle), math.sin(angle)]]
    truth = stats.ncx2.cdf(radii**2, d, distances**2).sum()
    return lambda t: (np.linalg.norm(t[:, None] - centres, axis=2) - radii).min(1), truth


def _bounded(rng: Random, d: int, beta: float) -> ReferenceProblem:
    """A corner of the unit cube, cut off by a plane."""
    weights, power = rng.uniform(0.5, 2, d), rng.uniform(0.5, 2)
    depth = (special.ndtr(-min(beta, 4)) * math.factorial(d) * weights.prod()) ** (1 / d)
    volume = sum(
        (-1) ** sum(corner) * max(0, depth - weights @ corner) ** d
        for corner in itertools.product((0, 1), repeat=d)
    )
    return ReferenceProblem(
        lambda x: (1 + x @ weights) ** power,
        [stats.uniform()] * d,
        below=(1 + depth) ** power,
        reference=volume / (math.factorial(d) * weights.prod()),
    )


def _bowl(rng: Random, depth: float) -> Shape:
    """A curved boundary in the plane of two coordinates."""
    return _curved(rng, 2, depth)


def _members(rng: Random, d: int, beta: float) -> Shape:
    """The least of two or three curved margins, each with its own scale and two coordinates."""
    count = min(d // 2, int(rng.integers(2, 4)))
    shapes, tails = zip(
        *(_bowl(rng, beta + rng.uniform(0, 0.4)) for _ in range(count)), strict=True
    )
    slopes = np.exp(rng.uniform(0, 1.3, count))

    def function(t: np.ndarray) -> np.ndarray:
        return np.min([slopes[j] * shapes[j](t[:, 2 * j :]) for j in range(count)], axis=0)

    return function, -math.expm1(np.log1p(-np.array(tails)).sum())


def _facets(rng: Random, d: int, beta: float) -> Shape:
    """The least of four to seven planes."""
    return _planes(rng, d, beta, 2.0, (4, 8))


def _switched(rng: Random, beta: float, bent: bool) -> Shape:
    """Past a switch, a second curved piece takes over, which fails much sooner."""
    place, curvature = rng.uniform(0.4, 0.8) * beta, bent * rng.uniform(-0.25 / beta, 0.15)
    past = _mean(lambda s: special.ndtr(-place - curvature * s * s))
    first, first_tail = _bowl(rng, beta + rng.uniform(0, 0.4))
    second, second_tail = _bowl(rng, -special.ndtri(min(special.ndtr(-beta) / past, 0.5)))
    slope = rng.uniform(0.5, 2)

    def function(t: np.ndarray) -> np.ndarray:
        return np.where(
            t[:, 2] > place + curvature * t[:, -1] ** 2, slope * second(t[:, 1::-1]), first(t)
        )

    return function, (1 - past) * first_tail + past * second_tail


def _oblique(rng: Random, d: int, beta: float) -> Shape:
    return _switched(rng, beta, bent=False)


def _bent_switch(rng: Random, d: int, beta: float) -> Shape:
    return _switched(rng, beta, bent=True)


def _contact(rng: Random, d: int, beta: float) -> Shape:
    """A gap closes and changes the slope, upwards or downwards, across a curved boundary."""
    gap, change = rng.uniform(-0.5, 1.5), rng.choice([-1, 1]) * rng.uniform(0.4, 1.0)
    curvature = rng.uniform(-0.2 / beta, 0.15)

    def edge(s: Any, r: Any) -> Any:
        return beta + change * np.maximum(s - gap, 0) + curvature * r**2

    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    truth = sum(
        _mean(lambda s: special.ndtr(-edge(s, nodes)) @ weights / weights.sum(), *ends)
        for ends in ((-9, gap), (gap, 9))
    )
    return lambda t: edge(t[:, 1], t[:, 2]) - t[:, 0], truth


# Each kind, with the most inputs that it is given.
_SHAPES = {
    "curved": (_curved, 10),
    "wavy": (_wavy, 4),
    "half": (_half, 5),
    "modes": (_modes, 4),
    "steep": (_hidden, 4),
    "kink": (_kink, 3),
    "jump": (_jump, 3),
    "islands": (_islands, 3),
}
# These have at least four inputs.
IN_PIECES = {
    "members": (_members, 10),
    "facets": (_facets, 8),
    "oblique": (_oblique, 8),
    "bent_switch": (_bent_switch, 6),
    "contact": (_contact, 10),
}
KINDS = (*_SHAPES, "bounded", *IN_PIECES, *WITH_STATES)
_LAWS = stats.norm(5, 2), stats.norm(), bss.lognormal(10, 2), bss.gumbel(3, 1), stats.uniform(1, 2)


def random_problem(kind: str, seed: int, most: int | None = None) -> ReferenceProblem:
    """With up to `most` continuous inputs; by default, as many as suit the kind."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    beta, further = rng.uniform(2.3, 5.5), []
    if kind == "bounded":
        return _bounded(rng, int(rng.integers(2, 7)), beta)
    if kind in WITH_STATES:
        d = int(rng.integers(2, (most or 6) + 1))
        shape, truth, further = WITH_STATES[kind](rng, beta)
    else:
        build, usual = (_SHAPES | IN_PIECES)[kind]
        d = int(rng.integers(4 if kind in IN_PIECES else 2, (most or usual) + 1))
        shape, truth = build(rng, d, beta)
    rotation = stats.ortho_group.rvs(d, random_state=rng) if rng.random() < 0.75 else np.eye(d)
    laws = [_LAWS[index] for index in rng.integers(len(_LAWS), size=d)]
    bend, scale, shift = rng.choice([0, 0, -0.15, 0.15]), 10 ** rng.uniform(-3, 3), rng.normal()

    def function(x: np.ndarray) -> np.ndarray:
        tails = np.array([[law.cdf(v), law.sf(v)] for law, v in zip(laws, x.T, strict=False)])
        below, above = tails.clip(1e-300).transpose(1, 2, 0)
        z = np.where(below < above, special.ndtri(below), -special.ndtri(above)).clip(-8, 8)
        value = shape(z @ rotation, *x.T[d:])
        return scale * (shift + (np.expm1(bend * value) / bend if bend else value))

    return ReferenceProblem(function, laws + further, below=scale * shift, reference=float(truth))
