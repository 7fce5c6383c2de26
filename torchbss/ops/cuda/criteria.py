"""The Triton kernels of the criteria.

The integrands run in the precision of their `rule` tensor, and are summed in float64.
"""

import triton
import triton.language as tl

from torchbss.ops import quadrature
from torchbss.ops.cuda.special import kernel, tail

_SUR_ORDER = tl.constexpr(len(quadrature.SUR_NODES))
_PAIR_ORDER = tl.constexpr(len(quadrature.PAIR_NODES))


@triton.jit
def _owen_integral(h: tl.tensor, start: tl.tensor, width: tl.tensor, rule: tl.tensor) -> tl.tensor:
    result = tl.zeros_like(h)
    for i in tl.static_range(_SUR_ORDER):
        x = start + width * tl.load(rule + i)
        stretch = 1 + x * x
        result += tl.load(rule + _SUR_ORDER + i) * tl.exp(-0.5 * h * h * stretch) / stretch
    return result * width


@kernel
def sur_sum(
    rho2: tl.tensor,
    h: tl.tensor,
    weights: tl.tensor,
    rule: tl.tensor,
    out: tl.tensor,
    m: tl.tensor,
    IS_J3: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program per candidate. `rule` holds nodes, weights over π, then the tail series."""
    row = tl.program_id(0).to(tl.int64)
    precision = rule.dtype.element_ty
    result = tl.zeros([BLOCK], tl.float64)
    for first in range(0, m, BLOCK):
        column = first + tl.arange(0, BLOCK)
        inside = column < m
        exact = tl.load(rho2 + row * m + column, mask=inside, other=0.0)
        squared, rest = exact.to(precision), (1 - exact).to(precision)
        distance = tl.load(h + column, mask=inside, other=0.0).to(precision)
        if IS_J3:
            reflect = rest > squared
            slope = tl.sqrt(tl.minimum(rest, squared) / tl.maximum(rest, squared))
            height = tl.where(reflect, distance / tl.maximum(slope, 1e-15), distance)
            height = tl.minimum(height, 100.0)
            twice_t = _owen_integral(height, tl.zeros_like(slope), slope, rule)
            now = tail(distance, rule + 2 * _SUR_ORDER)
            reflected = twice_t - tail(height, rule + 2 * _SUR_ORDER) * (1 - 2 * now)
            drop = tl.maximum(tl.where(reflect, reflected, now - twice_t), 0.0)
        else:
            start = tl.sqrt(rest / (1 + squared))
            width = 2 * squared / ((1 + squared) * (1 + start))
            drop = _owen_integral(distance, start, width, rule)
        result += drop.to(tl.float64) * tl.load(weights + column, mask=inside, other=0.0)
    tl.store(out + row, tl.sum(result))


@kernel
def pair_sum(
    rho: tl.tensor,
    h: tl.tensor,
    weights: tl.tensor,
    rule: tl.tensor,
    out: tl.tensor,
    m: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """One program per row. `rule` holds nodes, then weights over π."""
    row = tl.program_id(0).to(tl.int64)
    own = tl.load(h + row)
    result = tl.zeros([BLOCK], tl.float64)
    for first in range(0, row + 1, BLOCK):
        column = first + tl.arange(0, BLOCK)
        inside = column <= row
        r = tl.load(rho + row * m + column, mask=inside, other=0.0)
        other = tl.load(h + column, mask=inside, other=0.0)
        end = r / (1 + tl.sqrt(1 - r * r))
        squares, product = 0.5 * (own * own + other * other), 2 * own * other
        covariance = tl.zeros([BLOCK], tl.float64)
        for i in range(_PAIR_ORDER):
            x = end * tl.load(rule + i)
            plus, minus = 1 + x * x, 1 - x * x
            exponent = tl.minimum((x * product - squares * plus) * plus / (minus * minus), 0.0)
            covariance += tl.load(rule + _PAIR_ORDER + i) * tl.exp(exponent) / plus
        mass = tl.load(weights + column, mask=inside, other=0.0)
        result += covariance * end * tl.where(column < row, 2 * mass, mass)
    tl.store(out + row, tl.sum(result) * tl.load(weights + row))
