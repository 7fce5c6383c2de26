"""Runs the Numba kernels on tensors."""

import sys
from typing import Any

import numpy as np
import torch
from numba.core import event
from torch import Tensor

from torchbss.ops.cpu import criteria, noise, particles, prediction, threads
from torchbss.ops.cpu.simd import LANES
from torchbss.ops.interface import Margins
from torchbss.ops.pairs import HEAD, INTEGRAL, Pairs
from torchbss.ops.process import Stack
from torchbss.ops.quadrature import HERMITE_NODES
from torchbss.ops.reference import particles as reference

# Operations per piece of work: smaller pieces balance the threads, larger ones repay the handover.
_PIECE = 8_000_000
_PAIR_COST, _BRANCH_COST = 200, 150


class _CompileNotice(event.Listener):
    """Explains the pause of the first run. Loading from the cache compiles nothing."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("torchbss: compiling the CPU kernels (once, about 20 seconds)", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


_notice = _CompileNotice()


def run(kernel: Any, rows: int, row_cost: int, *arguments: Any) -> list[Any]:
    """What each piece returns, in an order that does not depend on the threads."""
    if not kernel.overloads:
        with event.install_listener("numba:compile", _notice):
            kernel(0, 0, *arguments)
    step = LANES * max(1, _PIECE // (LANES * max(row_cost, 1)))
    starts = range(0, rows, step)
    remaining, results = iter(enumerate(starts)), [None] * len(starts)

    def work() -> None:
        for piece, start in remaining:
            results[piece] = kernel(start, min(start + step, rows), *arguments)

    threads.share(work, len(starts))
    return results


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())


def _flat(*shape: int) -> tuple[Tensor, np.ndarray]:
    """Room for a result, and the same as a vector."""
    array = np.empty(shape)
    return torch.from_numpy(array), array.reshape(-1)


def _unpacked(margins: Margins) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    table = margins.diagram.table(margins.mean.device)
    return _array(margins.mean), _array(margins.sd), table.numpy()


def _cost(stack: Stack, d: int) -> int:
    axes = max(len(latent.factors.stretch) for latent in stack.latents)
    means = sum(latent.factors.coefficients.numel() for latent in stack.latents)
    return len(stack) * (stack.size * (stack.size // 2 + 2 * axes + 29) + 8 * d) + means


def moments(points: Tensor, stack: Stack) -> tuple[Tensor, Tensor]:
    (m, d), k = points.shape, len(stack)
    both, out = _flat(2, k, m)
    arguments = _array(points), stack.packed.numpy(), k, stack.size, False, out
    run(prediction.moments, m, _cost(stack, d), *arguments)
    return both[0], both[1]


def tabulate(points: Tensor, stack: Stack) -> Tensor:
    (m, d), (latent,) = points.shape, stack.latents
    table, out = _flat(HEAD + len(latent.factors.stretch) + stack.size, m)
    arguments = _array(points), stack.packed.numpy(), 1, stack.size, True, out
    run(prediction.moments, m, _cost(stack, d), *arguments)
    return table


def weigh(margins: Margins, level: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    m, cost = len(log_weights), _BRANCH_COST * len(margins.diagram.branches)
    both, out = _flat(2, m)
    arguments = *_unpacked(margins), level.item(), _array(log_weights), out
    return both, both.new_tensor(run(particles.weigh, m, cost, *arguments)).reshape(-1, 3)


def stakes(margins: Margins, log_weights: Tensor) -> Tensor:
    result, out = _flat(3, *margins.mean.shape)
    arguments = *_unpacked(margins), _array(log_weights), out
    run(particles.stakes, len(log_weights), _BRANCH_COST * len(margins.mean), *arguments)
    return result


def search(margins: Margins, log_weights: Tensor, target: Tensor) -> Tensor:
    arguments = *_unpacked(margins), _array(log_weights), target.item()
    (whole,) = run(particles.search, len(log_weights), 0, *arguments)
    return target.new_tensor(whole)


def fill_normal(out: Tensor, generator: torch.Generator) -> None:
    seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
    run(noise.normals, -(-out.numel() // 2), _BRANCH_COST, seed, out.view(-1).numpy())


def move(
    points: Tensor,
    margins: Margins,
    values: Tensor,
    draws: Tensor,
    stack: Stack,
    level: Tensor,
    step: Tensor,
    walk: int,
) -> Tensor:
    (m, d), model = points.shape, (stack.packed.numpy(), stack.size)
    state = points.numpy(), *_unpacked(margins), values.numpy(), _array(draws)
    settings = level.item(), step.item(), walk > 0
    counts = run(particles.move, m, _cost(stack, d), *state, *model, *settings)
    return reference.adapt(step, sum(counts) / m, walk)


propose = reference.propose  # its work is matrix products, which BLAS does best


def _sums(pairs: Pairs, columns: list[Tensor], criterion: int, width: int) -> Tensor:
    prior, (rows, m) = pairs.prior, pairs.right.shape
    family = criteria.GIVEN if isinstance(prior, Tensor) else int(prior)
    given = _array(prior) if isinstance(prior, Tensor) else np.empty((0, 0))
    layout, out = (family, pairs.axes, pairs.adding, pairs.pending), np.empty((width, pairs.count))
    arguments = _array(pairs.left.T), _array(pairs.right), given, layout
    own = np.array([_array(column) for column in columns], float)
    run(
        criteria.sums, pairs.count, (_PAIR_COST * width + rows) * m, *arguments, own, criterion, out
    )
    return torch.from_numpy(out)


def criterion_sums(pairs: Pairs, h: Tensor, weights: Tensor, criterion: str) -> Tensor:
    width = len(HERMITE_NODES) if criterion in ("J1", "J2") else 1
    return _sums(pairs, [h, weights], INTEGRAL.index(criterion), width)


def pair_sum(pairs: Pairs, h: Tensor, weights: Tensor, labels: Tensor) -> Tensor:
    return _sums(pairs, [h, weights, labels], criteria.PAIR_SUM, 1).sum()
