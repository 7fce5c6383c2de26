"""A Gaussian process that knows only the side on which each call fell.

It serves where a call has no usable value: crashes, infinite outputs, and a jump at the threshold.
Expectation propagation (Rasmussen and Williams 2006, section 3.6) turns the signs into Gaussian
sites, so the result is an ordinary frozen posterior.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from torchbss.ops.interface import STRETCH, Family
from torchbss.surrogate.belief import Component
from torchbss.surrogate.posterior import condition
from torchbss.surrogate.prior import Prior, solve_lower, trend_matrix, trend_terms
from torchbss.surrogate.regression import ModelOptions

_SOFTNESS = 1e-6  # the variance of the step in the likelihood, over the process variance
_SWEEPS, _DAMPING = 60, 0.5
_CHOICE_GROWTH = 1.15

# From wiggly to nearly flat boundaries: length scale over √d, then the prior variances of the
# linear and the quadratic terms.
_SHAPES = (
    (1.0, 0.1, 1e-3),
    (2.5, 0.1, 1e-2),
    (2.5, 3.0, 0.3),
    (2.5, 100.0, 10.0),
    (2.5, 10.0, 1e-3),
    (2.5, 1000.0, 1e-3),
)

_JUMP_PAIRS = 4  # how many of the closest calls on opposite sides must show the jump
_JUMP_RATIO = 6.0  # how much steeper than between neighbours on one side


@dataclass(frozen=True)
class _Sites:
    precisions: np.ndarray
    shifts: np.ndarray  # precisions times means
    log_evidence: float = 0.0


def _propagate(covariance: np.ndarray, signs: np.ndarray, start: _Sites | None) -> _Sites:
    n, floor = len(signs), 1e-9 / covariance.diagonal()
    precisions, shifts = floor.copy(), np.zeros(n)
    if start is not None:
        precisions[: len(start.shifts)], shifts[: len(start.shifts)] = (
            start.precisions,
            start.shifts,
        )
    for _ in range(_SWEEPS):
        root = np.sqrt(precisions)
        scaled = root[:, None] * covariance
        cholesky, failed = lapack.dpotrf(np.eye(n) + scaled * root, lower=True, clean=True)
        if failed:
            return _Sites(floor, np.zeros(n), -math.inf)
        half = solve_lower(cholesky, scaled)
        whitened = solve_lower(cholesky, shifts / root)
        mean = half.T @ whitened
        variance = np.maximum(covariance.diagonal() - (half * half).sum(0), 1e-3 * _SOFTNESS)
        cavity = variance / np.maximum(1 - variance * precisions, 1e-6)
        centre = mean + cavity * (precisions * mean - shifts)
        spread = np.sqrt(cavity + _SOFTNESS)
        h = signs * centre / spread
        mills = math.sqrt(2 / math.pi) / special.erfcx(-np.minimum(h, 25) / math.sqrt(2))
        shrink = mills * (h + mills)
        wanted = np.maximum(shrink / (spread**2 - shrink * cavity), floor)
        wanted_shifts = wanted * (centre + signs * spread / (h + mills))
        total = cavity + 1 / precisions
        log_evidence = (
            special.log_ndtr(h).sum()
            + 0.5
            * (np.log1p(cavity * precisions) + (centre - shifts / precisions) ** 2 / total).sum()
            - np.log(cholesky.diagonal()).sum()
            - 0.5 * whitened @ whitened
        )
        change = np.abs(wanted - precisions) * variance
        precisions = precisions + _DAMPING * (wanted - precisions)
        shifts = shifts + _DAMPING * (wanted_shifts - shifts)
        if change.max() < 0.01:
            break
    return _Sites(precisions, shifts, log_evidence if np.isfinite(log_evidence) else -math.inf)


def _prior(dimension: int, length: float, linear: float, quadratic: float) -> Prior:
    terms = trend_terms(dimension, 2, cross=dimension <= 10)
    variances = np.where(terms[:, 0] > 0, quadratic, linear)
    variances[0] = 1 + 10 * linear
    stretch = np.full(dimension, STRETCH[Family.MATERN52] / (length * math.sqrt(dimension)))
    return Prior(Family.MATERN52, stretch, terms, 1 / variances)


class Classifier:
    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.options, self.dimension = options, dimension
        self.choices = list(itertools.product(options.spaces, _SHAPES))
        self.choice, self.chosen_at = self.choices[0], 0
        self.sites: dict[tuple[str, tuple[float, float, float]], _Sites] = {}
        self.labels = np.empty(0, bool)

    def update(self, z: np.ndarray, labels: np.ndarray) -> Component:
        """The latent process is positive where `labels` is true."""
        options, n = self.options, len(z)
        if not np.array_equal(self.labels, labels[: len(self.labels)]):
            self.sites = {}
        self.labels = labels
        points = torch.as_tensor(z, device=options.device)
        x = {name: features(points).cpu().numpy() for name, features in options.spaces.items()}
        contenders = [self.choice]
        if n >= _CHOICE_GROWTH * self.chosen_at:
            contenders, self.chosen_at = self.choices, n
        for space, shape in contenders:
            prior = _prior(self.dimension, *shape)
            trend = trend_matrix(x[space], prior.terms)
            covariance = prior.correlation(x[space], x[space]) + trend / prior.precisions @ trend.T
            start = self.sites.get((space, shape))
            self.sites[space, shape] = _propagate(covariance, np.where(labels, 1.0, -1.0), start)
        space, shape = self.choice = max(contenders, key=lambda c: self.sites[c].log_evidence)
        sites, unit = self.sites[self.choice], 1 + 10 * shape[1]
        means = sites.shifts / sites.precisions / math.sqrt(unit)
        prior = _prior(self.dimension, *shape)
        solution = condition(prior, x[space], means, 1 / sites.precisions, 1 / unit)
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
    across = slopes[rows, gaps[rows].argmin(1)]
    # Calls on one side crowd along the boundary, where even a smooth output hardly changes. So the
    # usual slope is taken as the steepest one to any call on the same side.
    along = np.where(opposite, 0, slopes)[rows].max(1)
    return bool(np.median(across) > _JUMP_RATIO * np.median(along))
