"""The Numba kernel that predicts a `Stack`, for LANES points at a time."""

import numpy as np

from torchbss.ops import pairs, process
from torchbss.ops.cpu.cache import kernel
from torchbss.ops.cpu.simd import LANES, ROWS, Lanes, entry, fma, if_less, splat, subtract_products
from torchbss.ops.cpu.special import (
    EXACT,
    LOG2_E,
    at_least,
    exp2,
    get,
    inline,
    put,
    rows_of_lanes,
    sqrt,
    subroutine,
    write,
)
from torchbss.ops.process import INTERVALS, REACH

_, _MATERN32, _MATERN52, _GAUSSIAN = map(int, process.Family)


@inline
def _start(own: np.ndarray, field: int) -> int:
    return int(own[field])


@subroutine
def _multiply(
    x: np.ndarray, matrix: np.ndarray, d: int, across: int, down: int, spare: np.ndarray
) -> None:
    for i in range(d):
        result = splat(0.0)
        for k in range(d):
            result = fma(get(x, k), entry(matrix, i * down + k * across), result)
        put(spare, i, result)
    for i in range(d):
        put(x, i, get(spare, i))


@subroutine
def _interpolate(x: np.ndarray, spline: np.ndarray, d: int) -> None:
    for index in range(d * LANES):
        position = (entry(x, index) + REACH) * (INTERVALS / (2 * REACH))
        interval = np.int64(min(max(0.0, position), INTERVALS - 1.0))
        t, a = position - interval, 4 * (index // LANES * INTERVALS + interval)
        square = (entry(spline, a) * t + entry(spline, a + 1)) * t + entry(spline, a + 2)
        x[index] = square * t + entry(spline, a + 3)


@inline
def _to_coordinates(x: np.ndarray, own: np.ndarray, d: int, spare: np.ndarray) -> None:
    if own[process.MIXING]:
        _multiply(x, own[_start(own, process.MIXING) :], d, 1, d, spare)
    if own[process.SPLINE]:
        _interpolate(x, own[_start(own, process.SPLINE) :], d)
    if own[process.ROTATION]:
        _multiply(x, own[_start(own, process.ROTATION) :], d, d, 1, spare)


@inline
def squared_distance(x: np.ndarray, others: np.ndarray, start: int, axes: int) -> Lanes:
    squared = splat(0.0)
    for axis in range(axes):
        gap = get(x, axis) - entry(others, start + axis)
        squared = fma(gap, gap, squared)
    return squared


@inline
def correlation(squared: Lanes, family: int) -> Lanes:
    r = squared if family == _GAUSSIAN else sqrt(squared)
    linear = 1.0 if family in (_MATERN32, _MATERN52) else 0.0
    quadratic = 1 / 3 if family == _MATERN52 else 0.0
    return fma(fma(r, quadratic, linear), r, 1.0) * exp2(r * -LOG2_E, EXACT)


@inline
def _local(v: np.ndarray, n: int, own: np.ndarray) -> Lanes:
    result, weights, factors = splat(0.0), splat(0.0), _start(own, process.LOCAL)
    for i in range(n):
        inverse = 1.0 / (get(v, i) + 1e-8)
        weight = (inverse * inverse) * (inverse * inverse)
        result, weights = fma(weight, entry(own, factors + i), result), weights + weight
    return result / weights


@subroutine
def _curves(x: np.ndarray, d: int, table: np.ndarray, count: int, out: np.ndarray) -> None:
    first, second, third, fourth = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for axis in range(d):
        value = get(x, axis)
        square = value * value
        first, second = first + value, second + square
        third, fourth = fma(square, value, third), fma(square, square, fourth)
    for i in range(count):
        axis, c = _start(table, 6 * i), table[6 * i + 1 :]
        if axis == d:
            result = fma(fourth, c[4], fma(third, c[3], fma(second, c[2], first * c[1]))) + d * c[0]
        else:
            value = get(x, axis)
            result = fma(fma(fma(fma(value, c[4], c[3]), value, c[2]), value, c[1]), value, c[0])
        put(out, i, result)


@inline
def _substitute(own: np.ndarray, size: int, v: np.ndarray) -> None:
    """Forward substitution in place, ROWS rows at a time. Those past `size` are scrap."""
    triangle, pivots = own[_start(own, process.TRIANGLE) :], own[_start(own, process.PIVOTS) :]
    for first in range(0, size, ROWS):
        subtract_products(
            v[first * LANES :], v, first, triangle[first * size :], size, size - first
        )
        for i in range(first, min(first + ROWS, size)):
            rest = get(v, i)
            for j in range(first, i):
                rest = fma(get(v, j), -entry(triangle, i * size + j), rest)
            put(v, i, rest * entry(pivots, i))


@inline
def room_for(d: int, size: int) -> int:
    return 2 * d + size + 1 + ROWS


@subroutine
def predict(
    z: np.ndarray, d: int, stack: np.ndarray, k: int, room: np.ndarray, out: np.ndarray
) -> None:
    """From the d rows of `z` to k rows of means in `out`, then k of deviations.

    Of the last process, `room` keeps the local factor in its first row, the stretched coordinates
    from row d + 1, and v from row 2 d + 1.
    """
    x, stretched, v = room[LANES:], room[(d + 1) * LANES :], room[(2 * d + 1) * LANES :]
    for j in range(k):
        put(room, 0, splat(1.0))
        header = stack[j * process.FIELDS :]
        own = stack[_start(header, process.START) :]
        n, p = _start(own, process.CALLS), _start(own, process.TERM_COUNT)
        family, curves = _start(own, process.FAMILY), _start(own, process.CURVE_COUNT)
        a, axes = _start(own, process.AXIS_COUNT), own[_start(own, process.AXES) :]
        stretch, design = _start(own, process.STRETCHES), _start(own, process.DESIGN)
        for axis in range(d):
            put(x, axis, get(z, axis))
        _to_coordinates(x, own, d, stretched)
        for axis in range(a):
            put(stretched, axis, get(x, _start(axes, axis)) * entry(own, stretch + axis))
        for i in range(n):
            put(v, i, squared_distance(stretched, own, design + i * a, a))
        local = _local(v, n, own) if own[process.LOCAL] else splat(1.0)
        for i in range(n):
            put(v, i, correlation(get(v, i), family))
        terms = own[_start(own, process.TERMS) :]
        for i in range(p):
            put(v, n + i, get(room, _start(terms, 2 * i)) * get(room, _start(terms, 2 * i + 1)))
        if curves:
            _curves(x, d, own[_start(own, process.CURVES) :], curves, v[(n + p) * LANES :])
        p += curves
        for i in range(ROWS):
            put(v, n + p + i, splat(0.0))
        _substitute(own, n + p, v)
        mean, share = splat(0.0), splat(1.0 + own[process.SCATTER])
        at = _start(own, process.COEFFICIENTS)
        for i in range(n + p):
            solved = get(v, i)
            mean = fma(solved, entry(own, at + i), mean)
            share = fma(solved * (-1.0 if i < n else 1.0), solved, share)
        for output in range(1, _start(own, process.OUTPUT_COUNT)):
            other = splat(0.0)
            for i in range(n + p):
                other = fma(get(v, i), entry(own, at + output * (n + p) + i), other)
            mean = if_less(mean, other, other, mean)
        put(room, 0, local)
        put(out, j, mean - header[process.LEVEL])
        put(out, k + j, sqrt(at_least(share * local, process.ROUNDING)) * header[process.DEVIATION])


@subroutine
def transpose(points: np.ndarray, first: int, count: int, z: np.ndarray) -> None:
    d = points.shape[1]
    for lane in range(LANES):
        point = first + min(lane, count - 1)
        for axis in range(d):
            z[axis * LANES + lane] = entry(points, point * d + axis)


@kernel
def moments(
    start: int,
    stop: int,
    points: np.ndarray,
    stack: np.ndarray,
    k: int,
    size: int,
    table: bool,
    out: np.ndarray,
) -> None:
    """With `table`, `out` gets all that `tabulate` returns."""
    (m, d), own = points.shape, stack[_start(stack, process.START) :]
    z, room, found = rows_of_lanes(d), rows_of_lanes(room_for(d, size)), rows_of_lanes(2 * k + 1)
    n, a = _start(own, process.CALLS), _start(own, process.AXIS_COUNT)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        transpose(points, first, count, z)
        predict(z, d, stack, k, room, found)
        if table:
            put(found, pairs.VARIANCE, get(found, 1) * get(found, 1))
            put(found, pairs.SCALE, sqrt(get(room, 0)) * stack[process.DEVIATION])
            for row in range(a + size):
                source = d + 1 + row if row < a else 2 * d + 1 + (row - a + n) % size
                write(out, (pairs.HEAD + row) * m + first, count, get(room, source), z)
        for row in range(pairs.HEAD if table else 2 * k):
            write(out, row * m + first, count, get(found, row), z)
