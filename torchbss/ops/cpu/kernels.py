"""The Numba kernels. Each treats the rows `start:stop` and releases the GIL."""

import math

import numba
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from torchbss.ops.cpu.cache import kernel
from torchbss.ops.cpu.simd import (
    LANES,
    Lanes,
    entry,
    fma,
    if_less,
    load,
    low_bits_to_exponent,
    polynomial,
    splat,
    sqrt,
    store,
    total,
)
from torchbss.ops.interface import Family
from torchbss.ops.quadrature import (
    PAIR_NODES,
    PAIR_WEIGHTS,
    SUR_NODES,
    SUR_WEIGHTS,
    TAIL_SCALE,
    TAIL_SERIES,
)

ROWS = 2  # rows solved together: eight AVX2 accumulators keep both multiply-add units busy

_LOG2_E = 1 / math.log(2)
_ROUND = 1.5 * 2.0**52 + 1023  # adding it leaves the biased nearest integer in the low bits
_, _MATERN32, _MATERN52, _GAUSSIAN = map(int, Family)


def _power_series(degree: int) -> tuple[float, ...]:
    fit = Chebyshev.interpolate(np.exp2, degree, domain=[-0.5, 0.5]).convert(kind=Polynomial)
    return tuple(fit.coef[::-1].tolist())


# 2^f on |f| <= 1/2. Covariances cancel and need every digit; the integrands need eight.
_EXACT = _power_series(10)
_QUICK = _power_series(6)

_inline = numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True)


@_inline
def _floored(x: Lanes) -> Lanes:
    """The floor keeps 2^x and 4^x, and products with them, clear of slow subnormal numbers."""
    return if_less(x, -300.0, -300.0, x)


@_inline
def _exp2(x: Lanes, series: tuple[float, ...]) -> Lanes:
    """2^x for x <= 0."""
    x = _floored(x)
    rounded = x + _ROUND
    return polynomial(x - (rounded - _ROUND), series) * low_bits_to_exponent(rounded)


@_inline
def _tail(x: Lanes) -> Lanes:
    """Φ(-x) for x >= 0."""
    t = TAIL_SCALE / (x + TAIL_SCALE)
    return _exp2(x * x * (-0.5 * _LOG2_E), _QUICK) * t * polynomial(fma(t, 2.0, -1.0), TAIL_SERIES)


@_inline
def _node(i: int, rate: Lanes, start: Lanes, width: Lanes) -> tuple[Lanes, Lanes]:
    """The integrand at one node, as f and c for the value c 2^f, with |f| <= 1/2."""
    x = fma(width, SUR_NODES[i], start)
    stretch = fma(x, x, 1.0)
    rounded = fma(rate, stretch, _ROUND)
    factor = SUR_WEIGHTS[i] / stretch * low_bits_to_exponent(rounded)
    return fma(rate, stretch, _ROUND - rounded), factor


@_inline
def _owen_integral(h: Lanes, start: Lanes, width: Lanes) -> Lanes:
    """Each node is prepared a step ahead, so that two long chains of operations overlap."""
    rate, result = _floored(h * h * (-0.5 * _LOG2_E)), splat(0.0)
    fraction, factor = _node(0, rate, start, width)
    for i in range(1, len(SUR_NODES)):
        ahead = _node(i, rate, start, width)
        result = fma(polynomial(fraction, _QUICK), factor, result)
        fraction, factor = ahead
    return fma(polynomial(fraction, _QUICK), factor, result) * width * (1 / math.pi)


@_inline
def _j4_drop(rho2: Lanes, h: Lanes) -> Lanes:
    """The integral runs from √((1 - ρ²) / (1 + ρ²)) to 1. Its width is free of cancellation."""
    width = (rho2 + rho2) / (sqrt((1.0 - rho2) * (rho2 + 1.0)) + (rho2 + 1.0))
    return _owen_integral(h, 1.0 - width, width)


@_inline
def _j3_drop(rho2: Lanes, h: Lanes) -> Lanes:
    rho2 = if_less(rho2, 1e-100, 1e-100, rho2)
    a = sqrt((1.0 - rho2) / rho2)
    height = if_less(1.0, a, a * h, h)
    twice_t = _owen_integral(height, splat(0.0), if_less(1.0, a, 1.0 / a, a))
    tail = _tail(h)
    drop = if_less(1.0, a, twice_t - _tail(height) * fma(tail, -2.0, 1.0), tail - twice_t)
    return if_less(drop, 0.0, 0.0, drop)


