"""The Triton kernel that draws from a Gaussian mixture, and weighs the draws."""

import triton.language as tl

from torchbss.ops.cuda.prediction import get, own_rows, put
from torchbss.ops.cuda.special import kernel


@kernel
def propose(
    points: tl.tensor,
    table: tl.tensor,
    out: tl.tensor,
    m: tl.int64,
    d: tl.int32,
    k: tl.int32,
    scratch: tl.tensor,
    rows: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """A row of `table` holds a component: the end of its points, the log of its count over its
    volume, its mean, the root of its covariance, and the inverse of that.
    """
    normals, width = own_rows(scratch, rows, BLOCK), 2 + d + 2 * d * d
    z = normals + d * BLOCK
    for first in range(tl.program_id(0) * BLOCK, m, tl.num_programs(0) * BLOCK):
        index, source = first + tl.arange(0, BLOCK).to(tl.int64), tl.zeros([BLOCK], tl.int32)
        for j in range(k - 1):
            source += (index >= tl.load(table + j * width).to(tl.int64)).to(tl.int32)
        for axis in range(d):
            put(normals, axis, tl.load(points + index * d + axis, index < m, 0.0), BLOCK)
        tl.debug_barrier()
        means, norms = table + source * width + 2, tl.zeros([BLOCK], tl.float64)
        for i in range(d):
            value = tl.load(means + i)
            for axis in range(d):
                value += tl.load(means + d + i * d + axis) * get(normals, axis, BLOCK)
            put(z, i, value, BLOCK)
            tl.store(points + index * d + i, value, index < m)
            norms += value * value
        tl.debug_barrier()
        peak, total = tl.full([BLOCK], -1e30, tl.float64), tl.zeros([BLOCK], tl.float64)
        for j in range(k):
            mean = table + j * width + 2
            term = tl.zeros([BLOCK], tl.float64) + tl.load(mean - 1)
            for i in range(d):
                line, white = mean + d + (d + i) * d, tl.zeros([BLOCK], tl.float64)
                for axis in range(d):
                    white += tl.load(line + axis) * (get(z, axis, BLOCK) - tl.load(mean + axis))
                term -= 0.5 * white * white
            higher = tl.maximum(peak, term)
            peak, total = higher, total * tl.exp(peak - higher) + tl.exp(term - higher)
        tl.store(out + index, -(tl.log(total) + peak + 0.5 * norms), index < m)
        tl.debug_barrier()
