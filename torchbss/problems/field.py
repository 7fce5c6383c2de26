"""Problems from structural reliability. The RP numbers are those of the TNO reliability challenge.

Each fails below 0. The references were recomputed, and some differ from the published ones.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from torchbss.problem.laws import gumbel, lognormal
from torchbss.problems.reference import ReferenceProblem


def _problem(
    function: Callable[..., np.ndarray], inputs: list[Any], reference: float, system: Any = None
) -> ReferenceProblem:
    return ReferenceProblem(function, inputs, below=0, system=system, reference=reference)


def _linear(constant: float, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    return constant + x @ slopes


def rp8() -> ReferenceProblem:
    """A weighted sum of six log-normal inputs."""
    inputs = [*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8)]
    return _problem(partial(_linear, 0, np.array([1.0, 2, 2, 1, -5, -5])), inputs, 7.898e-4)


def _rp14(x: np.ndarray) -> np.ndarray:
    strength, diameter, force, length, torque = x.T
    return strength - 32 / (np.pi * diameter**3) * np.hypot(force * length / 4, torque)


def rp14() -> ReferenceProblem:
    """A shaft, with mixed laws and scales."""
    norm = stats.norm
    inputs = [
        stats.uniform(70, 10),
        norm(39, 0.1),
        gumbel(1500, 350),
        norm(400, 0.1),
        norm(25e4, 35e3),
    ]
    return _problem(_rp14, inputs, 7.7285e-4)


def _rp25_parts(x: np.ndarray) -> np.ndarray:
    return np.column_stack([x[:, 0] ** 2 - 8 * x[:, 1] + 16, -16 * x[:, 0] + x[:, 1] + 32])


def _rp25(x: np.ndarray) -> np.ndarray:
    return _rp25_parts(x).max(1)


def rp25(*, system: bool = False) -> ReferenceProblem:
    """A kink at the design point. With `system`, the two smooth parts are returned apart."""
    function, kind = (_rp25_parts, "parallel") if system else (_rp25, None)
    return _problem(function, [stats.norm()] * 2, 4.1486e-5, kind)


def _rp28(x: np.ndarray) -> np.ndarray:
    return x[:, 0] * x[:, 1] - 146.14


def rp28() -> ReferenceProblem:
    """A product with two design points."""
    return _problem(_rp28, [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)], 1.4533e-7)


def _rp31(x: np.ndarray) -> np.ndarray:
    return 2 - x[:, 1] + 256 * x[:, 0] ** 4


def rp31() -> ReferenceProblem:
    """A narrow valley in an output of huge range."""
    return _problem(_rp31, [stats.norm()] * 2, 3.2267e-3)


def _rp53(x: np.ndarray) -> np.ndarray:
    return np.sin(2.5 * x[:, 0]) + 2 - (x[:, 0] ** 2 + 4) * (x[:, 1] - 1) / 20


def rp53() -> ReferenceProblem:
    """A wavy boundary."""
    return _problem(_rp53, [stats.norm(1.5, 1), stats.norm(2.5, 1)], 3.1320e-2)


def rp54() -> ReferenceProblem:
    """The lower tail of a sum of 20 exponential inputs."""
    return _problem(partial(_linear, -8.951, np.ones(20)), [stats.expon()] * 20, 9.9060e-4)


def rp107() -> ReferenceProblem:
    """A plane in 10 dimensions."""
    return _problem(partial(_linear, 5 * np.sqrt(10), -np.ones(10)), [stats.norm()] * 10, 2.8665e-7)


def _rp110(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return np.minimum(
        np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b)
    )


def rp110() -> ReferenceProblem:
    """Two modes, where the levels lead to the lesser one."""
    return _problem(_rp110, [stats.norm()] * 2, 3.1958e-5)


def _rp111(x: np.ndarray) -> np.ndarray:
    return 12.5 - np.abs(x[:, 0] * x[:, 1])


def rp111() -> ReferenceProblem:
    """Four equal modes."""
    return _problem(_rp111, [stats.norm()] * 2, 8.0351e-7)


def _truss(x: np.ndarray) -> np.ndarray:
    loads = x[:, 4:]
    chords = loads @ [36, 100, 140, 140, 100, 36] / (x[:, 0] * x[:, 2])
    return 0.12 - chords - np.sqrt(2) * (loads @ [2, 6, 10, 10, 6, 2]) / (x[:, 1] * x[:, 3])


def truss() -> ReferenceProblem:
    """The deflection of a 23-bar truss. The inputs are E1, E2, A1, A2 and six loads."""
    moduli, areas = [lognormal(2.1e11, 2.1e10)] * 2, [lognormal(2e-3, 2e-4), lognormal(1e-3, 1e-4)]
    return _problem(_truss, [*moduli, *areas, *[gumbel(5e4, 7.5e3)] * 6], 1.5177e-3)


def _sum(size: int, reference: float) -> ReferenceProblem:
    function = partial(_linear, size + 0.6 * np.sqrt(size), -np.ones(size))
    return _problem(function, [lognormal(1, 0.2)] * size, reference)


def sum40() -> ReferenceProblem:
    """The upper tail of a sum of 40 log-normal inputs."""
    return _sum(40, 1.981e-3)


def sum100() -> ReferenceProblem:
    """The upper tail of a sum of 100 log-normal inputs."""
    return _sum(100, 1.735e-3)
