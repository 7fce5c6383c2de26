"""Runs the Triton kernels on tensors: one launch each, whatever the size."""

import math
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchbss.ops import quadrature
from torchbss.ops.cuda import kernels
from torchbss.ops.interface import Factors

BLOCK = 128  # one element per thread at four warps
_PROGRAMS = 512  # enough to fill the largest devices; the scratch memory is proportional to it

# Workstation GPUs run float64 32 to 64 times slower, and the SUR sum only ranks candidates.
SUR_PRECISION = torch.float32


@cache
def _rule(name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    nodes, weights, series = {
        "sur": (quadrature.SUR_NODES, quadrature.SUR_WEIGHTS, quadrature.TAIL_SERIES),
        "pair": (quadrature.PAIR_NODES, quadrature.PAIR_WEIGHTS, ()),
    }[name]
    values = [*nodes, *(weight / math.pi for weight in weights), *series]
    return torch.tensor(values, dtype=dtype, device=device)


def _launch(kernel: Any, programs: int, *arguments: Tensor | int, **constants: Any) -> None:
    first = arguments[0]
    assert isinstance(first, Tensor)
    packed = [a.detach().contiguous() if isinstance(a, Tensor) else a for a in arguments]
    if programs:
        with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
            kernel[(programs,)](*packed, BLOCK=BLOCK, **constants)


def moments(points: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
    (m, d), n, p = points.shape, len(factors.design), len(factors.terms)
    programs = min(_PROGRAMS, -(-m // BLOCK))
    scratch, out = points.new_empty(programs, n + p, BLOCK), points.new_empty(2, m)
    model = factors.stretch, factors.design, factors.terms, factors.triangle, factors.coefficients
    family = int(factors.family)
    _launch(kernels.moments, programs, points, *model, scratch, out, m, n, p, d, FAMILY=family)
    mean, variance = out.unbind()
    return mean, variance


def sur_sum(rho2: Tensor, h: Tensor, weights: Tensor, criterion: str) -> Tensor:
    out, rule = rho2.new_empty(len(rho2)), _rule("sur", SUR_PRECISION, rho2.device)
    is_j3 = criterion == "J3"
    _launch(kernels.sur_sum, len(rho2), rho2, h, weights, rule, out, len(h), IS_J3=is_j3)
    return out


def pair_sum(rho: Tensor, h: Tensor, weights: Tensor) -> Tensor:
    out, rule = rho.new_empty(len(rho)), _rule("pair", torch.float64, rho.device)
    _launch(kernels.pair_sum, len(rho), rho, h, weights, rule, out, len(h))
    return out.sum()