@_inline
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
            squares = fma(other, other, h[row] ** 2) * (0.5 * _LOG2_E)
            product = other * (2 * _LOG2_E * h[row])
            covariance = splat(0.0)
            for i in range(len(PAIR_NODES)):
                x = end * PAIR_NODES[i]
                plus, minus = fma(x, x, 1.0), 1.0 - x * x
                exponent = (x * product - squares * plus) * plus / (minus * minus)
                exponent = if_less(exponent, 0.0, exponent, 0.0)
                covariance = fma(_exp2(exponent, _QUICK), PAIR_WEIGHTS[i] / plus, covariance)
            count = 2.0 if column + LANES <= row else 1.0
            result = fma(covariance * end, load(weights, column) * count, result)
        out[row] = total(result) * weights[row] / math.pi


@_inline
def _correlate(v: np.ndarray, n: int, family: int) -> None:
    """From distances, squared for the Gaussian family, to correlations."""
    linear = 1.0 if family in (_MATERN32, _MATERN52) else 0.0
    quadratic = 1 / 3 if family == _MATERN52 else 0.0
    for i in range(n):
        r = load(v, i * LANES)
        store(v, i * LANES, fma(fma(r, quadratic, linear), r, 1.0) * _exp2(r * -_LOG2_E, _EXACT))


@_inline
def _substitute(lower: np.ndarray, v: np.ndarray) -> None:
    """Forward substitution in place. `lower` has its diagonal inverted and the rest negated."""
    size = len(lower)
    for i in range(0, size, ROWS):
        a, b = load(v, i * LANES), load(v, (i + 1) * LANES)
        upper, under = i * size, (i + 1) * size
        for j in range(i):
            known = load(v, j * LANES)
            a, b = fma(known, entry(lower, upper + j), a), fma(known, entry(lower, under + j), b)
        a = a * entry(lower, upper + i)
        store(v, i * LANES, a)
        store(v, (i + 1) * LANES, fma(a, entry(lower, under + i), b) * entry(lower, under + i + 1))


@_inline
def _aligned(rows: int) -> np.ndarray:
    """Zeroed room for `rows` vectors, none of which straddles a cache line needlessly."""
    room = np.zeros(rows * LANES + 8)
    return room[(64 - np.int64(room.ctypes.data) % 64) // 8 :]


@kernel
def moments(
    start: int,
    stop: int,
    points: np.ndarray,
    family: int,
    stretch: np.ndarray,
    design: np.ndarray,
    terms: np.ndarray,
    lower: np.ndarray,
    coefficients: np.ndarray,
    out: np.ndarray,
) -> None:
    """`design` is stretched, `lower` padded to a multiple of ROWS, and `out` to whole vectors."""
    (n, d), p = design.shape, len(terms)
    plain, stretched, v = _aligned(d + 1), _aligned(d), _aligned(len(lower))
    store(plain, 0, splat(1.0))
    for first in range(start, stop, LANES):
        for lane in range(LANES):
            point = min(first + lane, stop - 1)
            for k in range(d):
                plain[(k + 1) * LANES + lane] = entry(points, point * d + k)
        for k in range(d):
            store(stretched, k * LANES, load(plain, (k + 1) * LANES) * stretch[k])
        for i in range(n):
            squared = splat(0.0)
            for k in range(d):
                gap = load(stretched, k * LANES) - entry(design, i * d + k)
                squared = fma(gap, gap, squared)
            store(v, i * LANES, squared if family == _GAUSSIAN else sqrt(squared))
        _correlate(v, n, family)
        for i in range(p):
            term = load(plain, terms[i, 0] * LANES) * load(plain, terms[i, 1] * LANES)
            store(v, (n + i) * LANES, term)
        _substitute(lower, v)
        mean, variance = splat(0.0), splat(1.0)
        for i in range(n + p):
            solved = load(v, i * LANES)
            mean = fma(solved, entry(coefficients, i), mean)
            variance = fma(solved * (-1.0 if i < n else 1.0), solved, variance)
        store(out, first, mean)
        store(out, out.shape[1] + first, variance)
