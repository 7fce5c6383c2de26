"""Adaptive levels: a ladder of likelihoods that ends at level 0."""

import itertools
import math
from collections.abc import Callable
from typing import Protocol, Self

import torch
from scipy.optimize import brentq
from torch import Tensor

from torchbss.smc.population import Population, Scheme, advance, start

SMALLEST = 1e-30  # probabilities below this are not resolved
_SEARCH_SAMPLE = 2048  # the search runs on this many particles, then one full pass corrects it
_TOLERANCE = 0.005  # on the log of the conditional probability


class Scores(Protocol):
    """What is known at the particles, from which the likelihood at any level follows cheaply."""

    def log_likelihood(self, level: float = 0.0) -> Tensor: ...
    def extent(self) -> tuple[float, float]: ...
    def __getitem__(self, rows: slice) -> Self: ...


Ladder = Callable[[Tensor], Scores]


def _log_ratio(scores: Scores, previous: Tensor, level: float) -> float:
    return (scores.log_likelihood(level) - previous).logsumexp(0).item() - math.log(len(previous))


def _solve(scores: Scores, previous: Tensor, target: float) -> float:
    def excess(level: float) -> float:
        gap = max(_log_ratio(scores, previous, level) - target, -5.0)
        return 0.0 if abs(gap) < _TOLERANCE else gap

    low, high = scores.extent()
    if excess(high := min(high, 0.0)) >= 0:
        return high
    if excess(low) <= 0:
        return min(low, 0.0)
    return brentq(excess, low, high, xtol=1e-300, maxiter=60, disp=False)


def next_level(population: Population, scores: Scores, probability: float) -> float:
    """The level, at most 0, that keeps this share of the mass (2017 paper, equation 20)."""
    previous, target = population.log_likelihood, math.log(probability)
    sample = slice(None, None, max(1, len(previous) // _SEARCH_SAMPLE))
    level = _solve(scores[sample], previous[sample], target)
    if sample.step == 1:
        return level
    full = _log_ratio(scores, previous, level)
    if level == 0 and full >= target:
        return 0.0
    bias = _log_ratio(scores[sample], previous[sample], level) - full
    return _solve(scores[sample], previous[sample], target + bias)


def climb(
    population: Population,
    ladder: Ladder,
    scores: Scores,
    level: float,
    scheme: Scheme,
    generator: torch.Generator,
) -> Population:
    def log_likelihood(points: Tensor) -> Tensor:
        return ladder(points).log_likelihood(level)

    return advance(population, scores.log_likelihood(level), log_likelihood, scheme, generator)


def exhausted(mass: float, count: int, scheme: Scheme) -> bool:
    """Whether to give up after `count` levels. Rounding can keep the mass from ever falling."""
    return not mass > SMALLEST or scheme.level_probability**count < SMALLEST**2


def sample(
    ladder: Ladder,
    size: int,
    dimension: int,
    generator: torch.Generator,
    device: torch.device,
    scheme: Scheme = Scheme(),  # noqa: B008 (frozen)
    floor: float = 0.0,
) -> Population:
    """Climb to level 0, or as far as the mass stays above `floor` and SMALLEST."""
    population = start(size, dimension, scheme, generator, device)
    for count in itertools.count(1):
        scores = ladder(population.points)
        level = next_level(population, scores, scheme.level_probability)
        population = climb(population, ladder, scores, level, scheme, generator)
        mass = population.log_mass.exp().item()
        if level == 0 or mass < floor or exhausted(mass, count, scheme):
            break
    return population
