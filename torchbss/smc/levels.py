"""Adaptive levels: a ladder of likelihoods that ends at level 0."""

import itertools
import math

import torch
from torch import Tensor

from torchbss.ops.interface import load_backend
from torchbss.smc.likelihood import Ladder, Prediction, Weighing
from torchbss.smc.population import Population, Scheme, advance, start

SMALLEST = 1e-30  # probabilities below this are not resolved
_SEARCH_SAMPLE = 2048  # the search runs on this many particles, then one full pass corrects it


def next_level(prediction: Prediction, log_weights: Tensor, mass: float) -> Weighing:
    """At the level, at most 0, that has this mass (2017 paper, equation 20)."""
    target = math.log(mass)
    rows = slice(None, None, max(1, len(log_weights) // _SEARCH_SAMPLE))
    sample, search = log_weights[rows], load_backend(prediction.backend).search
    share = math.log(len(sample) / len(log_weights))
    level, found = search(prediction[rows].margins, sample, sample.new_full((), target + share))
    whole = prediction.weigh(log_weights, level)
    if rows.step == 1 or (whole.level == 0 and math.log(whole.mass) >= target):
        return whole
    level, _ = search(prediction[rows].margins, sample, found + (target - math.log(whole.mass)))
    return prediction.weigh(log_weights, level)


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
    prediction = ladder(population.points)
    for count in itertools.count(1):
        target = next_level(
            prediction, population.log_weights, scheme.level_probability * population.mass
        )
        population, prediction = advance(population, ladder, prediction, target, scheme, generator)
        if target.level == 0 or target.mass < floor or exhausted(target.mass, count, scheme):
            break
    return population
