"""Resampling schemes: from unnormalised weights `(m,)` to the indices of `count` survivors."""

from collections.abc import Callable

import torch
from torch import Tensor

Resampler = Callable[[Tensor, int, torch.Generator], Tensor]


def _uniform(like: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return torch.rand(count, generator=generator, device=like.device, dtype=torch.float64)


def _invert(weights: Tensor, positions: Tensor) -> Tensor:
    cumulative = weights.cumsum(0)
    found = torch.searchsorted(cumulative, positions * cumulative.amax(), right=True)
    return found.clamp_max(len(weights) - 1)


def systematic(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    ranks = torch.arange(count, device=weights.device)
    return _invert(weights, (ranks + _uniform(weights, 1, generator)) / count)


def multinomial(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return _invert(weights, _uniform(weights, count, generator))


def residual(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Each particle gets the whole part of its expected copies; the rest are multinomial."""
    expected = weights * (count / weights.sum())
    whole = expected.floor()
    slots = torch.arange(count, device=weights.device, dtype=torch.float64)
    certain = torch.searchsorted(whole.cumsum(0), slots, right=True)
    drawn = multinomial(expected - whole, count, generator)
    return torch.where(certain < len(weights), certain, drawn)


RESAMPLERS: dict[str, Resampler] = {
    "systematic": systematic,
    "residual": residual,
    "multinomial": multinomial,
}
