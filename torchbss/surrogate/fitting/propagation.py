"""Expectation propagation (Rasmussen and Williams 2006, section 3.6): known signs of a Gaussian
vector become Gaussian sites, which a process takes as noisy values.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack

from torchbss.surrogate.linalg import solve_lower

SOFTNESS = 1e-6  # the variance of the step in the likelihood, over the process variance
_SWEEPS = 30  # over the damping
_DIVERGED = 1e6  # the mean of a site, over the size of the prior


@dataclass(frozen=True)
class Sites:
    precisions: np.ndarray
    shifts: np.ndarray  # precisions times means
    log_evidence: float = 0.0


def _sweeps(
    prior_mean: np.ndarray,
    covariance: np.ndarray,
    signs: np.ndarray,
    start: Sites | None,
    damping: float,
) -> Sites:
    """Parallel, damped updates. The sites are for the process less its prior mean."""
    n = len(signs)
    floor = 1e-9 / (covariance.diagonal() + 1)
    precisions, shifts = floor.copy(), np.zeros(n)
    reach = np.abs(prior_mean).max() + covariance.max() ** 0.5
    if start is not None:
        known = len(start.shifts)
        precisions[:known], shifts[:known] = start.precisions, start.shifts
    for _ in range(round(_SWEEPS / damping)):
        root = np.sqrt(precisions)
        scaled = root[:, None] * covariance
        cholesky, failed = lapack.dpotrf(np.eye(n) + scaled * root, lower=True, clean=True)
        if failed or not np.abs(shifts / precisions).max() < _DIVERGED * reach:
            return Sites(floor, np.zeros(n), -math.inf)
        half, whitened = solve_lower(cholesky, scaled), solve_lower(cholesky, shifts / root)
        mean = half.T @ whitened
        variance = np.maximum(covariance.diagonal() - (half * half).sum(0), 1e-3 * SOFTNESS)
        cavity = variance / np.maximum(1 - variance * precisions, 1e-6)
        centre = mean + cavity * (precisions * mean - shifts)
        spread = np.sqrt(cavity + SOFTNESS)
        h = np.clip(signs * (prior_mean + centre) / spread, -1e3, 25)
        mills = math.sqrt(2 / math.pi) / special.erfcx(-h / math.sqrt(2))
        shrink = mills * (h + mills)
        wanted = np.maximum(shrink / (spread**2 - shrink * cavity), floor)
        wanted_shifts = wanted * (centre + signs * spread / (h + mills))
        misfit = (centre - shifts / precisions) ** 2 / (cavity + 1 / precisions)
        log_evidence = (
            special.log_ndtr(h).sum()
            + 0.5 * (np.log1p(cavity * precisions).sum() + misfit.sum() - whitened @ whitened)
            - np.log(cholesky.diagonal()).sum()
        )
        change = np.abs(wanted - precisions) * variance
        precisions = precisions + damping * (wanted - precisions)
        shifts = shifts + damping * (wanted_shifts - shifts)
        if change.max() < 0.01:
            break
    if not np.isfinite(log_evidence + precisions.sum() + shifts.sum()):
        return Sites(floor, np.zeros(n), -math.inf)
    return Sites(precisions, shifts, log_evidence)


def propagate(
    prior_mean: np.ndarray, covariance: np.ndarray, signs: np.ndarray, start: Sites | None
) -> Sites:
    """Many calls close together can make the updates diverge, and they then start again, slower."""
    with np.errstate(all="ignore"):
        sites = _sweeps(prior_mean, covariance, signs, start, 0.5)
        return (
            sites
            if math.isfinite(sites.log_evidence)
            else _sweeps(prior_mean, covariance, signs, None, 0.15)
        )
