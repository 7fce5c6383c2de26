"""From a correlation of the inputs to that of their normal scores (Nataf 1962).

The inputs' correlation is a power series in the scores', whose coefficients are products of the
inputs' own in Hermite's polynomials (Mehler's formula).
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special

from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.discrete import Discrete

_SCORES = np.linspace(-12, 12, 48001)  # fine enough to place the steps of a discrete law
_ROOTS = np.sqrt(special.softmax(-0.5 * _SCORES**2))  # of the weights
_TERMS = 100


@dataclass(frozen=True, eq=False)
class Expansion:
    values: np.ndarray  # standardised, times _ROOTS
    coefficients: np.ndarray


def expansion(name: str, law: Marginal | Discrete, ranks: bool) -> Expansion:
    values = law.quick().from_normal(torch.from_numpy(_SCORES)).numpy()
    if ranks:
        values = special.ndtr(_SCORES if law.atoms is None else law.atoms.score(values, _SCORES))
    with np.errstate(all="ignore"):
        values = (values - _ROOTS**2 @ values) * _ROOTS
        values /= np.linalg.norm(values)
    if not np.square(values[np.abs(_SCORES) > 9]).sum() < 1e-3:
        raise ValueError(
            f"{name!r} has no finite variance, and so no Pearson correlation: use "
            "correlation_kind='spearman'"
        )
    before, polynomial, coefficients = 0 * _ROOTS, _ROOTS, [0.0]
    for k in range(1, _TERMS):
        before, polynomial = polynomial, (_SCORES * polynomial - (k - 1) ** 0.5 * before) / k**0.5
        coefficients.append(polynomial @ values)
    return Expansion(values, np.array(coefficients))


def solve(first: Expansion, second: Expansion, wanted: float, what: str) -> float:
    ends = float(first.values @ second.values[::-1]), float(first.values @ second.values)
    if not ends[0] < wanted < ends[1]:
        raise ValueError(
            f"{what} cannot be {wanted:g}: their laws reach only from {ends[0]:.4g} to "
            f"{ends[1]:.4g}"
        )
    series, side = np.polynomial.Polynomial(first.coefficients * second.coefficients), wanted > 0
    end = math.copysign(1, wanted)
    rest = ends[int(side)] - series(end)  # of the terms left out, which matter only near the end
    return optimize.brentq(lambda r: series(r) + rest * abs(r) ** _TERMS - wanted, 0, end)
