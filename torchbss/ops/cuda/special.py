"""Special functions, and the decorator of the Triton kernels.

Constants that need every digit arrive in a `series` tensor: a Python number may become float32.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from torchbss.ops import interface, quadrature

_ORDER = tl.constexpr(len(quadrature.TAIL_SERIES))
_SCALE = tl.constexpr(quadrature.TAIL_SCALE)
_FARTHEST = tl.constexpr(interface.FARTHEST)


def kernel(function: Callable[..., None]) -> Any:
    """Compiled once for each set of constants. Left alone, Triton compiles again whenever a size
    is 1 or a multiple of 16, or a pointer's alignment changes.
    """
    parameters = inspect.signature(function).parameters
    names = [name for name in parameters if parameters[name].annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def clamp(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """A NaN stays one."""
    return tl.where(x < low, low, tl.where(x > high, high, x))


@triton.jit
def _mills(x: tl.tensor, series: tl.tensor) -> tl.tensor:
    """Φ(-|x|) exp(x² / 2)."""
    t = _SCALE / (tl.abs(x) + _SCALE)
    result = tl.zeros_like(x)
    for i in tl.static_range(_ORDER):
        result = result * (2 * t - 1) + tl.load(series + i)
    return t * result


@triton.jit
def tail(x: tl.tensor, series: tl.tensor) -> tl.tensor:
    """Φ(-|x|)."""
    return tl.exp(-0.5 * x * x) * _mills(x, series)


@triton.jit
def log_cdf(x: tl.tensor, series: tl.tensor) -> tl.tensor:
    farthest = tl.full(x.shape, _FARTHEST, tl.float64)
    x = clamp(x, -farthest, farthest)
    mills, exponent = _mills(x, series), -0.5 * x * x
    logarithm = tl.log(tl.where(x < 0, mills, 1 - tl.exp(exponent) * mills))
    return logarithm + tl.where(x >= 0, 0.0, exponent)
