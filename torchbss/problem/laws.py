"""Laws stated the way engineers state them: by mean and standard deviation."""

import math
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from torchbss import arguments


def lognormal(mean: float, sd: float) -> Any:
    """The frozen SciPy log-normal law with this mean and standard deviation."""
    mean, sd = arguments.positive("mean", mean), arguments.positive("sd", sd)
    variance = math.log1p((sd / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def gumbel(mean: float, sd: float) -> Any:
    """The frozen SciPy Gumbel law of largest values with this mean and standard deviation."""
    scale = arguments.positive("sd", sd) * math.sqrt(6) / math.pi
    return stats.gumbel_r(arguments.finite("mean", mean) - np.euler_gamma * scale, scale)


def weibull(mean: float, sd: float) -> Any:
    """The frozen SciPy two-parameter Weibull law with this mean and standard deviation."""
    mean, sd = arguments.positive("mean", mean), arguments.positive("sd", sd)
    if not 1e-5 <= sd / mean <= 100:
        raise ValueError(f"sd / mean must lie between 1e-5 and 100, not {sd / mean:g}")

    def excess(inverse_shape: float) -> float:
        ratio = special.gammaln(1 + 2 * inverse_shape) - 2 * special.gammaln(1 + inverse_shape)
        return ratio - math.log1p((sd / mean) ** 2)

    inverse_shape = optimize.brentq(excess, 1e-6, 20, xtol=1e-16)
    return stats.weibull_min(1 / inverse_shape, scale=mean / special.gamma(1 + inverse_shape))
