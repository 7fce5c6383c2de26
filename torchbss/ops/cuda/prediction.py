"""The Triton kernel that predicts a `Stack`.

A program takes BLOCK points at a time, and keeps their intermediate values in rows of its own
scratch memory, with one lane for each point. Triton may give a lane to one thread in a store and
to another in a load, hence the barriers.
"""

import triton
import triton.language as tl

from torchbss.ops import pairs, process
from torchbss.ops.cuda.special import clamp, kernel

# Rows that are solved together. Each value that is loaded then serves this many, and each entry
# of the triangle serves all the points of a thread.
ROWS = tl.constexpr(8)

_FAMILY, _CALLS, _TERM_COUNT, _CURVE_COUNT, _AXIS_COUNT, _OUTPUT_COUNT, _SCATTER = map(
    tl.constexpr, range(process.MIXING)
)
_MIXING, _SPLINE, _ROTATION, _LOCAL, _CURVES = map(
    tl.constexpr, range(process.MIXING, process.AXES)
)
_AXES, _STRETCHES, _DESIGN, _TERMS, _TRIANGLE, _PIVOTS, _COEFFICIENTS = map(
    tl.constexpr, range(process.AXES, process.COEFFICIENTS + 1)
)
_START, _LEVEL, _DEVIATION, _FIELDS = map(tl.constexpr, range(process.FIELDS + 1))
_, _MATERN32, _MATERN52, _GAUSSIAN = (tl.constexpr(int(family)) for family in process.Family)
_REACH, _INTERVALS = tl.constexpr(process.REACH), tl.constexpr(process.INTERVALS)
_MEAN, _VARIANCE, _SCALE, _HEAD = map(tl.constexpr, range(pairs.HEAD + 1))
_ROUNDING = tl.constexpr(process.ROUNDING)


def room_for(d: int, size: int) -> int:
    return 2 * d + 1 + size + ROWS.value


