"""Each kernel of a backend on made-up inputs, against the torch reference on the CPU."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbss.ops import reference
from torchbss.ops.diagram import FAILED, SAFE, Diagram
from torchbss.ops.interface import Backend, Gaussians, Margins
from torchbss.ops.pairs import HEAD, INTEGRAL, Pairs
from torchbss.ops.process import INTERVALS, Coordinates, Factors, Family, Latent, Stack

# The first component, or the second with either of the last two.
_SYSTEM = Diagram(((3, FAILED, SAFE), (2, FAILED, 2), (1, 3, SAFE), (0, FAILED, 4)))


def made_up_stack(n: int, d: int, rand: Callable[..., Tensor]) -> Stack:
    """A process of each family, with every optional part in one or another."""
    latents = []
    for family in Family:
        own, spline = n + family, rand(d * INTERVALS, 4) * 0.1
        terms = spline.new_tensor([[0, 0], [0, d], [1, d]]).long()
        size, a = own + 3 + 3 * (family > 1), d if family < 2 else (d + 1) // 2
        triangle = (rand(size, size) / own).tril() + (3 * own**0.5 + rand(size)).diag()
        means = rand(3, size) if family % 2 else rand(size)
        factors = Factors(family, rand(a) + 0.2, rand(own, a) * 3, terms, triangle, means)
        if family > 1:
            curves = torch.cat([spline.new_tensor([[0], [d - 1], [d]]), rand(3, 5) / (9 * d)], 1)
            axes = torch.arange(d - 1, -1, -2, device=spline.device)
            factors = replace(factors, axes=axes, curves=curves, scatter=0.3)
        steps = rand(d, d) / d, spline, rand(d, d) / d
        present = [step if family in (index, 3) else None for index, step in enumerate(steps)]
        local = rand(own) + 0.5 if family % 2 else None
        latents.append(Latent(factors, Coordinates(*present), local))
    return Stack(tuple(latents), (0.9, 0.1, -0.1, 0.3), (0.3, 0.1, 1.0, 0.5))


def _made_up_table(count: int, rand: Callable[..., Tensor]) -> Tensor:
    """With two axes, and three entries of u and four of w. Some correlations reach ±1."""
    return torch.cat([rand(HEAD, count) / 2 + 0.6, 2 * rand(2, count), 0.7 * rand(7, count) - 0.2])


def _pair_results(
    backend: Any, rand: Callable[..., Tensor], m: int, c: int
) -> Iterator[tuple[str, Any, float]]:
    left, right = _made_up_table(c, rand), _made_up_table(m, rand)
    h, weights, priors = 8 * rand(m) - 4, rand(m), [*Family, 2 * rand(m, c).T - 1]
    h[0] = 0.0
    for criterion, prior in zip(INTEGRAL, priors[::-1], strict=True):
        pairs = Pairs(left, right, prior, 2, 3, 2)
        sums = backend.criterion_sums(pairs, h, weights, criterion)
        yield "criterion_sums", sums + 1e-3, 1e-4  # Triton's integrands are float32
    own = right[:, :131]
    labels = torch.arange(own.shape[1], device=own.device) // 2
    arguments = h[:131], weights[:131], labels
    yield "pair_sum", backend.pair_sum(Pairs(own, own, Family.MATERN52, 2, 3), *arguments), 1e-6


def results(
    backend: Any, device: torch.device, m: int, n: int, d: int
) -> Iterator[tuple[str, Any, float]]:
    """The name of each kernel, what it returned, and its relative tolerance."""
    generator = torch.Generator("cpu").manual_seed(0)

    def rand(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(device)

    stack, points = made_up_stack(n, d, rand), 6 * rand(d, m).T - 3
    yield "moments", backend.moments(points, stack), 1e-9
    margins, log_weights = Margins(9 * rand(4, m) - 8, rand(4, m) + 0.01, _SYSTEM), -3 * rand(m)
    level, step = -rand(), 0.2 + rand() / 2
    both, sums = backend.weigh(margins, level, log_weights)
    yield "weigh", (both[0] - 1, both[1], sums.sum(0)), 1e-6
    yield "stakes", backend.stakes(margins, log_weights) + 1e-3, 1e-5
    yield "search", backend.search(margins, log_weights, log_weights.logsumexp(0) - 0.5), 1e-6
    for walk in (0, 2):
        moved, values, noise = points.contiguous().clone(), -3 * rand(m), 4 * rand(d + 1, m) - 2
        state = Margins(rand(4, m), rand(4, m), _SYSTEM)
        after = backend.move(moved, state, values, noise.float(), stack, level, step, walk)
        yield "move", (moved, state.mean, state.sd, values - 1, after), 1e-6
    axes, drawn = torch.linalg.qr(rand(2, d, d).cpu()).Q.to(device), points.contiguous().clone()
    gaussians = Gaussians(3 * rand(4, d), axes, rand(2, d) + 0.1, rand(2) + 1)
    log_ratios = backend.propose(drawn, gaussians, [0, m // 2, m // 3, m - m // 2 - m // 3])
    yield "propose", (drawn, log_ratios), 1e-9
    for latent in stack.latents:
        alone = Stack((latent,), (0.2,), (0.7,))
        yield "tabulate", backend.tabulate(points, alone), 1e-8
    yield from _pair_results(backend, rand, m, n)
    # Runs also need the device's own linear algebra and random numbers.
    root = stack.latents[0].factors.triangle
    factored = torch.linalg.cholesky(root @ root.T), torch.linalg.qr(root, mode="r").R.abs()
    yield "linalg", (*factored, torch.linalg.eigh(root @ root.T).eigenvalues), 1e-8
    draws = root.new_empty(1000).normal_(generator=torch.Generator(device).manual_seed(0))
    yield "normal_", draws.std(), 0.2


def compare(backend: Backend, device: torch.device, m: int = 141, n: int = 9, d: int = 3) -> None:
    """Raises if a kernel fails or differs. By default the sizes fill no vector or block."""
    ours = results(backend, device, m, n, d)
    theirs = results(reference, torch.device("cpu"), m, n, d)
    for (name, found, tolerance), (_, expected, _) in zip(ours, theirs, strict=True):
        pairs = (
            zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
        )
        if not all(torch.allclose(a.cpu(), b, rtol=tolerance, atol=1e-11) for a, b in pairs):
            raise ArithmeticError(f"the kernel {name} differs from its reference")
