"""The 95% interval: the surrogate's calibrated error and the sampling error together."""

import math

import torch
from scipy import special

from torchbss.criteria.cloud import Cloud, component_variances
from torchbss.integration.sampler import POOL_SIZE, Integral, Sampler
from torchbss.surrogate.belief import Belief, Component

Z95 = 1.959964
FEWEST_FAILURES = 10  # with fewer, a sample is too small for its event

# A posterior deviation takes the kernel, its fitted hyperparameters and stationarity for granted,
# and its interval holds far less often than it claims. This factor buys coverage with calls.
SAFETY = 1.7
_ROUGH_SAFETY = 2.2  # for an output that has shown a kink or a jump
_NOISY_SAFETY = 1.0  # where noise dominates, the Gaussian posterior is close to the truth
_SIGN_SAFETY = 1.9  # for a classifier, which has no prediction errors to calibrate with
_EARLY_BAND = 3.0  # the band, in calibrated deviations, of a run stopped before its checks


def _safety(component: Component) -> float:
    if component.by_signs:
        return _SIGN_SAFETY
    if component.noisy:
        return component.inflation * _NOISY_SAFETY
    return component.inflation * (_ROUGH_SAFETY if component.rough else SAFETY)


def surrogate_error(cloud: Cloud, generator: torch.Generator) -> float:
    """The calibrated standard deviation of the probability that is due to the surrogate.

    It includes how far the estimate hangs on the size of the deviations themselves.
    """
    sds = component_variances(cloud, generator).sqrt().tolist()
    parts = (sd * _safety(c) for sd, c in zip(sds, cloud.belief.components, strict=True))
    return math.hypot(*parts, cloud.probability() - cloud.sharpened().probability())


def unseen_share(rtol: float) -> float:
    """The probes look for modes down to this share of the estimate. Smaller ones may be there, so
    the interval takes in that much as a further error.
    """
    return 0.5 * rtol


def log_half_width(probability: float, *errors: float, unseen: float = 0.0) -> float:
    """From independent standard errors, and the share allowed for unseen modes."""
    error = math.hypot(*errors, math.log1p(unseen) / Z95 * probability)
    return min(Z95 * error / probability, 100.0) if probability > 0 else 0.0


def interval_around(probability: float, *errors: float, unseen: float = 0.0) -> tuple[float, float]:
    """Symmetric in the logarithm, as errors in a rare probability are factors."""
    width = log_half_width(probability, *errors, unseen=unseen)
    return probability * math.exp(-width), min(1.0, probability * math.exp(width))


def half_width(probability: float, interval: tuple[float, float]) -> float:
    return max(interval[1] / probability - 1, 1 - interval[0] / probability)


def early_edges(cloud: Cloud) -> tuple[Cloud, Cloud]:
    """The least and the most failure that the interval of an early stop has to span."""
    return cloud.widened(1.0).edges(_EARLY_BAND)


def pointwise_band(
    belief: Belief, generator: torch.Generator, previous: Cloud | None = None
) -> tuple[float, float]:
    """The probability, were the model wrong by several deviations everywhere, in either sense."""
    outer = Sampler(belief, POOL_SIZE, generator, previous, _EARLY_BAND).draw(belief)
    low, high = early_edges(outer)
    return low.probability(), high.probability()


def measure(
    belief: Belief, generator: torch.Generator, settled: bool, unseen: float = 0.0
) -> tuple[Integral, tuple[float, float]]:
    """The probability under a frozen belief, and its interval.

    A variance says little about a skewed posterior. So unless the belief is `settled`, by calls
    aimed at this very event, the interval also spans a pointwise band.
    """
    sampler = Sampler(belief, POOL_SIZE, generator)
    integral, cloud = sampler.integrate(belief.sharpened(), 0.01, 2**18), sampler.draw(belief)
    errors = surrogate_error(cloud, generator), integral.error
    low, high = interval_around(integral.probability, *errors, unseen=unseen)
    if settled:
        return integral, (low, high)
    lowest, highest = pointwise_band(belief, generator, cloud)
    return integral, (min(low, lowest), max(high, highest))


def binomial_bound(failures: float, n: int, confidence: float) -> float:
    """The exact upper confidence bound on a proportion (Clopper and Pearson 1934)."""
    if n - failures < 1e-3:
        return 1.0
    return float(special.betaincinv(failures + 1, n - failures, confidence))


def binomial_interval(failures: float, n: int) -> tuple[float, float]:
    return 1 - binomial_bound(n - failures, n, 0.975), binomial_bound(failures, n, 0.975)


def particle_error(probability: float, squared_cov: float, freedom: float) -> float:
    """A standard error that gives Student's interval when it is multiplied by Z95."""
    return probability * math.sqrt(squared_cov) * float(special.stdtrit(freedom, 0.975)) / Z95
