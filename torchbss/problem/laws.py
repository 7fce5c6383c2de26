"""Laws stated the way engineers state them: by mean and standard deviation, or by cases."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.optimize.elementwise import find_root

from torchbss import arguments, words
from torchbss.problem.marginals.continuous import quietly
from torchbss.problem.marginals.discrete import from_masses
from torchbss.problem.marginals.mixtures import mixed
from torchbss.problem.marginals.reading import as_marginal, has_quantiles, is_constant
from torchbss.problem.marginals.varying import Fixed, Mixed, Parametric, Varying


def _checked(name: str, value: Any, positive: bool = True) -> Any:
    """A number; or an array, as in a conditional law, with NaN for what is out of range."""
    if not isinstance(value, np.ndarray) or not value.ndim:
        return (arguments.positive if positive else arguments.finite)(name, value)
    return np.where(value > 0, value, np.nan) if positive else value


def _stated(law: Any, name: str, mean: Any, sd: Any) -> Any:
    """SciPy's parameters would tell a reviewer little."""
    if np.ndim(mean) == np.ndim(sd) == 0:
        law.words = f"{name}(mean={float(mean):.10g}, sd={float(sd):.10g})"
    return law


def lognormal(mean: Any, sd: Any) -> Any:
    """The frozen SciPy log-normal law with this mean and standard deviation."""
    mean, sd = _checked("mean", mean), _checked("sd", sd)
    variance = np.log1p((sd / mean) ** 2)
    law = stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))
    return _stated(law, "lognormal", mean, sd)


def gumbel(mean: Any, sd: Any) -> Any:
    """The frozen SciPy Gumbel law of largest values with this mean and standard deviation."""
    scale = _checked("sd", sd) * math.sqrt(6) / math.pi
    law = stats.gumbel_r(_checked("mean", mean, positive=False) - np.euler_gamma * scale, scale)
    return _stated(law, "gumbel", mean, sd)


def weibull(mean: Any, sd: Any) -> Any:
    """The frozen SciPy two-parameter Weibull law with this mean and standard deviation."""
    mean, sd = _checked("mean", mean), _checked("sd", sd)
    if np.ndim(sd / mean) == 0 and not 1e-5 <= sd / mean <= 100:
        raise ValueError(f"sd / mean must lie between 1e-5 and 100, not {sd / mean:g}")

    def excess(inverse_shape: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        ratio = special.gammaln(1 + 2 * inverse_shape) - 2 * special.gammaln(1 + inverse_shape)
        return ratio - wanted

    inverse_shape = find_root(excess, (1e-6, 20), args=(np.log1p((sd / mean) ** 2),)).x
    law = stats.weibull_min(1 / inverse_shape, scale=mean / special.gamma(1 + inverse_shape))
    return _stated(law, "weibull", mean, sd)


def _has_arrays(law: Any) -> bool:
    if has_quantiles(law) and not isinstance(law, torch.distributions.Distribution):
        with quietly():
            return hasattr(law, "support") and bool(np.ndim(law.support()[0]))
    return isinstance(law, Mixed) or (isinstance(law, np.ndarray) and bool(law.ndim))


def _varying_part(law: Any) -> Varying:
    if is_constant(law) or isinstance(law, np.ndarray):
        return Parametric(stats.norm(law, 0))
    if isinstance(law, Mixed):
        return law
    if hasattr(law, "dist") or _has_arrays(law):
        return Parametric(law)
    return Fixed(as_marginal("of mixture", law))


def mixture(laws: Sequence[Any], weights: Sequence[Any]) -> Any:
    """An input that follows each of `laws`, or numbers, with the probability in `weights`.

    `mixture([0, stats.norm(5, 1)], [0.9, 0.1])` is a load that is absent nine times in ten. In a
    conditional law, the weights, the numbers and the laws' parameters may be arrays.
    """
    if len(weights) == len(laws) and any(map(_has_arrays, [*laws, *weights])):
        rows = np.array(np.broadcast_arrays(*weights), float).reshape(len(laws), -1)
        valid = (rows >= 0).all(0) & np.isclose(rows.sum(0), 1, rtol=1e-6)
        return Mixed([_varying_part(law) for law in laws], np.where(valid, rows, np.nan))
    shares = np.array([arguments.not_negative("weights", weight) for weight in weights])
    if len(shares) != len(laws) or not math.isclose(shares.sum(), 1, rel_tol=1e-6):
        raise ValueError(f"weights must be one for each law, and sum to 1, not {weights!r}")
    parts = [
        from_masses([arguments.finite("laws", law)], [1.0])
        if is_constant(law)
        else as_marginal("of mixture", law)
        for law, share in zip(laws, shares, strict=True)
        if share
    ]
    stated = (f"{share:g} of {words.of_law(law)}" for law, share in zip(laws, shares, strict=True))
    whole = mixed(parts, shares[shares > 0] / shares.sum())
    return replace(whole, words=f"mixture({', '.join(stated)})")
