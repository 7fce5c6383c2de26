"""OpenTURNS's laws, known by their methods alone: the package is never imported."""

from typing import Any

import numpy as np


def is_law(law: Any) -> bool:
    return hasattr(law, "computeQuantile") and hasattr(law, "isDiscrete")


def inner(law: Any) -> Any:
    """The law itself, which its generic wrapper hides."""
    return law.getImplementation() if hasattr(law, "getImplementation") else law


class Continuous:
    """With SciPy's names."""

    def __init__(self, law: Any) -> None:
        self.law = law

    def support(self) -> tuple[float, float]:
        ends = self.law.getRange()
        return (
            ends.getLowerBound()[0] if ends.getFiniteLowerBound()[0] else -np.inf,
            ends.getUpperBound()[0] if ends.getFiniteUpperBound()[0] else np.inf,
        )

    def _at(self, method: str, x: np.ndarray) -> np.ndarray:
        return self._shaped(x, lambda flat: getattr(self.law, method)(flat[:, None]))

    def _shaped(self, values: np.ndarray, function: Any) -> np.ndarray:
        values = np.asarray(values, float)
        answers, known = np.full(values.shape, np.nan), ~np.isnan(values)
        if known.any():
            answers[known] = np.ravel(function(values[known]))
        return answers

    def ppf(self, p: np.ndarray) -> np.ndarray:
        return self._shaped(p, lambda flat: self.law.computeQuantile(flat.tolist(), False))

    def isf(self, p: np.ndarray) -> np.ndarray:
        return self._shaped(p, lambda flat: self.law.computeQuantile(flat.tolist(), True))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._at("computeCDF", x)

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._at("computeComplementaryCDF", x)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        logs = self._at("computeLogPDF", x)
        return np.where(logs < -1e300, -np.inf, logs)
