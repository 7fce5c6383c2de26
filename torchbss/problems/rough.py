"""Outputs in pieces: kinks, jumps, a pole and rounding. Each fails below 0.

Those without a source are our own. References are closed forms, quadrature, or importance sampling.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from torchbss.problem.laws import lognormal
from torchbss.problems.reference import ReferenceProblem


def _of_normals(
    function: Callable[[np.ndarray], np.ndarray], size: int, reference: float
) -> ReferenceProblem:
    return ReferenceProblem(function, [stats.norm()] * size, below=0, reference=reference)


def _diagonal(x: np.ndarray) -> np.ndarray:
    """The standard normal variable along the diagonal of these columns."""
    return x.sum(1) / np.sqrt(x.shape[1])


def _roof(x: np.ndarray) -> np.ndarray:
    load, span, steel, concrete, steel_modulus, concrete_modulus, steel_limit, concrete_limit = x.T
    compliance = 3.81 / (concrete * concrete_modulus) + 1.13 / (steel * steel_modulus)
    sag = 0.03 - load * span**2 / 2 * compliance
    crushing = 1 - 1.185 * load * span / (concrete_limit * concrete)
    yielding = 1 - 0.75 * load * span / (steel_limit * steel)
    return np.minimum(sag, np.minimum(crushing, yielding))


def roof() -> ReferenceProblem:
    """A roof truss that may sag, crush or yield (Yi, Cheng and Liu 2022)."""
    means = 2e4, 12, 9.82e-4, 0.04, 2e11, 3e10, 3.35e8, 1.34e7
    variations = 0.07, 0.01, 0.06, 0.12, 0.06, 0.06, 0.12, 0.18
    inputs = [lognormal(mean, mean * v) for mean, v in zip(means, variations, strict=True)]
    return ReferenceProblem(_roof, inputs, below=0, reference=3.403e-3)


def _black_swan(x: np.ndarray) -> np.ndarray:
    return 5 - np.where(x[:, 0] > 2, x[:, 1], x[:, 0])


def black_swan() -> ReferenceProblem:
    """The input that leads the levels hands over to another at a jump (Au and Wang 2014)."""
    return _of_normals(_black_swan, 2, 6.5214e-9)


def _if_else(x: np.ndarray) -> np.ndarray:
    return 4.75 - 5.75 * (x[:, 3] > 3.75) - _diagonal(x[:, :3])


def if_else() -> ReferenceProblem:
    """A branch on one input, behind which most failures lie."""
    return _of_normals(_if_else, 4, 7.5406e-5)


def _buckling(x: np.ndarray) -> np.ndarray:
    return np.where(_diagonal(x[:, 3:]) > 3.8, -5.0, 4 - _diagonal(x[:, :3]))


def buckling() -> ReferenceProblem:
    """A collapse without warning, beyond an oblique plane."""
    return _of_normals(_buckling, 6, 1.0402e-4)


def _worst_of_six(x: np.ndarray) -> np.ndarray:
    return (4 - x).min(1)


def worst_of_six() -> ReferenceProblem:
    """The least of six like margins."""
    return _of_normals(_worst_of_six, 6, 1.9001e-4)


def _hidden(x: np.ndarray) -> np.ndarray:
    return np.minimum(4.5 - _diagonal(x[:, :5]), 12 - 3 * _diagonal(x[:, 5:]))


def hidden() -> ReferenceProblem:
    """A steep mode, in ten inputs, that shows in the output only near its failure."""
    return _of_normals(_hidden, 10, 3.5069e-5)


def _suspension(x: np.ndarray) -> np.ndarray:
    spring, tyre, damping = x.T
    wheel, body = 0.8158, 3.2633
    response = (tyre / (body + wheel) - spring / wheel) ** 2 + spring**2 / (body * wheel)
    response += tyre * damping**2 / (wheel * body**2)
    return np.pi * 1000 * wheel * response / (0.27 * 981**2 * damping) - 1


def suspension() -> ReferenceProblem:
    """The road holding of a vehicle, which fails only beyond a pole, where the damping is 0."""
    inputs = [stats.norm(424, 10), stats.norm(1480, 10), stats.norm(47, 10)]
    return ReferenceProblem(_suspension, inputs, below=0, reference=1.3008e-6)


def _three_digits(x: np.ndarray) -> np.ndarray:
    return 235.4 - np.array([float(f"{stress:.3g}") for stress in 150 * np.exp(_diagonal(x) / 10)])


def three_digits() -> ReferenceProblem:
    """A smooth response that is printed with three digits."""
    return _of_normals(_three_digits, 4, 3.2298e-6)
