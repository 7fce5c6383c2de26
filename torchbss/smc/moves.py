"""Metropolis-Hastings moves that leave (standard normal density) x (likelihood) invariant.

The step size is a tensor, adapted on the device, so a move never waits for the host.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbss.ops import normal

LogLikelihood = Callable[[Tensor], Tensor]
Move = Callable[[Tensor, Tensor, Tensor, LogLikelihood, int, torch.Generator], tuple[Tensor, ...]]

_ACCEPTANCE = 0.35  # near the best mixing for a likelihood that is almost an indicator


def first_step(move: str, dimension: int) -> float:
    return 2 / math.sqrt(dimension) if move == "random_walk" else 0.7


def propose(points: Tensor, step: Tensor, generator: torch.Generator) -> Tensor:
    """A preconditioned Crank-Nicolson proposal, which is reversible for the standard normal law."""
    noise = normal.draw(points.shape, generator, points.device)
    return noise.mul_(step).addcmul_(points, (1 - step * step).sqrt())


def adapt(step: Tensor, accepted: Tensor) -> Tensor:
    return (step * torch.exp(1.5 * (accepted.double().mean() - _ACCEPTANCE))).clamp(1e-9, 1.0)


def _accept(log_ratio: Tensor, generator: torch.Generator) -> Tensor:
    uniform = torch.rand(
        len(log_ratio), generator=generator, device=log_ratio.device, dtype=torch.float32
    )
    return (1 - uniform).log_() <= log_ratio  # never log 0, which would accept anything


def crank_nicolson(
    points: Tensor,
    values: Tensor,
    step: Tensor,
    log_likelihood: LogLikelihood,
    count: int,
    generator: torch.Generator,
) -> tuple[Tensor, ...]:
    """`count` steps; returns the new points, their log-likelihoods and the step size."""
    for _ in range(count):
        proposals = propose(points, step, generator)
        proposed = log_likelihood(proposals)
        accepted = _accept(proposed - values, generator)
        points = torch.where(accepted.unsqueeze(1), proposals, points)
        values = torch.where(accepted, proposed, values)
        step = adapt(step, accepted)
    return points, values, step


def random_walk(
    points: Tensor,
    values: Tensor,
    step: Tensor,
    log_likelihood: LogLikelihood,
    count: int,
    generator: torch.Generator,
) -> tuple[Tensor, ...]:
    """The adaptive Gaussian random walk of Bect, Li and Vazquez (2017), section SM3."""
    for index in range(1, count + 1):
        proposals = normal.draw(points.shape, generator, points.device).mul_(step).add_(points)
        proposed = log_likelihood(proposals)
        prior = 0.5 * ((points - proposals) * (points + proposals)).sum(1)
        accepted = _accept(proposed - values + prior, generator)
        points = torch.where(accepted.unsqueeze(1), proposals, points)
        values = torch.where(accepted, proposed, values)
        step = step * 2 ** ((accepted.double().mean() - 0.3).sign() / index)
    return points, values, step


MOVES: dict[str, Move] = {"pcn": crank_nicolson, "random_walk": random_walk}
