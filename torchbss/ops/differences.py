"""Gradients by finite differences, of a function that takes many points at once."""

from collections.abc import Callable

from torch import Tensor

STEP = 1e-4  # in standard deviations, for a slope at one point
_BLOCK = 2**21  # coordinates that are held at once

Function = Callable[[Tensor], Tensor]  # from points (n, d) to values (n, ...)


def _along_each_axis(function: Function, z: Tensor, step: float) -> Tensor:
    """`(m, d, ...)`: the values one step away, a block of axes at a time.

    They go into one tensor. A small one kept from each block would stop the allocator from using
    the blocks' memory again, which with 10,000 inputs takes gigabytes.
    """
    (m, d), size = z.shape, max(1, _BLOCK // max(z.numel(), 1))

    def block(first: int) -> Tensor:
        moved = z.unsqueeze(1).repeat(1, min(size, d - first), 1)
        moved.diagonal(first, 1, 2).add_(step)
        return function(moved.flatten(0, 1)).unflatten(0, (m, -1))

    if (values := block(0)).shape[1] == d:
        return values
    out = values.new_empty(m, d, *values.shape[2:])
    for first in range(0, d, size):
        out[:, first : first + size] = block(first) if first else values
    return out


def forward(function: Function, z: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """The values `(m, ...)` at `z` `(m, d)`, and the gradients `(m, d, ...)`."""
    values = function(z)
    return values, (_along_each_axis(function, z, step) - values.unsqueeze(1)) / step


def central(function: Function, z: Tensor, step: float) -> Tensor:
    """The gradients `(m, d, ...)`."""
    return (_along_each_axis(function, z, step) - _along_each_axis(function, z, -step)) / (2 * step)
