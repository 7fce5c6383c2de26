"""The real models as problems, with their references and the tolerances asked of them.

The references are by importance or line sampling, and the ring's by convolution.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import torchbss as bss
from benchmarks.real import dynamics, grid, soil, spice, transistors


@dataclass(frozen=True)
class Case:
    function: Callable[..., Any]
    inputs: list[Any]
    reference: float
    error: float  # the reference's relative standard error
    event: dict[str, Any] = field(default_factory=dict)
    rtol: float = 0.05
    shares: dict[int | str, float] = field(default_factory=dict)  # of the failures, by output
    earlier: dict[int, float] = field(default_factory=dict)  # the references by these times

    def problem(self) -> bss.problems.ReferenceProblem:
        return bss.problems.ReferenceProblem(
            self.function, self.inputs, reference=self.reference, **self.event
        )


def _scores(count: int) -> list[Any]:
    return [stats.norm()] * count


def _lognormals(*pairs: tuple[float, float]) -> list[Any]:
    """From each mean and coefficient of variation."""
    return [bss.lognormal(mean, mean * variation) for mean, variation in pairs]


def _cell_specifications(x: np.ndarray) -> np.ndarray:
    """Both read margins and the write margin in volts, and the read current in amperes."""
    outputs = transistors.read_margins(x), transistors.write_margin(x), transistors.read_current(x)
    return np.column_stack(outputs)


def _yearly_margins(x: np.ndarray) -> np.ndarray:
    """A beam's strength, which corrodes, less its permanent load and that year's highest."""
    strength, permanent, corrosion = x[:, :3, None].transpose(1, 0, 2)
    return strength * np.exp(-corrosion * _YEARS) - permanent - x[:, 3:]


def _shaken_margin(x: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """A resistance less a load, each with a hidden factor."""
    laws = _lognormals((1, 0.028), (1, 0.096))
    factors = [
        [law.ppf(u) for law, u in zip(laws, np.random.default_rng(own).random(2), strict=True)]
        for own in seed
    ]
    return (x * factors) @ [1, -1]


_SLOPE = [
    *_lognormals((8, 0.35), (30, 0.1), (9, 0.35), (24, 0.12), (56, 0.2), (19, 0.05)),
    bss.gumbel(10, 3),
]
_FRAME = _lognormals(
    (100, 0.08),
    *((mean, 0.1) for mean in (7e4, 6e4, 4e4, 900, 720, 430)),
    (0.04, 0.25),
    (0.04, 0.3),
    (0.3, 0.4),
)
_CAR = [
    stats.norm(25, 2),
    *_lognormals((1.25, 0.096)),
    stats.norm(0, 0.8),
    stats.norm(7.4, 0.7),
    stats.truncnorm(-6, 3, 0.9, 0.05),
    *_lognormals((0.35, 0.17)),
    stats.norm(0, 0.8),
    stats.norm(1, 0.05),
]
_BEAM = [*_lognormals((1000, 0.08)), stats.norm(300, 30), *_lognormals((0.002, 0.3))]
_BEAM += [bss.gumbel(150, 37.5)] * len(_YEARS := np.arange(1, 51))
_GRID = _lognormals((0.7, 0.15)) * 20 + [stats.beta(1.2, 4, scale=most) for most in (16, 20)]
_DATA_SHEET = {
    "outputs": ["offset", "current", "gain"],
    "above": {"offset": 21, "current": 97},
    "below": {"offset": -21, "current": 52, "gain": 77.6},
}
_COLLISION = {"below": 0, "tensors": True}
_RANDOM = {"stochastic": True}
_ENDING = partial(dynamics.least_gap, ends_at_collision=True)

CASES = {
    "bsim_snm6": Case(
        lambda x: spice.read_margins(x).min(1), _scores(6), 1.526e-8, 0.034, {"below": 0.08}
    ),
    "slope": Case(soil.factor_of_safety, _SLOPE, 2.983e-4, 0.018, {"below": 1}),
    "braking": Case(dynamics.least_gap, _CAR, 1.348e-7, 0.01, _COLLISION),
    "braking_ends": Case(_ENDING, _CAR, 1.348e-7, 0.01, _COLLISION, 0.1),
    "snm18": Case(
        lambda x: transistors.read_margins(x).min(1), _scores(18), 1.744e-9, 0.014, {"below": 0.07}
    ),
    "write18": Case(transistors.write_margin, _scores(18), 1.384e-6, 0.006, {"below": 0.205}),
    "settlement50": Case(soil.settlement, _scores(50), 2.709e-5, 0.006, {"above": 60}),
    "ring62": Case(transistors.ring_period, _scores(62), 2.5765e-8, 0.005, {"above": 1.24}, 0.1),
    "column93": Case(transistors.sense_margin, _scores(93), 1.589e-8, 0.008, {"below": 15}),
    "settlement250": Case(soil.settlement, _scores(250), 3.140e-5, 0.007, {"above": 60}, 0.1),
    "column285": Case(transistors.sense_margin, _scores(285), 4.40e-8, 0.011, {"below": 15}, 0.1),
    "opamp": Case(
        spice.amplifier,
        _scores(8),
        8.779e-7,
        0.022,
        _DATA_SHEET,
        shares={"offset": 0.92, "current": 0.077, "gain": 0.01},
    ),
    "grid": Case(
        grid.state,
        _GRID,
        1.991e-4,
        0.019,
        {"above": grid.ABOVE, "below": grid.BELOW},
        shares={28: 0.63, 9: 0.29, 46: 0.18, 61: 0.04},
    ),
    "cell18": Case(
        _cell_specifications,
        _scores(18),
        1.477e-7,
        0.015,
        {"below": [0.075, 0.075, 0.18, 14e-6]},
        shares={0: 0.028, 1: 0.026, 2: 0.92, 3: 0.029},
    ),
    "frame_drifts": Case(
        dynamics.storey_drifts,
        _FRAME,
        9.437e-4,
        0.007,
        {"above": [0.045, 0.03, 0.025]},
        0.1,
        {0: 0.82, 1: 0.13, 2: 0.08},
    ),
    "service_life": Case(
        _yearly_margins,
        _BEAM,
        4.876e-5,
        0.002,
        {"below": 0, "times": _YEARS},
        0.1,
        earlier={1: 1.516e-7, 10: 1.993e-6, 25: 8.392e-6},
    ),
    "random_margin": Case(
        _shaken_margin,
        _lognormals((5, 0.16), (2, 0.3)),
        3.17542e-3,
        0,
        {"below": 0} | _RANDOM,
        0.25,
    ),
    "frame_random": Case(
        dynamics.random_drift, _FRAME, 2.167e-3, 0.055, {"above": 0.04} | _RANDOM, 0.5
    ),
}