@triton.jit
def get(rows: tl.tensor, row: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    return tl.load(rows + row * BLOCK + tl.arange(0, BLOCK))


@triton.jit
def put(rows: tl.tensor, row: tl.tensor, value: tl.tensor, BLOCK: tl.constexpr) -> None:
    tl.store(rows + row * BLOCK + tl.arange(0, BLOCK), value)


@triton.jit
def _whole(own: tl.tensor, field: tl.tensor) -> tl.tensor:
    return tl.load(own + field).to(tl.int32)


@triton.jit
def _multiply(
    source: tl.tensor,
    target: tl.tensor,
    own: tl.tensor,
    field: tl.constexpr,
    d: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """By the mixing matrix or the rotation. Without one, it copies."""
    at = _whole(own, field)
    for i in range(d):
        result = tl.zeros([BLOCK], tl.float64)
        if at == 0:
            result = get(source, i, BLOCK)
        else:
            for k in range(d):
                entry = i * d + k if field == _MIXING else k * d + i
                result += get(source, k, BLOCK) * tl.load(own + at + entry)
        put(target, i, result, BLOCK)
    tl.debug_barrier()


@triton.jit
def _interpolate(x: tl.tensor, spline: tl.tensor, d: tl.tensor, BLOCK: tl.constexpr) -> None:
    for i in range(d):
        position = (get(x, i, BLOCK) + _REACH) * (_INTERVALS / (2 * _REACH))
        interval = tl.where(position > 0, tl.minimum(position, _INTERVALS - 1), 0).to(tl.int32)
        t, cubic = position - interval, spline + 4 * (i * _INTERVALS + interval)
        value = tl.load(cubic)
        for power in tl.static_range(1, 4):
            value = value * t + tl.load(cubic + power)
        tl.debug_barrier()
        put(x, i, value, BLOCK)
    tl.debug_barrier()


@triton.jit
def correlation(squared: tl.tensor, family: tl.tensor) -> tl.tensor:
    distance = tl.where(family == _GAUSSIAN, squared, tl.sqrt(squared))
    growth = tl.where(family == _MATERN52, distance + squared / 3, distance)
    growth = tl.where((family == _MATERN32) | (family == _MATERN52), growth, 0.0)
    return (1 + growth) * tl.exp(-distance)


@triton.jit
def _correlate(x: tl.tensor, v: tl.tensor, own: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Puts the correlations with the design in `v`. Returns the local factor on the variance."""
    n, family, factors = _whole(own, _CALLS), _whole(own, _FAMILY), _whole(own, _LOCAL)
    stretch, design = own + _whole(own, _STRETCHES), own + _whole(own, _DESIGN)
    a, axes = _whole(own, _AXIS_COUNT), own + _whole(own, _AXES)
    for first in range(0, n, ROWS):
        squares = ()
        for _r in tl.static_range(ROWS):
            squares += (tl.zeros([BLOCK], tl.float64),)
        for k in range(a):
            here, sums = get(x, _whole(axes, k), BLOCK) * tl.load(stretch + k), ()
            for r in tl.static_range(ROWS):
                gap = here - tl.load(design + tl.minimum(first + r, n - 1) * a + k)
                sums += (squares[r] + gap * gap,)
            squares = sums
        for r in tl.static_range(ROWS):
            put(v, first + r, squares[r], BLOCK)
    tl.debug_barrier()
    local, weights = tl.zeros([BLOCK], tl.float64), tl.zeros([BLOCK], tl.float64)
    for i in range(n):
        squared = get(v, i, BLOCK)
        if factors > 0:
            inverse = 1 / (squared + 1e-8)
            weight = (inverse * inverse) * (inverse * inverse)
            local += weight * tl.load(own + factors + i)
            weights += weight
        tl.debug_barrier()
        put(v, i, correlation(squared, family), BLOCK)
    tl.debug_barrier()
    return tl.where(factors > 0, local / tl.where(factors > 0, weights, 1.0), 1.0)


@triton.jit
def _curves(
    x: tl.tensor, out: tl.tensor, own: tl.tensor, d: tl.tensor, BLOCK: tl.constexpr
) -> None:
    zeros = tl.zeros([BLOCK], tl.float64)
    sums = zeros, zeros, zeros, zeros
    for k in range(d):
        here = get(x, k, BLOCK)
        square = here * here
        sums = sums[0] + here, sums[1] + square, sums[2] + square * here, sums[3] + square * square
    for i in range(_whole(own, _CURVE_COUNT)):
        row = own + _whole(own, _CURVES) + 6 * i
        axis, constant = _whole(row, 0), tl.load(row + 1)
        value, power = get(x, tl.minimum(axis, d - 1), BLOCK), tl.full([BLOCK], 1.0, tl.float64)
        result = power * tl.where(axis == d, d * constant, constant)
        for order in tl.static_range(4):
            power = power * value
            result += tl.load(row + 2 + order) * tl.where(axis == d, sums[order], power)
        put(out, i, result, BLOCK)


@triton.jit
def _substitute(v: tl.tensor, own: tl.tensor, BLOCK: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Forward substitution in place. Returns the mean, and the share of the variance left."""
    n = _whole(own, _CALLS)
    size = n + _whole(own, _TERM_COUNT) + _whole(own, _CURVE_COUNT)
    triangle, coefficients = own + _whole(own, _TRIANGLE), own + _whole(own, _COEFFICIENTS)
    pivots = own + _whole(own, _PIVOTS)  # inverted: a division here would spill registers
    mean = tl.zeros([BLOCK], tl.float64)
    share = mean + (1 + tl.load(own + _SCATTER))
    for first in range(0, size, ROWS):
        rests, lines = (), ()
        for r in tl.static_range(ROWS):  # rows beyond the last repeat it, and count for nothing
            row = tl.minimum(first + r, size - 1)
            rests += (get(v, row, BLOCK),)
            lines += (triangle + row * size,)
        for j in range(first):
            known, reduced = get(v, j, BLOCK), ()
            for r in tl.static_range(ROWS):
                reduced += (rests[r] - known * tl.load(lines[r] + j),)
            rests = reduced
        tl.debug_barrier()
        solved = ()
        for r in tl.static_range(ROWS):
            row, value = tl.minimum(first + r, size - 1), rests[r]
            for q in tl.static_range(r):
                value -= solved[q] * tl.load(lines[r] + tl.minimum(first + q, size - 1))
            value = tl.where(first + r < size, value * tl.load(pivots + row), 0.0)
            solved += (value,)
            put(v, first + r, value, BLOCK)
            mean += value * tl.load(coefficients + row)
            share += tl.where(row < n, -value, value) * value
        tl.debug_barrier()
    for output in range(1, _whole(own, _OUTPUT_COUNT)):
        other = tl.zeros([BLOCK], tl.float64)
        for i in range(size):
            other += get(v, i, BLOCK) * tl.load(coefficients + output * size + i)
        mean = tl.maximum(mean, other)
    return mean, share


@triton.jit
def predict(
    z: tl.tensor, d: tl.tensor, stack: tl.tensor, j: tl.tensor, room: tl.tensor, BLOCK: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The mean and the deviation of process j, at the points in the d rows of `z`.

    `room` keeps the local factor in its first row, then the coordinates, and v from row 2 d + 1.
    """
    header = stack + j * _FIELDS
    own = stack + tl.load(header + _START).to(tl.int64)
    x, scores, v = room + BLOCK, room + (d + 1) * BLOCK, room + (2 * d + 1) * BLOCK
    put(room, 0, tl.full([BLOCK], 1.0, tl.float64), BLOCK)
    _multiply(z, scores, own, _MIXING, d, BLOCK)
    if _whole(own, _SPLINE) > 0:
        _interpolate(scores, own + _whole(own, _SPLINE), d, BLOCK)
    _multiply(scores, x, own, _ROTATION, d, BLOCK)
    local = _correlate(x, v, own, BLOCK)
    terms, trend = own + _whole(own, _TERMS), v + _whole(own, _CALLS) * BLOCK
    for i in range(_whole(own, _TERM_COUNT)):
        left, right = _whole(terms, 2 * i), _whole(terms, 2 * i + 1)
        put(trend, i, get(room, left, BLOCK) * get(room, right, BLOCK), BLOCK)
    if _whole(own, _CURVE_COUNT) > 0:
        _curves(x, trend + _whole(own, _TERM_COUNT) * BLOCK, own, d, BLOCK)
    tl.debug_barrier()
    put(room, 0, local, BLOCK)
    mean, share = _substitute(v, own, BLOCK)
    share *= get(room, 0, BLOCK)
    tl.debug_barrier()
    sd = tl.sqrt(clamp(share, tl.full([BLOCK], _ROUNDING, tl.float64), float("inf")))
    return mean - tl.load(header + _LEVEL), sd * tl.load(header + _DEVIATION)


@triton.jit
def own_rows(scratch: tl.tensor, rows: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    return scratch + tl.program_id(0).to(tl.int64) * rows * BLOCK


@kernel
def moments(
    points: tl.tensor,
    stack: tl.tensor,
    out: tl.tensor,
    m: tl.int64,
    d: tl.int32,
    k: tl.int32,
    scratch: tl.tensor,
    rows: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Programs walk over tiles, so `scratch` does not grow with m."""
    z = own_rows(scratch, rows, BLOCK)
    for first in range(tl.program_id(0) * BLOCK, m, tl.num_programs(0) * BLOCK):
        index = first + tl.arange(0, BLOCK).to(tl.int64)
        for axis in range(d):
            put(z, axis, tl.load(points + index * d + axis, index < m, 0.0), BLOCK)
        tl.debug_barrier()
        for j in range(k):
            mean, sd = predict(z, d, stack, j, z + d * BLOCK, BLOCK)
            tl.store(out + j * m + index, mean, index < m)
            tl.store(out + (k + j) * m + index, sd, index < m)


@kernel
def tabulate(
    points: tl.tensor,
    stack: tl.tensor,
    out: tl.tensor,
    m: tl.int64,
    d: tl.int32,
    size: tl.int32,
    scratch: tl.tensor,
    rows: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    z = own_rows(scratch, rows, BLOCK)
    room = z + d * BLOCK
    for first in range(tl.program_id(0) * BLOCK, m, tl.num_programs(0) * BLOCK):
        index = first + tl.arange(0, BLOCK).to(tl.int64)
        for axis in range(d):
            put(z, axis, tl.load(points + index * d + axis, index < m, 0.0), BLOCK)
        tl.debug_barrier()
        mean, sd = predict(z, d, stack, 0, room, BLOCK)
        own, column = stack + _whole(stack, _START), out + index
        scale = tl.sqrt(get(room, 0, BLOCK)) * tl.load(stack + _DEVIATION)
        tl.store(column + m * _MEAN, mean, index < m)
        tl.store(column + m * _VARIANCE, sd * sd, index < m)
        tl.store(column + m * _SCALE, scale, index < m)
        n, a = _whole(own, _CALLS), _whole(own, _AXIS_COUNT)
        for axis in range(a):
            x = get(room, 1 + _whole(own + _whole(own, _AXES), axis), BLOCK)
            x *= tl.load(own + _whole(own, _STRETCHES) + axis)
            tl.store(column + (axis + _HEAD) * m, x, index < m)
        for row in range(size):
            solved = get(room, 2 * d + 1 + (row + n) % size, BLOCK)
            tl.store(column + (a + row + _HEAD) * m, solved, index < m)
        tl.debug_barrier()
