"""Runs the Triton kernels on tensors: one launch each and two for a move, whatever the size."""

import math
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchbss.ops import quadrature
from torchbss.ops.cuda import criteria, particles, prediction, proposal
from torchbss.ops.diagram import FIRST_BRANCH
from torchbss.ops.interface import Gaussians, Margins
from torchbss.ops.process import Stack

BLOCK = 128
_PROGRAMS = 2048  # enough to fill the largest devices
_SCRATCH = 1 << 24  # the most numbers that they may keep between them

# Workstation GPUs run float64 32 to 64 times slower, and the SUR sum only ranks candidates.
SUR_PRECISION = torch.float32


@cache
def _rule(name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    nodes, weights, series = {
        "sur": (quadrature.SUR_NODES, quadrature.SUR_WEIGHTS, quadrature.TAIL_SERIES),
        "pair": (quadrature.PAIR_NODES, quadrature.PAIR_WEIGHTS, ()),
        "tail": ((), (), quadrature.TAIL_SERIES),
    }[name]
    values = [*nodes, *(weight / math.pi for weight in weights), *series]
    return torch.tensor(values, dtype=dtype, device=device)


def options(kernel: Any) -> dict[str, Any]:
    """A prediction gives each thread four points, which share its loads; other kernels, one."""
    predicts = kernel in (prediction.moments, particles.move)
    return {"num_warps": 1 if predicts else 4, "enable_fp_fusion": True}


def _launch(kernel: Any, programs: int, *arguments: Tensor | int, **constants: Any) -> None:
    first = arguments[0]
    assert isinstance(first, Tensor)
    packed = [a.detach().contiguous() if isinstance(a, Tensor) else a for a in arguments]
    if programs:
        with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
            kernel[(programs,)](*packed, BLOCK=BLOCK, **options(kernel), **constants)


def _room(like: Tensor, m: int, rows: int) -> tuple[int, tuple[Tensor, int]]:
    """How many programs share m points, and the last arguments of their kernel."""
    programs = min(_PROGRAMS, -(-m // BLOCK), max(1, _SCRATCH // (rows * BLOCK)))
    return programs, (like.new_empty(programs, rows, BLOCK), rows)


def _unpacked(margins: Margins) -> tuple[Tensor | int, ...]:
    mean, table = margins.mean, margins.diagram.table(margins.mean.device)
    return (
        mean,
        margins.sd,
        table,
        len(table),
        mean.shape[1],
        _rule("tail", mean.dtype, mean.device),
    )


def _nodes(margins: Margins) -> int:
    return FIRST_BRANCH + len(margins.diagram.branches)


def moments(points: Tensor, stack: Stack) -> tuple[Tensor, Tensor]:
    (m, d), k = points.shape, len(stack)
    programs, room = _room(points, m, d + prediction.room_for(d, stack.size))
    out = points.new_empty(2, k, m)
    _launch(prediction.moments, programs, points, stack.packed, out, m, d, k, *room)
    return out[0], out[1]


def weigh(margins: Margins, level: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    programs, room = _room(level, len(log_weights), _nodes(margins))
    out, sums = level.new_empty(2, len(log_weights)), level.new_empty(programs, 3)
    _launch(particles.weigh, programs, *_unpacked(margins), level, log_weights, out, sums, *room)
    return out, sums if programs <= BLOCK else sums.sum(0, keepdim=True)


def stakes(margins: Margins, log_weights: Tensor) -> Tensor:
    k, m = margins.mean.shape
    programs, room = _room(log_weights, m, 2 * _nodes(margins) + k)
    out = log_weights.new_empty(3, k, m)
    _launch(particles.stakes, programs, *_unpacked(margins), k, log_weights, out, *room)
    return out


def search(margins: Margins, log_weights: Tensor, target: Tensor) -> Tensor:
    (programs, room), out = _room(target, 1, _nodes(margins)), target.new_empty(2)
    arguments = *_unpacked(margins), len(margins.mean), log_weights, target, out
    _launch(particles.search, programs, *arguments, *room)
    return out


def move(
    points: Tensor,
    margins: Margins,
    values: Tensor,
    noise: Tensor,
    stack: Stack,
    level: Tensor,
    step: Tensor,
    walk: int,
) -> Tensor:
    (m, d), k = points.shape, len(stack)
    rows = d + 2 * k + max(prediction.room_for(d, stack.size), _nodes(margins))
    programs, room = _room(points, m, rows)
    counts, out = points.new_empty(programs), step.new_empty(())
    arguments = *_unpacked(margins), k, points, d, values, noise, stack.packed, level, step, walk
    _launch(particles.move, programs, *arguments, counts, *room)
    _launch(particles.adapt, 1, counts, programs, m, step, walk, out)
    return out


def propose(points: Tensor, gaussians: Gaussians, counts: list[int]) -> Tensor:
    (m, d), roots, sizes = points.shape, gaussians.roots, gaussians.means.new_tensor(counts)
    heads = torch.stack([sizes.cumsum(0), sizes.log() - gaussians.log_volumes], dim=1)
    inverses = (roots / roots.square().sum(1, keepdim=True)).mT  # the columns are orthogonal
    table = torch.cat([heads, gaussians.means, roots.flatten(1), inverses.flatten(1)], dim=1)
    (programs, room), out = _room(points, m, 2 * d), points.new_empty(m)
    _launch(proposal.propose, programs, points, table.to(points), out, m, d, len(table), *room)
    return out


def sur_sum(rho2: Tensor, h: Tensor, weights: Tensor, criterion: str) -> Tensor:
    out, rule = rho2.new_empty(len(rho2)), _rule("sur", SUR_PRECISION, rho2.device)
    is_j3 = criterion == "J3"
    _launch(criteria.sur_sum, len(rho2), rho2, h, weights, rule, out, len(h), IS_J3=is_j3)
    return out


def pair_sum(rho: Tensor, h: Tensor, weights: Tensor) -> Tensor:
    out, rule = rho.new_empty(len(rho)), _rule("pair", torch.float64, rho.device)
    _launch(criteria.pair_sum, len(rho), rho, h, weights, rule, out, len(h))
    return out.sum()
