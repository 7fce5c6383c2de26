"""The standard normal law, right in the far tails (`torch.special.ndtr` is 0 at -9)."""

import math

import torch
from torch import Tensor

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_SQRT_HALF = math.sqrt(0.5)


def cdf(x: Tensor) -> Tensor:
    return 0.5 * torch.erfc(-_SQRT_HALF * x)


def pdf(x: Tensor) -> Tensor:
    return torch.exp(-0.5 * x * x - LOG_SQRT_2PI)


def log_cdf(x: Tensor) -> Tensor:
    """log Φ(x), several times faster than `log_ndtr`, with a gradient that is right far out.

    Below -37, where erfc underflows, it continues with the two leading terms of the expansion.
    """
    near = x.clamp_min(-37.0)
    value = torch.log(cdf(near))
    far = x.clamp_max(-37.0)
    return value + (0.5 * (37.0**2 - far * far) - torch.log(far / -37.0))


def draw(shape: tuple[int, ...], generator: torch.Generator, device: torch.device) -> Tensor:
    """Standard normal draws for Markov proposals.

    They are made in float32, which torch vectorises. That cuts the tails near 5.8, which a single
    step of a chain does not feel; independent samples use `torch.randn` in float64.
    """
    return torch.randn(shape, generator=generator, device=device, dtype=torch.float32).double()
