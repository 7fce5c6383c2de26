"""The Triton kernels. Constants arrive in tensors, as Python scalars would be float32.

The integrands run in the precision of their `rule` tensor, and are summed in float64.
"""

import triton
import triton.language as tl

from torchbss.ops import quadrature
from torchbss.ops.interface import Family

_SUR_ORDER = tl.constexpr(len(quadrature.SUR_NODES))
_PAIR_ORDER = tl.constexpr(len(quadrature.PAIR_NODES))
_TAIL_ORDER = tl.constexpr(len(quadrature.TAIL_SERIES))
_TAIL_SCALE = tl.constexpr(quadrature.TAIL_SCALE)
_MATERN32 = tl.constexpr(int(Family.MATERN32))
_MATERN52 = tl.constexpr(int(Family.MATERN52))
_GAUSSIAN = tl.constexpr(int(Family.GAUSSIAN))


@triton.jit
def _tail(x: tl.tensor, rule: tl.tensor) -> tl.tensor:
    """Φ(-x) for x >= 0."""
    t = _TAIL_SCALE / (x + _TAIL_SCALE)
    series = tl.zeros_like(x)
    for i in tl.static_range(_TAIL_ORDER):
        series = series * (2 * t - 1) + tl.load(rule + 2 * _SUR_ORDER + i)
    return tl.exp(-0.5 * x * x) * t * series


@triton.jit
def _owen_integral(h: tl.tensor, start: tl.tensor, width: tl.tensor, rule: tl.tensor) -> tl.tensor:
    result = tl.zeros_like(h)
    for i in tl.static_range(_SUR_ORDER):
        x = start + width * tl.load(rule + i)
        stretch = 1 + x * x
        result += tl.load(rule + _SUR_ORDER + i) * tl.exp(-0.5 * h * h * stretch) / stretch
    return result * width


@triton.jit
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
            tail = _tail(distance, rule)
            reflected = twice_t - _tail(height, rule) * (1 - 2 * tail)
            drop = tl.maximum(tl.where(reflect, reflected, tail - twice_t), 0.0)
        else:
            start = tl.sqrt(rest / (1 + squared))
            width = 2 * squared / ((1 + squared) * (1 + start))
            drop = _owen_integral(distance, start, width, rule)
        result += drop.to(tl.float64) * tl.load(weights + column, mask=inside, other=0.0)
    tl.store(out + row, tl.sum(result))


@triton.jit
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


@triton.jit
def _factor(point: tl.tensor, index: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """Entry `index` of (1, x_1, ..., x_d)."""
    entry = tl.load(point + tl.maximum(index - 1, 0), mask=inside, other=0.0)
    return tl.where(index > 0, entry, 1.0)


@triton.jit
def moments(
    points: tl.tensor,
    stretch: tl.tensor,
    design: tl.tensor,
    terms: tl.tensor,
    triangle: tl.tensor,
    coefficients: tl.tensor,
    scratch: tl.tensor,
    out: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    p: tl.tensor,
    d: tl.tensor,
    FAMILY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One thread per point. Programs walk over tiles, so `scratch` does not grow with m."""
    size = n + p
    program = tl.program_id(0).to(tl.int64)
    v = scratch + program * size * BLOCK + tl.arange(0, BLOCK)
    for first in range(program * BLOCK, m, tl.num_programs(0) * BLOCK):
        index = first + tl.arange(0, BLOCK).to(tl.int64)
        inside = index < m
        point = points + index * d
        mean = tl.zeros([BLOCK], tl.float64)
        variance = tl.full([BLOCK], 1.0, tl.float64)
        for i in range(size):
            if i < n:
                squared = tl.zeros([BLOCK], tl.float64)
                for k in range(d):
                    gap = tl.load(point + k, mask=inside, other=0.0) - tl.load(design + i * d + k)
                    gap *= tl.load(stretch + k)
                    squared += gap * gap
                r = tl.sqrt(squared)
                entry = tl.exp(-squared) if FAMILY == _GAUSSIAN else tl.exp(-r)
                if FAMILY == _MATERN32:
                    entry *= 1 + r
                if FAMILY == _MATERN52:
                    entry *= 1 + r + squared / 3
            else:
                entry = _factor(point, tl.load(terms + 2 * (i - n)), inside)
                entry *= _factor(point, tl.load(terms + 2 * (i - n) + 1), inside)
            for j in range(i):
                entry -= tl.load(triangle + i * size + j) * tl.load(v + j * BLOCK)
            entry /= tl.load(triangle + i * size + i)
            tl.store(v + i * BLOCK, entry)
            tl.debug_barrier()
            mean += entry * tl.load(coefficients + i)
            variance += tl.where(i < n, -entry * entry, entry * entry)
        tl.store(out + index, mean, mask=inside)
        tl.store(out + m + index, variance, mask=inside)
