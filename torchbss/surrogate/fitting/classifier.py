"""A Gaussian process that knows only the side on which each call fell.

It serves where a call has no usable value: crashes, infinite outputs, and a jump at the threshold.
Expectation propagation (Rasmussen and Williams 2006, section 3.6) turns the signs into Gaussian
sites, so the result is an ordinary frozen posterior.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy import special
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from torchbss.surrogate.belief import Component
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting.kriging import MOST_INPUTS_WITH_CROSS_TERMS
from torchbss.surrogate.fitting.linalg import solve_lower
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.prior import ExactMatern, Prior, trend_matrix, trend_terms
from torchbss.surrogate.solution import Solution, condition

_SOFTNESS = 1e-6  # the variance of the step in the likelihood, over the process variance
_SWEEPS, _DAMPING = 60, 0.5
_CHOICE_GROWTH = 1.15
_SURE = 3.0  # standard deviations at which a call's side is believed, where that side is common
_FAR = 0.08  # if the call lies beyond this share of the pinned value; the boundary keeps its doubt

# From wiggly to nearly flat boundaries: the length scale over √d, then the prior standard
# deviations of the linear and the quadratic terms, over that of the process.
_SHAPES = (
    (0.7, 2.0, 0.1),
    (0.7, 8.0, 0.3),
    (2.0, 1.0, 0.1),
    (2.0, 3.0, 0.5),
    (2.0, 15.0, 2.0),
    (2.0, 10.0, 0.01),
    (2.0, 60.0, 0.01),
)

_JUMP_PAIRS = 4  # how many of the closest calls on opposite sides must show the jump
_JUMP_GAP = 1.0  # in standard deviations; calls farther apart cannot tell a jump from a slope
_JUMP_RATIO = 6.0  # how much steeper than between neighbours on one side


@dataclass(frozen=True)
class _Sites:
    precisions: np.ndarray
    shifts: np.ndarray  # precisions times means
    log_evidence: float = 0.0


def _propagate(
    prior_mean: np.ndarray, covariance: np.ndarray, signs: np.ndarray, start: _Sites | None
) -> _Sites:
    """Parallel, damped updates. The sites are for the process less its prior mean."""
    n = len(signs)
    floor = 1e-9 / (covariance.diagonal() + 1)
    precisions, shifts = floor.copy(), np.zeros(n)
    if start is not None:
        known = len(start.shifts)
        precisions[:known], shifts[:known] = start.precisions, start.shifts
    for _ in range(_SWEEPS):
        root = np.sqrt(precisions)
        scaled = root[:, None] * covariance
        cholesky, failed = lapack.dpotrf(np.eye(n) + scaled * root, lower=True, clean=True)
        if failed:
            return _Sites(floor, np.zeros(n), -math.inf)
        half, whitened = solve_lower(cholesky, scaled), solve_lower(cholesky, shifts / root)
        mean = half.T @ whitened
        variance = np.maximum(covariance.diagonal() - (half * half).sum(0), 1e-3 * _SOFTNESS)
        cavity = variance / np.maximum(1 - variance * precisions, 1e-6)
        centre = mean + cavity * (precisions * mean - shifts)
        spread = np.sqrt(cavity + _SOFTNESS)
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
        precisions = precisions + _DAMPING * (wanted - precisions)
        shifts = shifts + _DAMPING * (wanted_shifts - shifts)
        if change.max() < 0.01:
            break
    return _Sites(precisions, shifts, log_evidence if np.isfinite(log_evidence) else -math.inf)


@cache
def _prior(dimension: int, length: float, linear: float, quadratic: float) -> Prior:
    terms = trend_terms(dimension, 2, cross=dimension <= MOST_INPUTS_WITH_CROSS_TERMS)
    sds = np.where(terms[:, 0] > 0, quadratic, linear)
    sds[0] = 10 * linear
    kernel = ExactMatern(2.5).double().requires_grad_(False)
    kernel.lengthscale = length * math.sqrt(dimension)
    return Prior(kernel, dimension, terms, sds**-2)


def _sharpened(
    prior: Prior, x: np.ndarray, values: np.ndarray, ratios: np.ndarray, unit: float, reach: float
) -> Solution:
    """The posterior, made sure of each call's own side with no change of its mean.

    A call far from the boundary hardly moves a Gaussian approximation, which goes on giving the
    other side a small chance there. Against a rare event that is not small, and no call removes it.
    Each call is made only as sure as the input density there needs, for a boundary `reach` from
    the origin: any more would pin the boundary itself.
    """
    plain = condition(prior, x, values, ratios, unit**-2)
    posterior = plain.freeze(Features(), torch.device("cpu"), "torch")
    means, variances = (values.numpy() for values in posterior.moments(torch.from_numpy(x)))
    depths = np.abs(means).clip(_FAR, 1)
    sure = _SURE**2 + 1.5 * reach**2 * depths * (2 - depths)
    lacking = sure / np.maximum(np.abs(means), _FAR) ** 2 - 1 / variances
    extra = np.where(np.abs(means) > _FAR, np.maximum(lacking, 0), 0) / unit**2
    precisions = 1 / ratios + extra
    return condition(
        prior, x, (values / ratios + means * extra) / precisions, 1 / precisions, unit**-2
    )


class Classifier:
    """Signs leave the scale of the process open, and a Gaussian posterior then doubts even the
    safest point, which would swamp a rare probability. So the call nearest the origin is pinned to
    a value in proportion to its distance from the other side.
    """

    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.options, self.dimension = options, dimension
        self.choices = list(itertools.product(options.spaces, _SHAPES))
        self.choice, self.chosen_at = self.choices[0], 0
        self.sites: dict[tuple[str, tuple[float, float, float]], _Sites] = {}
        self.labels, self.pinned = np.empty(0, bool), 0

    def update(self, z: np.ndarray, labels: np.ndarray) -> Component:
        """The latent process is positive where `labels` is true."""
        options, n, signs = self.options, len(z), np.where(labels, 1.0, -1.0)
        pinned = int((z * z).sum(1).argmin())
        if pinned != self.pinned or not np.array_equal(self.labels, labels[: len(self.labels)]):
            self.sites = {}
        self.labels, self.pinned = labels, pinned
        reach = np.linalg.norm(z[labels != labels[pinned]] - z[pinned], axis=1).min()
        depth = signs[pinned] * reach
        x = {name: options.on_host(features, z) for name, features in options.spaces.items()}
        contenders = [self.choice]
        if n >= _CHOICE_GROWTH * self.chosen_at:
            contenders, self.chosen_at = self.choices, n
        means = {}
        for choice in contenders:
            features, prior = x[choice[0]], _prior(self.dimension, *choice[1])
            trend = trend_matrix(features, prior.terms)
            covariance = (
                prior.correlation(*[torch.from_numpy(features)] * 2).numpy()
                + trend / prior.precisions @ trend.T
            )
            gain = covariance[pinned] / covariance[pinned, pinned]
            means[choice] = gain * depth * choice[1][1]
            covariance -= np.outer(gain, covariance[pinned])
            self.sites[choice] = _propagate(
                means[choice], covariance, signs, self.sites.get(choice)
            )
        space, shape = self.choice = max(contenders, key=lambda c: self.sites[c].log_evidence)
        sites, unit = self.sites[self.choice], shape[1] * reach
        values, ratios = means[self.choice] + sites.shifts / sites.precisions, 1 / sites.precisions
        values[pinned], ratios[pinned] = depth * shape[1], _SOFTNESS
        solution = _sharpened(
            _prior(self.dimension, *shape), x[space], values / unit, ratios, unit, reach
        )
        posterior = solution.freeze(options.spaces[space], options.device, options.backend)
        return Component(posterior, solution, f"classifier, {space} inputs")


def jumps_at_threshold(z: np.ndarray, excess: np.ndarray) -> bool:
    """Whether the values say no more about the boundary than their signs do."""
    failed = excess > 0
    if failed.all() or not failed.any():
        return False
    if np.count_nonzero(excess == 0) > 1 or (len(z) > 4 and len(np.unique(excess)) == 2):
        return True
    if min(failed.sum(), (~failed).sum()) < _JUMP_PAIRS:
        return False
    distances = cdist(z, z) + np.diag(np.full(len(z), np.inf))
    slopes = np.abs(excess[:, None] - excess) / distances
    opposite = failed[:, None] != failed
    gaps = np.where(opposite, distances, np.inf)
    rows = np.argsort(gaps.min(1))[: 2 * _JUMP_PAIRS]
    if np.median(gaps[rows].min(1)) > _JUMP_GAP:
        return False
    across = slopes[rows, gaps[rows].argmin(1)]
    # Calls on one side crowd along the boundary, where even a smooth output hardly changes. So the
    # usual slope is taken as the steepest one to any call on the same side.
    along = np.where(opposite, 0, slopes)[rows].max(1)
    return bool(np.median(across) > _JUMP_RATIO * np.median(along))
