"""95% intervals from standard errors, from counts, and from particles."""

import math

from scipy import special

Z95 = float(special.ndtri(0.975))
FEWEST_FAILURES = 10  # with fewer, a sample is too small for its event


def log_half_width(probability: float, error: float) -> float:
    return min(Z95 * error / probability, 100.0) if probability > 0 else 0.0


def interval_around(probability: float, error: float) -> tuple[float, float]:
    """From a standard error. It is symmetric in the logarithm, as such errors are factors."""
    width = log_half_width(probability, error)
    return probability * math.exp(-width), min(1.0, probability * math.exp(width))


def half_width(probability: float, interval: tuple[float, float]) -> float:
    """The larger distance from the probability to an end of its interval, relative to it."""
    return max(interval[1] / probability - 1, 1 - interval[0] / probability)


def binomial_bound(failures: float, n: float, confidence: float) -> float:
    """The exact upper confidence bound on a proportion (Clopper and Pearson 1934)."""
    if n - failures < 1e-3:
        return 1.0
    return float(special.betaincinv(failures + 1, n - failures, confidence))


def binomial_interval(failures: float, n: float) -> tuple[float, float]:
    confidence = float(special.ndtr(Z95))
    return 1 - binomial_bound(n - failures, n, confidence), binomial_bound(failures, n, confidence)


def particle_error(probability: float, squared_cov: float, freedom: float) -> float:
    """A standard error that gives Student's interval when it is multiplied by Z95."""
    student = float(special.stdtrit(freedom, special.ndtr(Z95)))
    return probability * math.sqrt(squared_cov) * student / Z95
