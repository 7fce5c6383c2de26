"""Sequential Monte Carlo on a user's BoTorch model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbss import arguments
from torchbss.criteria.cloud import TINY, thin
from torchbss.errors import warn
from torchbss.ops import normal
from torchbss.plugin.gaussian import Gaussian
from torchbss.plugin.outputs import listed, outputs_of
from torchbss.problem.building import input_space
from torchbss.running.setup import choose_seed
from torchbss.smc import climb, structure
from torchbss.smc.likelihood import Prediction
from torchbss.smc.mixture import ShiftedSobol, fit_mixture
from torchbss.smc.population import genealogical_error
from torchbss.smc.resampling import systematic

_POOL = 16384  # importance-sampling points for the probability
_USABLE = 500  # effective points, below which the estimate of the SMC itself is kept
_PATHS, _PATH_POINTS = 1000, 512  # more make the interval's ends steadier, and cost time
_MINOR = 1e-3  # an output with less than this share of the probability is not followed


@dataclass(frozen=True)
class FailureParticles:
    """Particles where a model expects failure, ready for `qLogSUR`.

    Attributes:
        particles: `(m, d)` draws from the input law times the model's probability of failure.
        weights: `(m,)` float64 weights that integrate against the input law over that region.
        probability: the posterior mean of the probability of failure.
        interval: 95% of the posterior of that probability, with the error of sampling. It takes the
            model and its fitted hyperparameters as right, and knows of no mode that they miss.
    """

    particles: Tensor
    weights: Tensor
    probability: float
    interval: tuple[float, float] = (0.0, 1.0)


def _limits(above: Any, below: Any) -> tuple[list[float | None], list[float]]:
    """The threshold and the sign of each output."""
    given = {"above": above, "below": below}
    sides = [None if value is None else listed(name, value) for name, value in given.items()]
    count = max(len(side or ()) for side in sides)
    highs, lows = (side or [None] * count for side in sides)
    if (
        len(highs) != len(lows)
        or not count
        or any(None not in p for p in zip(highs, lows, strict=True))
    ):
        raise ValueError(
            f"give exactly one of above and below for an output, not {above=} and {below=}"
        )
    thresholds = [low if high is None else high for high, low in zip(highs, lows, strict=True)]
    return thresholds, [-1.0 if high is None else 1.0 for high in highs]


def _factors(
    outputs: list[Gaussian], x: Tensor, masses: Tensor, failure: Tensor, generator: torch.Generator
) -> Tensor:
    """`(_PATHS,)`: the probability under paths of the posterior, over its mean.

    Half the paths' points go where the side is in doubt, and half where the failures lie.
    """
    weights = masses / failure.clamp_min(TINY)
    doubt = weights * (failure * (1 - failure)).clamp_min(0).sqrt() + TINY
    rows, factors = thin(doubt / doubt.sum() + masses / masses.sum(), _PATH_POINTS, generator)
    safe = x.new_ones(_PATHS, len(rows), dtype=torch.bool)
    for output in outputs:
        mean, covariance = output.joint(x[rows])
        values, vectors = torch.linalg.eigh(covariance)
        root = vectors * values.clamp_min(0).sqrt()
        paths = mean + normal.draw(safe.shape, generator, x.device) @ root.T
        safe &= output.sign * (paths - output.threshold) <= 0
    return (~safe).double() @ (weights[rows] * factors) / (masses[rows] @ factors)


@torch.no_grad()
def failure_particles(
    model: Any,
    inputs: Any,
    *,
    above: float | Sequence[float | None] | None = None,
    below: float | Sequence[float | None] | None = None,
    n_particles: int = 1000,
    seed: int | None = None,
    correlation: Any = None,
    posterior_transform: Any = None,
) -> FailureParticles:
    """Walk particles to where `model` expects failure, however rare that is.

    Args:
        model: a Gaussian BoTorch model.
        inputs: the laws of the model's inputs, in the order of its columns, as for `Problem`.
        above: failure is an output above this. Give this or `below`. For a system, which fails with
            any of its outputs, it is a list with a limit or `None` for each.
        below: failure is an output below this. A system may have some limits on each side.
        n_particles: how many particles to return.
        seed: makes the result repeatable.
        correlation: the matrix of a Gaussian copula.
        posterior_transform: picks one output of a model that has several.
    """
    outputs = outputs_of(model, posterior_transform, *_limits(above, below))
    space = input_space(inputs, correlation)
    d, dtype, device = space.dimension, outputs[0].dtype, outputs[0].device
    size = arguments.particles("n_particles", n_particles, d)
    generator = torch.Generator(device).manual_seed(choose_seed(seed))
    trial = space.from_normal(2 * normal.draw((16, d), generator, device))
    outputs = [output.quickened(trial) for output in outputs]

    def ladder(z: Tensor, own: list[Gaussian] = outputs) -> Prediction:
        x = space.from_normal(z)
        excess, sd = torch.stack([torch.stack(output.excess(x)) for output in own], 2)
        return Prediction(excess, sd, structure.minimal([j] for j in range(len(own))))

    # Each output has its own climb: their units differ, so one climb would follow the widest alone.
    climbs = [climb.sample(partial(ladder, own=[one]), size, d, generator) for one in outputs]
    if not (total := sum(own.mass for own in climbs)) > len(climbs) * climb.SMALLEST:
        warn(f"the model puts the probability below {climb.SMALLEST:g}: check the threshold")
        x, weights = space.from_normal(climbs[0].points).to(dtype), climbs[0].log_weights.exp()
        return FailureParticles(x, weights, 0.0, (0.0, len(climbs) * climb.SMALLEST))
    climbs = [own for own in climbs if own.mass > _MINOR * total / len(outputs)]
    z = torch.cat([own.points for own in climbs])
    # Together they sample the input law times the sum of the outputs' probabilities of failure.
    shares, prediction = (
        torch.cat([z.new_full((size,), own.mass / size) for own in climbs]),
        ladder(z),
    )
    found = prediction.weigh(shares.log() - normal.log_cdf(prediction.h).logsumexp(1))
    rows = systematic(found.masses, size, generator) if len(outputs) > 1 else slice(None)
    particles, weights = z[rows], (-found.log_likelihood[rows]).exp() / size
    largest = max(climbs, key=lambda own: own.mass)
    spread = genealogical_error(largest.ancestors, z.new_full((size,), 1 / size), size)[0]
    squared_cov = max(spread, largest.squared_cov)
    # The particles' own estimate is off by 10% or more. A mixture fitted to them does far better.
    mixture = fit_mixture(z[:: math.ceil(len(z) / 2000)], z[:0])
    pool, log_weights = mixture.draw(ShiftedSobol(_POOL, d, generator).draw(generator))
    if (there := ladder(pool)).h.isnan().any():
        warn("the model's prediction is not a number at some inputs, and those are left out")
    elif (finer := there.weigh(log_weights)).effective_size > _USABLE and found.mass < 0.9:
        z, found, squared_cov = pool, finer, 1 / finer.effective_size - 1 / _POOL
    probability, failure = min(found.mass, 1.0), found.log_likelihood.exp()
    factors = _factors(outputs, space.from_normal(z), found.masses, failure, generator)
    factors *= (max(squared_cov, 0.0) ** 0.5 * normal.draw((_PATHS,), generator, device)).exp()
    low, high = (probability * factors.quantile(factors.new_tensor([0.025, 0.975]))).tolist()
    interval = min(low, probability), min(max(high, probability), 1.0)
    x = space.from_normal(particles).to(dtype)
    return FailureParticles(x, found.mass * weights, probability, interval)
