"""Harder problems from the literature: strong curvature, many islands, many inputs.

Each fails below 0. The references were recomputed, by quadrature or importance sampling.
"""

import numpy as np
from scipy import stats

from torchbss.problem.laws import gumbel, lognormal, weibull
from torchbss.problems.reference import ReferenceProblem


def _flood(x: np.ndarray) -> np.ndarray:
    discharge, strickler, downstream, upstream = x.T
    slope = (upstream - downstream) / 5000
    return 58.5 - downstream - (discharge / (300 * strickler * np.sqrt(slope))) ** 0.6


def flood() -> ReferenceProblem:
    """The river dyke of OpenTURNS's use cases. The level has a pole at the edge of a support."""
    floods = stats.make_distribution(stats.gumbel_r)() * 558 + 1013
    inputs = [
        stats.truncate(floods, lb=0),
        stats.truncnorm(-4, np.inf, 30, 7.5),
        stats.uniform(49, 2),
        stats.uniform(54, 2),
    ]
    return ReferenceProblem(_flood, inputs, below=0, reference=6.404e-4)


def _steel_column(x: np.ndarray) -> np.ndarray:
    strength, (breadth, thickness, height, bow, modulus) = x[:, 0], x[:, 4:].T
    load, flange = x[:, 1:4].sum(1), breadth * thickness
    critical = modulus * flange / 2 * (np.pi * height / 7500) ** 2
    return strength - load / flange * (0.5 + bow / height / (1 - load / critical))


def steel_column() -> ReferenceProblem:
    """A bowed column under three loads (Kuschel and Rackwitz 1997)."""
    loads = [stats.norm(5e5, 5e4), *[gumbel(6e5, 9e4)] * 2]
    section = [lognormal(300, 3), lognormal(20, 2), lognormal(300, 5)]
    inputs = [lognormal(400, 35), *loads, *section, stats.norm(30, 10), weibull(2.1e5, 4200)]
    return ReferenceProblem(_steel_column, inputs, below=0, reference=3.879e-6)


def _damped(x: np.ndarray) -> np.ndarray:
    masses, springs, damping, (noise, capacity) = np.split(x.T, 4)
    frequencies = np.sqrt(springs / masses)
    frequency, ratio = frequencies.mean(0), damping.mean(0)
    detuning = (frequencies[0] - frequencies[1]) / frequency
    width = damping.prod(0) * (4 * ratio**2 + detuning**2) + masses[1] / masses[0] * ratio**2
    drive = (damping * frequencies**3).sum(0) * frequencies[0] / frequency**4
    variance = np.pi * noise * drive / (16 * frequencies[1] ** 3 * width)
    return capacity - 3 * springs[1] * np.sqrt(variance)


def _two_masses(capacity: float, reference: float) -> ReferenceProblem:
    means = 1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, capacity
    variations = 0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1
    inputs = [lognormal(mean, mean * v) for mean, v in zip(means, variations, strict=True)]
    return ReferenceProblem(_damped, inputs, below=0, reference=reference)


def damped15() -> ReferenceProblem:
    """Two damped masses under white noise (Der Kiureghian and De Stefano 1991)."""
    return _two_masses(15, 4.768e-3)


def damped27() -> ReferenceProblem:
    """`damped15`, with a mean capacity of 27.5."""
    return _two_masses(27.5, 3.768e-7)


def _rastrigin(x: np.ndarray) -> np.ndarray:
    return 10 + (5 * np.cos(2 * np.pi * x) - x * x).sum(1)


def rastrigin() -> ReferenceProblem:
    """Dozens of islands of failure, in two inputs (Echard, Gayton and Lemaire 2011)."""
    return ReferenceProblem(_rastrigin, [stats.norm()] * 2, below=0, reference=7.289e-2)


def _rp63(x: np.ndarray) -> np.ndarray:
    return np.square(x[:, 1:]).sum(1) / 10 - 4.5 - x[:, 0]


def rp63() -> ReferenceProblem:
    """A paraboloid in a hundred inputs, with the origin in failure (the TNO challenge)."""
    return ReferenceProblem(_rp63, [stats.norm()] * 100, below=0, reference=3.7694e-4)
