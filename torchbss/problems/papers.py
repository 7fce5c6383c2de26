"""The problems of the papers on Bayesian subset simulation and sequential design."""

import numpy as np
from scipy import stats

from torchbss.problem.laws import lognormal
from torchbss.problems.reference import ReferenceProblem

_FOUR_BRANCH = {-4.0: 5.5965e-9, 0.0: 4.457e-3}


def _branches(x: np.ndarray) -> np.ndarray:
    across, along = x[:, 0] - x[:, 1], (x[:, 0] + x[:, 1]) / np.sqrt(2)
    bowl, offset = 3 + 0.1 * across**2, 6 / np.sqrt(2)
    return np.column_stack([bowl - along, bowl + along, offset + across, offset - across])


def _weakest_branch(x: np.ndarray) -> np.ndarray:
    return _branches(x).min(1)


def four_branch(below: float = -4.0, *, system: bool = False) -> ReferenceProblem:
    """The four-branch series system: below -4 (Bect, Li and Vazquez 2017) or 0 (Li 2012).

    With `system`, the function returns the four branches in place of their minimum.
    """
    if below not in _FOUR_BRANCH:
        raise ValueError(f"below must be -4 or 0, which have references, not {below!r}")
    return ReferenceProblem(
        _branches if system else _weakest_branch,
        [stats.norm()] * 2,
        below=below,
        system="series" if system else None,
        reference=_FOUR_BRANCH[below],
    )


def _deflection(x: np.ndarray) -> np.ndarray:
    return 1.5 * 6**4 / 2.6e4 * x[:, 0] / x[:, 1] ** 3


def cantilever() -> ReferenceProblem:
    """The tip deflection of a beam, from its load and thickness (Bect, Li and Vazquez 2017)."""
    inputs = [stats.norm(1e-3, 2e-4), stats.norm(0.3, 0.03)]
    return ReferenceProblem(_deflection, inputs, above=6 / 325, reference=3.9372e-6)


def _clearance(x: np.ndarray) -> np.ndarray:
    mass, first, second, limit, force, duration = x.T
    frequency = np.sqrt((first + second) / mass)
    return 3 * limit - np.abs(2 * force / (first + second) * np.sin(frequency * duration / 2))


def oscillator() -> ReferenceProblem:
    """A non-linear oscillator with six inputs (Bect, Li and Vazquez 2017)."""
    moments = (1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (0.45, 0.075), (1, 0.2)
    inputs = [stats.norm(*pair) for pair in moments]
    return ReferenceProblem(_clearance, inputs, below=0, reference=1.5144e-8)


def _margin_2012(x: np.ndarray) -> np.ndarray:
    return 18.46154 - 7.476923e10 * x[:, 0] / x[:, 1] ** 3


def cantilever_2012() -> ReferenceProblem:
    """The beam of Li, Bect and Vazquez (2012). The reference is by quadrature."""
    inputs = [stats.norm(1e-3, 2e-4), stats.norm(250, 37.5)]
    return ReferenceProblem(_margin_2012, inputs, above=17.8, reference=3.7502e-5)


def _sinc_surface(x: np.ndarray) -> np.ndarray:
    return 2 - np.sinc(x[:, 0] / np.pi) - np.sinc((x[:, 1] + 2) / np.pi)


def sinc() -> ReferenceProblem:
    """A wavy surface with one small failure region (Auffray, Barbillon and Marin, section 4.1)."""
    inputs = [stats.uniform(-10, 20)] * 2
    return ReferenceProblem(_sinc_surface, inputs, below=0.01, reference=4.72e-4)


def _bumps(x: np.ndarray) -> np.ndarray:
    t = x[:, 0]
    return (0.4 * t - 0.3) ** 2 + np.exp(-11.534 * np.abs(t) ** 1.95) + np.exp(-5 * (t - 0.8) ** 2)


def one_dimensional() -> ReferenceProblem:
    """The illustration of Li (2012, section 3.5.1). The reference is by root finding."""
    return ReferenceProblem(_bumps, [stats.norm(0, 0.4)], above=1, reference=0.222857)


def _settling_time(x: np.ndarray) -> np.ndarray:
    """When the step response last leaves 2% of its final value."""
    gain, zero, drain, times = 0.93, 0.23, 0.35, np.linspace(0, 40, 2001)
    settled = []
    for forward, back in x:
        numerator = gain * forward * np.array([1, zero])
        denominator = np.polyadd([1, forward + back + drain, back * drain, 0], numerator)
        poles = np.roots(denominator)
        residues = np.polyval(numerator, poles) / (
            poles * np.polyval(np.polyder(denominator), poles)
        )
        excess = np.abs((np.exp(np.outer(times, poles)) @ residues).real) - 0.02
        last = min(np.flatnonzero(excess > 0)[-1], len(times) - 2)
        share = np.clip(excess[last] / (excess[last] - excess[last + 1]), 0, 1)
        settled.append(times[last] + share * times[1])
    return np.array(settled)


def controller() -> ReferenceProblem:
    """The settling time of a regulated two-compartment system (Vazquez and Bect 2009).

    The paper gives only the centre of the input law. The log-normal laws here, with coefficients
    of variation of 10%, are our choice, and the reference is by quasi-Monte Carlo on 2¹⁷ points.
    """
    inputs = [lognormal(0.6, 0.06), lognormal(0.15, 0.015)]
    return ReferenceProblem(_settling_time, inputs, above=12.5, reference=3.03e-2)
