"""The Numba kernels of the criteria. Each treats the rows `start:stop` and releases the GIL."""

import math

import numpy as np

from torchbss.ops.cpu.cache import kernel
from torchbss.ops.cpu.simd import (
    LANES,
    Lanes,
    fma,
    if_less,
    load,
    low_bits_to_exponent,
    polynomial,
    splat,
    sqrt,
    total,
)
from torchbss.ops.cpu.special import LOG2_E, QUICK, ROUND, exp2, floored, inline, tail
from torchbss.ops.quadrature import PAIR_NODES, PAIR_WEIGHTS, SUR_NODES, SUR_WEIGHTS


@inline
def _node(i: int, rate: Lanes, start: Lanes, width: Lanes) -> tuple[Lanes, Lanes]:
    """The integrand at one node, as f and c for the value c 2^f, with |f| <= 1/2."""
    x = fma(width, SUR_NODES[i], start)
    stretch = fma(x, x, 1.0)
    rounded = fma(rate, stretch, ROUND)
    factor = SUR_WEIGHTS[i] / stretch * low_bits_to_exponent(rounded)
    return fma(rate, stretch, ROUND - rounded), factor


@inline
def _owen_integral(h: Lanes, start: Lanes, width: Lanes) -> Lanes:
    """Each node is prepared a step ahead, so that two long chains of operations overlap."""
    rate, result = floored(h * h * (-0.5 * LOG2_E)), splat(0.0)
    fraction, factor = _node(0, rate, start, width)
    for i in range(1, len(SUR_NODES)):
        ahead = _node(i, rate, start, width)
        result = fma(polynomial(fraction, QUICK), factor, result)
        fraction, factor = ahead
    return fma(polynomial(fraction, QUICK), factor, result) * width * (1 / math.pi)


@inline
def _j4_drop(rho2: Lanes, h: Lanes) -> Lanes:
    """The integral runs from √((1 - ρ²) / (1 + ρ²)) to 1. Its width is free of cancellation."""
    width = (rho2 + rho2) / (sqrt((1.0 - rho2) * (rho2 + 1.0)) + (rho2 + 1.0))
    return _owen_integral(h, 1.0 - width, width)


@inline
def _j3_drop(rho2: Lanes, h: Lanes) -> Lanes:
    rho2 = if_less(rho2, 1e-100, 1e-100, rho2)
    a = sqrt((1.0 - rho2) / rho2)
    height = if_less(1.0, a, a * h, h)
    twice_t = _owen_integral(height, splat(0.0), if_less(1.0, a, 1.0 / a, a))
    now = tail(h)
    drop = if_less(1.0, a, twice_t - tail(height) * fma(now, -2.0, 1.0), now - twice_t)
    return if_less(drop, 0.0, 0.0, drop)


@inline
def _copy_end(row: np.ndarray, spare: np.ndarray) -> int:
    """Put what follows the last whole vector of `row` in `spare`, and return where that starts."""
    whole = len(row) - len(row) % LANES
    for column in range(whole, len(row)):
        spare[column - whole] = row[column]
    return whole


@kernel
def sur_sum(
    start: int,
    stop: int,
    rho2: np.ndarray,
    h: np.ndarray,
    weights: np.ndarray,
    is_j3: bool,
    out: np.ndarray,
) -> None:
    """`h` and `weights` are padded with zeros to whole vectors."""
    spare = np.zeros(LANES)
    for row in range(start, stop):
        result, whole, first = splat(0.0), _copy_end(rho2[row], spare), row * rho2.shape[1]
        for column in range(0, len(h), LANES):
            squared = load(rho2, first + column) if column < whole else load(spare, 0)
            distance = load(h, column)
            drop = _j3_drop(squared, distance) if is_j3 else _j4_drop(squared, distance)
            result = fma(drop, load(weights, column), result)
        out[row] = total(result)


@kernel
def pair_sum(
    start: int, stop: int, rho: np.ndarray, h: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """`h` and `weights` are padded. By symmetry, blocks left of the diagonal count twice."""
    spare = np.zeros(LANES)
    for row in range(start, stop):
        result, whole = splat(0.0), _copy_end(rho[row], spare)
        for column in range(0, row + 1, LANES):
            r = load(rho, row * len(rho) + column) if column < whole else load(spare, 0)
            other = load(h, column)
            end = r / (sqrt(1.0 - r * r) + 1.0)
            squares = fma(other, other, h[row] ** 2) * (0.5 * LOG2_E)
            product = other * (2 * LOG2_E * h[row])
            covariance = splat(0.0)
            for i in range(len(PAIR_NODES)):
                x = end * PAIR_NODES[i]
                plus, minus = fma(x, x, 1.0), 1.0 - x * x
                exponent = (x * product - squares * plus) * plus / (minus * minus)
                exponent = if_less(exponent, 0.0, exponent, 0.0)
                covariance = fma(exp2(exponent, QUICK), PAIR_WEIGHTS[i] / plus, covariance)
            count = 2.0 if column + LANES <= row else 1.0
            result = fma(covariance * end, load(weights, column) * count, result)
        out[row] = total(result) * weights[row] / math.pi
