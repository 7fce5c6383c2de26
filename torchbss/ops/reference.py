"""The kernels in plain torch: the definition that the fused backends are tested against."""

import math

import torch
from torch import Tensor

from torchbss.ops import normal
from torchbss.ops.interface import Factors, Family
from torchbss.ops.quadrature import PAIR_NODES, PAIR_WEIGHTS, SUR_NODES, SUR_WEIGHTS

# Elements per temporary: the CPU wants them in cache, a GPU wants few launches.
_CPU_TILE, _GPU_TILE = 1 << 17, 1 << 24


def tile_rows(like: Tensor, width: int) -> int:
    """How many rows of `width` elements to treat at once."""
    return max(1, (_CPU_TILE if like.device.type == "cpu" else _GPU_TILE) // max(width, 1))


def correlation(a: Tensor, b: Tensor, factors: Factors) -> Tensor:
    """Prior correlations `(..., i, j)` between `a` `(..., i, d)` and `b` `(..., j, d)`."""
    # Distances by a matrix product cancel to 1e-7, which nearly repeated points cannot afford.
    r = torch.cdist(
        a * factors.stretch, b * factors.stretch, compute_mode="donot_use_mm_for_euclid_dist"
    )
    if factors.family == Family.GAUSSIAN:
        return torch.exp(-r * r)
    decay = r.neg().exp_()
    if factors.family == Family.MATERN12:
        return decay
    growth = r if factors.family == Family.MATERN32 else torch.addcmul(r, r, r, value=1 / 3)
    return torch.addcmul(decay, decay, growth)


def whiten(points: Tensor, correlations: Tensor, factors: Factors) -> Tensor:
    """The vector v of `Factors`, `(..., m, n + p)`, from correlations `(..., m, n)`."""
    padded = torch.nn.functional.pad(points, (1, 0), value=1.0)
    first, second = (padded.index_select(-1, columns) for columns in factors.terms.unbind(1))
    stacked = torch.cat([correlations, first * second], dim=-1)
    rows = stacked.reshape(-1, stacked.shape[-1])
    solved = torch.linalg.solve_triangular(factors.triangle.T, rows, upper=True, left=False)
    return solved.reshape(stacked.shape)


def signs(factors: Factors) -> Tensor:
    """`(n + p,)`: how each entry of v changes the variance."""
    result = torch.ones_like(factors.coefficients)
    result.narrow(0, 0, len(factors.design)).neg_()
    return result


def moments(points: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
    means, variances = [], []
    for tile in points.split(max(256, tile_rows(points, len(factors.triangle)))):
        v = whiten(tile, correlation(tile, factors.design, factors), factors)
        means.append(v @ factors.coefficients)
        variances.append(1 + v.square() @ signs(factors))
    return torch.cat(means), torch.cat(variances)


def _owen_integral(h: Tensor, start: Tensor | float, width: Tensor) -> Tensor:
    """2 T(h, start + width) - 2 T(h, start)."""
    total, rate = torch.zeros_like(width), -0.5 * h * h
    for node, weight in zip(SUR_NODES, SUR_WEIGHTS, strict=True):
        stretch = (width * node).add_(start).square_().add_(1)
        total.addcdiv_((stretch * rate).clamp_min_(-700).exp_(), stretch, value=weight / math.pi)
    return total.mul_(width)


def _j4_drop(rho2: Tensor, h: Tensor) -> Tensor:
    gap = 2 * rho2 / (1 + rho2)
    start = (1 - gap).clamp_min_(0).sqrt_()
    return _owen_integral(h, start, gap / (1 + start))


def _j3_drop(rho2: Tensor, h: Tensor) -> Tensor:
    # Owen's T is integrated up to min(a, 1 / a), and reflected when a > 1.
    rho2 = rho2.clamp_min(1e-100)
    a = ((1 - rho2) / rho2).sqrt()
    reflect = a > 1
    height = torch.where(reflect, a * h, h)
    twice_t = _owen_integral(height, 0.0, torch.minimum(a, 1 / a))
    tail = normal.cdf(-h)
    reflected = twice_t - normal.cdf(-height) * (1 - 2 * tail)
    return torch.where(reflect, reflected, tail - twice_t).clamp_min(0)


def sur_sum(rho2: Tensor, h: Tensor, weights: Tensor, criterion: str) -> Tensor:
    drop = _j3_drop if criterion == "J3" else _j4_drop
    return torch.cat([drop(tile, h) @ weights for tile in rho2.split(tile_rows(rho2, len(h)))])


def pair_sum(rho: Tensor, h: Tensor, weights: Tensor) -> Tensor:
    # The covariance is an integral over t up to asin ρ; x = tan(t / 2) removes the sines.
    total, rows = rho.new_zeros(()), tile_rows(rho, len(h))
    for tile, left, mass in zip(rho.split(rows), h.split(rows), weights.split(rows), strict=True):
        end = tile / (1 + (1 - tile * tile).sqrt())
        squares, product = 0.5 * (left.unsqueeze(1) ** 2 + h**2), left.unsqueeze(1) * h
        covariance = torch.zeros_like(tile)
        for node, weight in zip(PAIR_NODES, PAIR_WEIGHTS, strict=True):
            x = end * node
            plus, minus = 1 + x * x, 1 - x * x
            exponent = (2 * x * product - squares * plus) * plus / (minus * minus)
            covariance += weight * exponent.clamp(-700, 0).exp() / plus
        total = total + mass @ (covariance * end) @ weights
    return total / math.pi
