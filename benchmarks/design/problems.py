"""Design problems from the literature, with optima that rest on true probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import stats

import torchbss as bss

Array = np.ndarray
Z = stats.norm()


@dataclass(frozen=True)
class Case:
    family: Callable[..., bss.Problem]
    box: dict[str, tuple[float, float]]
    cost: Callable[..., float]
    probability: float | list[float]
    optimum: float  # its cost
    constraints: tuple[Callable[..., float], ...] = ()
    tolerance: float = 0.005  # on the cost

    def optimize(self, **options: object) -> bss.Design:
        fields = {name: getattr(self, name) for name in ("cost", "probability", "constraints")}
        return bss.optimize(self.family, self.box, **fields | options)

    def ratio(self, parameters: dict[str, float]) -> float:
        """The largest true probability over its target, by a closed form or 10⁶ Sobol points."""
        if self.family is column_family:
            return column_probability(**parameters) / self.probability
        problem, targets = self.family(**parameters), np.atleast_1d(self.probability)
        if targets.min() > 1e-4:
            cube = stats.qmc.Sobol(problem.space.dimension, seed=0).random(2**20).clip(1e-12)
            x = problem.space.to_user(torch.from_numpy(Z.ppf(cube)))
            y = problem.function(**dict(zip(problem.names, x.T, strict=True)))
            return float(((y.reshape(len(x), -1) < 0).mean(0) / targets).max())
        grid = np.linspace(-7, 7, 2000)  # the rarer ones have two normal inputs
        laws, weights = problem.inputs.values(), Z.pdf(grid) / Z.pdf(grid).sum()
        x = np.meshgrid(*(law.mean() + law.std() * grid for law in laws))
        failed = problem.function(*(column.ravel() for column in x)) < 0
        return float((np.outer(weights, weights).ravel() @ failed / targets).max())


def buckling(b: Array, h: Array, k: Array, E: Array, L: Array) -> Array:
    return k * np.pi**2 * E * b * h**3 / (12 * L**2) - 1.4622e6


_COLUMN = {
    "k": bss.lognormal(0.6, 0.06),
    "E": bss.lognormal(1e4, 500),
    "L": bss.lognormal(3000, 30),
}


def column_family(b: float, h: float) -> bss.Problem:
    return bss.Problem(buckling, {"b": b, "h": h} | _COLUMN, below=0)


def column_probability(b: Array, h: Array) -> Array:
    return Z.cdf((np.log(12 * 1.4622e6 / (np.pi**2 * b * h**3)) + 7.319344) / 0.113345)


def column(probability: float) -> Case:
    area = (12 * 1.4622e6 / np.pi**2 * np.exp(7.319344 + 0.113345 * Z.isf(probability))) ** 0.5
    box = {"b": (150, 350), "h": (150, 350)}
    return Case(column_family, box, lambda b, h: b * h, probability, area, (lambda b, h: b - h,))


def _round_the_means(function: Callable[..., np.ndarray], sd: float, **means: float) -> bss.Problem:
    inputs = {f"x{name[1:]}": stats.norm(mean, sd) for name, mean in means.items()}
    return bss.Problem(function, inputs, below=0, system="series")


def _youn_choi(x1: Array, x2: Array) -> Array:
    second = (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120
    return np.column_stack([x1**2 * x2 / 20, second, 80 / (x1**2 + 8 * x2 + 5)]) - 1


def youn_choi(index: int) -> Case:
    family, box = partial(_round_the_means, _youn_choi, 0.3), {"d1": (0, 10), "d2": (0, 10)}
    optimum = {3: 6.7289, 5: 7.8153}[index]
    return Case(family, box, lambda d1, d2: d1 + d2, [Z.sf(index)] * 3, optimum)


def _lee_jung(x1: Array, x2: Array) -> Array:
    return np.column_stack([-x1 * np.sin(4 * x1) - 1.1 * x2 * np.sin(2 * x2), x1 + x2 - 3])


def lee_jung() -> Case:
    family, box = partial(_round_the_means, _lee_jung, 0.1), {"d1": (0, 3.7), "d2": (0, 4)}
    return Case(family, box, lambda d1, d2: (d1 - 3.7) ** 2 + (d2 - 4) ** 2, [Z.sf(2)] * 2, 1.3259)


def _yielding(b: Array, h: Array, P: Array, M: Array, Y: Array) -> Array:
    return 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2


def short_column() -> Case:
    """Kuschel and Rackwitz."""
    laws = {"P": stats.norm(500, 100), "M": stats.norm(2000, 400), "Y": bss.lognormal(5, 0.5)}

    def family(b: float, h: float) -> bss.Problem:
        return bss.Problem(
            _yielding, {"b": b, "h": h} | laws, below=0, correlation={("P", "M"): 0.5}
        )

    return Case(family, {"b": (5, 15), "h": (15, 25)}, lambda b, h: b * h, Z.sf(2.5), 216.20)


def _bracket(
    a: Array, c: Array, t: Array, P: Array, E: Array, fy: Array, rho: Array, L: Array
) -> Array:
    weight, length = 9.81 * rho * c * t, 2 * L / (3 * np.sin(np.pi / 3))
    bending = fy - 6 * (P * L / 3 + weight * L**2 / 18) / (c * t**2)
    strut = np.pi**2 * E * t * a**3 / (12 * length**2) - (3 * P / 2 + 3 * weight * L / 4) / 0.5
    return np.column_stack([bending, strut])


def bracket() -> Case:
    laws = {"P": bss.gumbel(1e5, 15e3), "E": bss.gumbel(2e11, 16e9)}
    laws |= {
        "fy": bss.lognormal(2.25e8, 18e6),
        "rho": bss.weibull(7860, 786),
        "L": stats.norm(5, 0.25),
    }

    def family(**means: float) -> bss.Problem:
        sizes = {name: stats.norm(mean, 0.05 * mean) for name, mean in means.items()}
        return bss.Problem(_bracket, sizes | laws, below=0, system="series")

    def mass(a: float, c: float, t: float) -> float:
        return 7860 * 5 * t * (4 * 3**0.5 * a / 9 + c)

    return Case(family, dict.fromkeys("act", (0.05, 0.3)), mass, [Z.sf(2)] * 2, 1390.8, (), 0.02)


def _gears(x1: Array, x2: Array, x3: Array, x4: Array, x5: Array, x6: Array, x7: Array) -> Array:
    return np.column_stack(
        [
            1 - 27 / (x1 * x2**2 * x3),
            1 - 397.5 / (x1 * x2**2 * x3**2),
            1 - 1.93 * x4**3 / (x2 * x3 * x6**4),
            1 - 1.93 * x5**3 / (x2 * x3 * x7**4),
            1100 - np.sqrt((745 * x4 / (x2 * x3)) ** 2 + 16.9e6) / (0.1 * x6**3),
            850 - np.sqrt((745 * x5 / (x2 * x3)) ** 2 + 157.5e6) / (0.1 * x7**3),
            40 - x2 * x3,
            x1 / x2 - 5,
            12 - x1 / x2,
            1 - (1.5 * x6 + 1.9) / x4,
            1 - (1.1 * x7 + 1.9) / x5,
        ]
    )


def speed_reducer() -> Case:
    def weight(
        d1: float, d2: float, d3: float, d4: float, d5: float, d6: float, d7: float
    ) -> float:
        gears = 0.7854 * d1 * d2**2 * (3.3333 * d3**2 + 14.9334 * d3 - 43.0934)
        shafts = 7.477 * (d6**3 + d7**3) + 0.7854 * (d4 * d6**2 + d5 * d7**2)
        return gears - 1.508 * d1 * (d6**2 + d7**2) + shafts

    ends = (2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)
    box = {f"d{j}": pair for j, pair in enumerate(ends, 1)}
    return Case(partial(_round_the_means, _gears, 0.005), box, weight, [Z.sf(3)] * 11, 3038.6)


CASES: dict[str, Callable[[], Case]] = {
    "column_0.05": partial(column, 0.05),
    "column_1e-6": partial(column, 1e-6),
    "column_1e-9": partial(column, 1e-9),
    "youn_choi_3": partial(youn_choi, 3),
    "youn_choi_5": partial(youn_choi, 5),
    "lee_jung": lee_jung,
    "short_column": short_column,
    "bracket": bracket,
    "speed_reducer": speed_reducer,
}
