"""Runs the Numba kernels on tensors, over as many threads as torch uses.

The threads are our own. Numba's threading layers clash with torch's OpenMP, with `fork` and with
callers on several threads.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from numba.core import event
from torch import Tensor

from torchbss.ops.cpu import kernels
from torchbss.ops.cpu.simd import LANES
from torchbss.ops.interface import Factors

# Operations per piece of work: smaller pieces balance the threads, larger ones repay the handover.
_PIECE = 8_000_000
_PAIR_COST = 200


class _CompileNotice(event.Listener):
    """Explains the pause of the first run. Loading from the cache compiles nothing."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("torchbss: compiling the CPU kernels (once, a few seconds)", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


_notice = _CompileNotice()


@cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    """One pool per process, as threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="torchbss")


def _run(kernel: Any, rows: int, row_cost: int, *arguments: Any) -> None:
    if not kernel.signatures:
        with event.install_listener("numba:compile", _notice):
            kernel(0, 0, *arguments)
    step = LANES * max(1, _PIECE // (LANES * max(row_cost, 1)))
    starts = range(0, rows, step)
    remaining = iter(starts)

    def work() -> None:
        for start in remaining:
            kernel(start, min(start + step, rows), *arguments)

    count = torch.get_num_threads() - 1
    helpers = [
        _helpers(os.getpid(), count).submit(work) for _ in range(min(count, len(starts) - 1))
    ]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())


def _padded(vector: Tensor) -> np.ndarray:
    return np.concatenate([_array(vector), np.zeros(-len(vector) % LANES)])


def moments(points: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
    (m, d), size = points.shape, len(factors.triangle)
    triangle, stretch = factors.triangle.numpy(), _array(factors.stretch)
    lower = np.zeros((size + -size % kernels.ROWS,) * 2)
    np.negative(triangle, out=lower[:size, :size])
    np.fill_diagonal(lower[:size, :size], 1 / triangle.diagonal())
    out = np.empty((2, m + -m % LANES))
    _run(
        kernels.moments,
        m,
        size * (size // 2 + 2 * d + 30),
        _array(points),
        int(factors.family),
        stretch,
        _array(factors.design) * stretch,
        _array(factors.terms),
        lower,
        _array(factors.coefficients),
        out,
    )
    return torch.from_numpy(out[0, :m]), torch.from_numpy(out[1, :m])


def sur_sum(rho2: Tensor, h: Tensor, weights: Tensor, criterion: str) -> Tensor:
    out = np.empty(len(rho2))
    arguments = _array(rho2), _padded(h), _padded(weights), criterion == "J3", out
    _run(kernels.sur_sum, len(rho2), _PAIR_COST * len(h), *arguments)
    return torch.from_numpy(out)


def pair_sum(rho: Tensor, h: Tensor, weights: Tensor) -> Tensor:
    out = np.empty(len(rho))
    arguments = _array(rho), _padded(h), _padded(weights), out
    _run(kernels.pair_sum, len(rho), _PAIR_COST * len(h), *arguments)
    return torch.from_numpy(out).sum()
