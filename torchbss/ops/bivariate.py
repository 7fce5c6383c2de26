"""The bivariate normal distribution function, through Owen's T (Owen 1956)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbss.ops import normal
from torchbss.ops.quadrature import gauss_legendre

_NODES, _WEIGHTS = gauss_legendre(24)
_INFINITE = 40.0  # Φ(-40) underflows, so larger limits change nothing


def bivariate_normal_cdf(h: Tensor | float, k: Tensor | float, rho: Tensor | float) -> Tensor:
    """P(X <= h, Y <= k) for standard normal X and Y with correlation `rho`.

    The arguments broadcast, and the result is differentiable in all three. The absolute error is
    below 1e-14 in float64, with `rho` = ±1 and infinite limits allowed. At `rho` = ±1 the
    derivative in `rho` is reported as 0. NaN gives NaN.

    Raises:
        ValueError: if a correlation lies outside [-1, 1].
    """
    tensors = [v for v in (h, k, rho) if isinstance(v, Tensor)]
    device = tensors[0].device if tensors else None
    dtypes = {v.dtype for v in tensors if v.is_floating_point()}
    dtype = dtypes.pop() if len(dtypes) == 1 else torch.float64
    *limits, r = torch.broadcast_tensors(
        *(torch.as_tensor(v, dtype=torch.float64, device=device) for v in (h, k, rho))
    )
    if (r.abs() > 1).any():
        raise ValueError(f"rho must lie in [-1, 1], but |rho| reaches {r.abs().max().item()}")
    return _Cdf.apply(*(v.clamp(-_INFINITE, _INFINITE) for v in limits), r).to(dtype)


def _conditional(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """(k - ρh) / √(1 - ρ²), free of cancellation as |ρ| nears 1."""
    side = torch.where(rho < 0, -1.0, 1.0)
    spread = ((1 - rho) * (1 + rho)).clamp_min(1e-200).sqrt()
    return ((k - side * h) + (side - rho) * h) / spread


def _owen(h: Tensor, q: Tensor) -> Tensor:
    """T(h, q / h), where h = 0 counts as positive."""
    sign = torch.where(h < 0, -1.0, 1.0) * q.sign()
    h, q = h.abs(), q.abs()
    large = torch.maximum(h, q)
    slope = torch.minimum(h, q) / torch.where(large > 0, large, 1.0)
    total = torch.zeros_like(h)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        stretch = 1 + (slope * node) ** 2
        total += weight * torch.exp(-0.5 * large**2 * stretch) / stretch
    direct = total * slope / (2 * math.pi)
    tail_h, tail_q = normal.cdf(-h), normal.cdf(-q)
    reflected = 0.5 * (tail_h + tail_q) - tail_h * tail_q - direct
    return sign * torch.where(q > h, reflected, direct)


class _Cdf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
        ctx.save_for_backward(h, k, rho)
        below_h, below_k = normal.cdf(h), normal.cdf(k)
        value = 0.5 * (below_h + below_k - ((h < 0) != (k < 0)).double())
        value -= _owen(h, _conditional(h, k, rho)) + _owen(k, _conditional(k, h, rho))
        at_origin = (h.abs() < 1e-100) & (k.abs() < 1e-100)
        value = torch.where(at_origin, 0.25 + torch.asin(rho) / (2 * math.pi), value)
        highest = torch.minimum(below_h, below_k)
        lowest = (highest - normal.cdf(-torch.maximum(h, k))).clamp_min(0)
        value = torch.where(rho == 1, highest, torch.where(rho == -1, lowest, value))
        return value.clamp(lowest, highest)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        h, k, rho = ctx.saved_tensors
        given_h = _conditional(h, k, rho)
        inside = rho.abs() < 1
        spread = torch.where(inside, (1 - rho) * (1 + rho), 1.0).sqrt()
        return (
            grad * normal.pdf(h) * normal.cdf(given_h),
            grad * normal.pdf(k) * normal.cdf(_conditional(k, h, rho)),
            grad * inside * normal.pdf(h) * normal.pdf(given_h) / spread,
        )
