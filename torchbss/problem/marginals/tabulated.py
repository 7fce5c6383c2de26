"""Laws that are known by a table of their quantiles."""

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from torchbss.problem.marginals.atoms import scores_of

Mass = Callable[[np.ndarray], np.ndarray]


class Tabulated:
    """Through the values `x` at the normal scores `z`. Beyond them, it stays at their ends."""

    def __init__(self, z: np.ndarray, x: np.ndarray) -> None:
        known = np.isfinite(x) & np.isfinite(z)
        z, x = z[known], x[known]
        rising = np.append(True, z[1:] > np.maximum.accumulate(z)[:-1] + 1e-12)
        self._value = interpolate.PchipInterpolator(z[rising], x[rising])
        x, first = np.unique(x, return_index=True)
        self._score = interpolate.PchipInterpolator(x, z[first])

    @classmethod
    def inverting(cls, cdf: Mass, sf: Mass, x: np.ndarray) -> "Tabulated":
        x = np.unique(x)
        return cls(scores_of(cdf(x), sf(x)), x)

    def value(self, z: np.ndarray) -> np.ndarray:
        return self._value(np.clip(z, *self._value.x[[0, -1]]))

    def _scores(self, x: np.ndarray) -> np.ndarray:
        return self._score(np.clip(x, *self._score.x[[0, -1]]))

    def ppf(self, p: np.ndarray) -> np.ndarray:
        return self.value(special.ndtri(p))

    def isf(self, p: np.ndarray) -> np.ndarray:
        return self.value(-special.ndtri(p))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(self._scores(x))

    def sf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(-self._scores(x))
