"""Problems whose inputs are conditional, discrete or dependent. `benchmarks.accuracy` runs them."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import torchbss as bss
from torchbss.problems import ReferenceProblem

Z = stats.norm()


def pearson() -> ReferenceProblem:
    return ReferenceProblem(
        lambda x: x[:, 0] ** 2 - 2 * x[:, 1],
        [bss.lognormal(10, 2), bss.gumbel(20, 5)],
        below=0,
        correlation={(0, 1): 0.5},
        correlation_kind="pearson",
        reference=4.1125e-3,
    )


def count() -> ReferenceProblem:
    masses = np.array([0.9, 0.09, 0.01])
    inputs = [stats.rv_discrete(values=([0, 1, 2], masses)), Z]
    return ReferenceProblem(lambda x: x.sum(1), inputs, above=5, reference=masses @ Z.sf([5, 4, 3]))


def absent_load(chance: float) -> ReferenceProblem:
    load = bss.mixture([0, stats.norm(5, 1)], [chance, 1 - chance])
    truth = chance * Z.sf(10) + (1 - chance) * Z.sf(5 / 2**0.5)
    inputs = {"r": stats.norm(10, 1), "s": load}
    return ReferenceProblem(lambda r, s: r - s, inputs, below=0, reference=truth)


def clayton() -> ReferenceProblem:
    import openturns as ot

    joint = ot.JointDistribution([ot.Normal()] * 2, ot.ClaytonCopula(2))
    truth = (2 / Z.cdf(-4) ** 2 - 1) ** -0.5
    return ReferenceProblem(lambda x: x.max(1), joint, below=-4, reference=truth)


def few_data(n: int = 30) -> ReferenceProblem:
    """A normal load fitted from `n` values, whose mean was 0 and whose deviation was 1."""
    inputs = {
        "variance": stats.invgamma((n - 1) / 2, scale=(n - 1) / 2),
        "mean": lambda variance: stats.norm(0, np.sqrt(variance / n)),
        "load": lambda mean, variance: stats.norm(mean, np.sqrt(variance)),
    }
    truth = stats.t.sf(4 / (1 + 1 / n) ** 0.5, n - 1)
    return ReferenceProblem(lambda variance, mean, load: load, inputs, above=4, reference=truth)


def _period(Hs: np.ndarray) -> object:
    """Given the wave height (Vanem and Bitner-Gregersen 2012)."""
    scatter = 0.04 + 0.1748 * np.exp(-0.2243 * Hs)
    return stats.lognorm(scatter, scale=np.exp(0.1 + 1.489 * Hs**0.1901))


# Two responses of Mackay and Haselsteiner.
def _one_resonance(Hs: np.ndarray, Tz: np.ndarray) -> np.ndarray:
    return 2 * Hs / (1 + 0.007 * (1.2796 * Tz - 30) ** 2)


def _two_resonances(Hs: np.ndarray, Tz: np.ndarray) -> np.ndarray:
    peak = 1.2796 * Tz
    return Hs * (4 / (1 + 0.1 * (peak - 25) ** 2) + 1.1 / (1 + 0.05 * (peak - 12.5) ** 2))


def sea_state(response: Callable[..., np.ndarray], limit: float) -> ReferenceProblem:
    height = stats.weibull_min(1.471, 0.8888, 2.776)
    # The trapezoidal rule, on the normal scores of both.
    scores = np.linspace(-8, 8, 1600)
    weights, Hs = Z.pdf(scores) / Z.pdf(scores).sum(), height.isf(Z.sf(scores))[:, None]
    law = _period(Hs)
    failed = response(Hs, law.median() * np.exp(law.args[0] * scores)) > limit
    inputs = {"Hs": height, "Tz": _period}
    return ReferenceProblem(response, inputs, above=limit, reference=weights @ failed @ weights)


PROBLEMS = {
    "sea_A15": partial(sea_state, _one_resonance, 15),
    "sea_A20": partial(sea_state, _one_resonance, 20),
    "sea_B17": partial(sea_state, _two_resonances, 17),
    "sea_B22": partial(sea_state, _two_resonances, 22),
    "pearson": pearson,
    "count": count,
    "absent_70": partial(absent_load, 0.7),
    "absent_90": partial(absent_load, 0.9),
    "clayton": clayton,
    "few_data": few_data,
}
