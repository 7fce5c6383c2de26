"""Equally weighted particles, and the reweight, resample and move step between two targets."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbss.smc.moves import MOVES, LogLikelihood, first_step
from torchbss.smc.resampling import RESAMPLERS


@dataclass(frozen=True)
class Scheme:
    level_probability: float = 0.1
    resampling: str = "systematic"
    move: str = "pcn"
    n_moves: int = 5


@dataclass(frozen=True)
class Population:
    """A sample of (standard normal density) x (likelihood), whose integral is exp(log_mass)."""

    points: Tensor  # (m, d)
    log_likelihood: Tensor  # (m,)
    log_mass: Tensor  # ()
    squared_cov: Tensor  # () of the mass, were the particles independent (2017 paper, appendix A)
    ancestors: Tensor  # (m,) in the first population
    step: Tensor  # ()

    @property
    def log_weights(self) -> Tensor:
        """Weights that integrate against the standard normal law."""
        return self.log_mass - math.log(len(self.points)) - self.log_likelihood


def start(
    size: int, dimension: int, scheme: Scheme, generator: torch.Generator, device: torch.device
) -> Population:
    points = torch.randn(size, dimension, generator=generator, device=device, dtype=torch.float64)
    zero = points.new_zeros(())
    step = points.new_full((), first_step(scheme.move, dimension))
    ancestors = torch.arange(size, device=device)
    return Population(points, points.new_zeros(size), zero, zero, ancestors, step)


def reweight(population: Population, log_likelihood: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The normalised weights, log mass and squared coefficient of variation for a new target."""
    log_ratios, m = log_likelihood - population.log_likelihood, len(log_likelihood)
    log_total = log_ratios.logsumexp(0)
    weights = (log_ratios - log_total).exp()
    excess = (weights.square().sum() - 1 / m).clamp_min(0)
    squared_cov = excess + (1 + excess) * population.squared_cov
    return weights, population.log_mass + log_total - math.log(m), squared_cov


def advance(
    population: Population,
    values: Tensor,
    log_likelihood: LogLikelihood,
    scheme: Scheme,
    generator: torch.Generator,
) -> Population:
    """Go to the target `log_likelihood`, whose `values` at the particles are known."""
    weights, log_mass, squared_cov = reweight(population, values)
    survivors = RESAMPLERS[scheme.resampling](weights, len(weights), generator)
    points, values, ancestors = (
        t.index_select(0, survivors) for t in (population.points, values, population.ancestors)
    )
    points, values, step = MOVES[scheme.move](
        points, values, population.step, log_likelihood, scheme.n_moves, generator
    )
    return Population(points, values, log_mass, squared_cov, ancestors, step)


def genealogical_error(ancestors: Tensor, weights: Tensor, size: int) -> tuple[float, float]:
    """The squared coefficient of variation of the mass, and its degrees of freedom.

    Descendants of different first particles are nearly independent, so the spread of the final
    normalised `weights` over families takes in the correlation within and between levels
    (Chan and Lai 2013).
    """
    shares = weights.new_zeros(size).index_add_(0, ancestors, weights)
    concentration = shares.square().sum().item()
    return max(concentration - 1 / size, 0.0), max(1 / concentration - 1, 1.0)
