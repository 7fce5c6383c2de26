"""A Gaussian process that knows only the side on which each call fell.

It serves where a call has no usable value: crashes, infinite outputs, and a jump at the threshold.
It also learns where a piece rules. Expectation propagation makes it an ordinary frozen posterior.
"""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Component
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting.kriging import MOST_INPUTS_WITH_CROSS_TERMS
from torchbss.surrogate.fitting.propagation import SOFTNESS, Sites, propagate
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.prior import ExactMatern, Prior, trend_matrix, trend_terms
from torchbss.surrogate.solution import Solution, condition

_FAR = 0.08  # a call is made sure of its side only beyond this share of the pinned value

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
_ONE_INPUT = 2.0, 100.0, 2.0  # the other terms keep enough doubt for calls to test them


@cache
def _prior(dimension: int, length: float, linear: float, quadratic: float, axis: int = -1) -> Prior:
    terms = trend_terms(dimension, 2, cross=dimension <= MOST_INPUTS_WITH_CROSS_TERMS)
    sds = np.where(terms[:, 0] > 0, quadratic, linear)
    if axis >= 0:
        sds = np.where((terms == [0, axis + 1]).all(1), linear, quadratic)
    sds[0] = 10 * linear
    kernel = ExactMatern(2.5).to("cpu", torch.float64).requires_grad_(False)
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
    posterior = plain.freeze(Features(), "torch")
    means, variances = (values.numpy() for values in posterior.moments(torch.from_numpy(x)))
    depths = np.abs(means).clip(_FAR, 1)
    sure = tuning.SURE**2 + tuning.TAIL * reach**2 * depths * (2 - depths)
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
        self.choices: list[tuple[str, tuple[Any, ...]]] = list(
            itertools.product(options.spaces, _SHAPES)
        )
        self.choice, self.chosen_at = self.choices[0], 0
        self.sites: dict[tuple[str, tuple[Any, ...]], Sites] = {}
        self.labels, self.pinned, self.evidence = np.empty(0, bool), 0, 0.0

    def update(self, z: np.ndarray, labels: np.ndarray) -> Component:
        """The latent process is positive where `labels` is true."""
        options, n, signs = self.options, len(z), np.where(labels, 1.0, -1.0)
        pinned = int((z * z).sum(1).argmin())
        if pinned != self.pinned or not np.array_equal(self.labels, labels[: len(self.labels)]):
            self.sites = {}
        self.labels, self.pinned = labels, pinned
        reach = np.linalg.norm(z[labels != labels[pinned]] - z[pinned], axis=1).min()
        depth = signs[pinned] * reach
        x = {name: features.of(z) for name, features in options.spaces.items()}
        # A branch in a simulator often tests one input.
        plain = next(iter(x))
        ends = [(x[plain][side].min(0), x[plain][side].max(0)) for side in (labels, ~labels)]
        gaps = np.maximum(ends[0][0] - ends[1][1], ends[1][0] - ends[0][1])
        axes = np.flatnonzero(gaps > 0)
        # The input that parts the calls, if they have come close enough to tell.
        self.axis = int(axes[0]) if len(axes) == 1 and gaps.max() < 0.1 else None
        single = [(plain, (*_ONE_INPUT, int(axis))) for axis in axes[: 3 * (self.dimension > 1)]]
        means = {}

        def evidence(choice: tuple[str, tuple[Any, ...]]) -> float:
            features, prior = x[choice[0]], _prior(self.dimension, *choice[1])
            trend = trend_matrix(features, prior.terms)
            covariance = (
                prior.correlation(*[torch.from_numpy(features)] * 2).numpy()
                + trend / prior.precisions @ trend.T
            )
            gain = covariance[pinned] / covariance[pinned, pinned]
            means[choice] = gain * depth * choice[1][1]
            covariance -= np.outer(gain, covariance[pinned])
            self.sites[choice] = propagate(means[choice], covariance, signs, self.sites.get(choice))
            return self.sites[choice].log_evidence - (choice in single) * math.log(self.dimension)

        # A shape that can only just take in a new call is left with no doubt at all.
        if (
            n >= tuning.CHOICE * self.chosen_at
            or self.choice not in self.choices + single
            or evidence(self.choice) < self.evidence - tuning.DEPARTURE
        ):
            self.choice, self.chosen_at = max(self.choices + single, key=evidence), n
        (space, shape), sites = self.choice, self.sites[self.choice]
        self.evidence, unit = sites.log_evidence, shape[1] * reach
        values, ratios = means[self.choice] + sites.shifts / sites.precisions, 1 / sites.precisions
        values[pinned], ratios[pinned] = depth * shape[1], SOFTNESS
        solution = _sharpened(
            _prior(self.dimension, *shape), x[space], values / unit, ratios, unit, reach
        )
        posterior = solution.freeze(options.spaces[space], options.host_backend)
        return Component(posterior, solution, f"classifier, {space} inputs", by_signs=True)


def jumps_at_threshold(z: np.ndarray, excess: np.ndarray) -> bool:
    """Whether the values say no more about the boundary than their signs do."""
    failed = excess > 0
    if failed.all() or not failed.any():
        return False
    if np.count_nonzero(excess == 0) > 1 or (
        len(z) > tuning.JUMP_PAIRS and len(np.unique(excess)) == 2
    ):
        return True
    if min(failed.sum(), (~failed).sum()) < tuning.JUMP_PAIRS:
        return False
    distances = cdist(z, z) + np.diag(np.full(len(z), np.inf))
    slopes = np.abs(excess[:, None] - excess) / distances
    opposite = failed[:, None] != failed
    gaps = np.where(opposite, distances, np.inf)
    rows = np.argsort(gaps.min(1))[: 2 * tuning.JUMP_PAIRS]
    if np.median(gaps[rows].min(1)) > 1:  # calls farther apart cannot tell a jump from a slope
        return False
    across = slopes[rows, gaps[rows].argmin(1)]
    # Calls on one side crowd along the boundary, where even a smooth output hardly changes. So the
    # usual slope is taken as the steepest one to any call on the same side.
    along = np.where(opposite, 0, slopes)[rows].max(1)
    return bool(np.median(across) > tuning.JUMP_RATIO * np.median(along))
