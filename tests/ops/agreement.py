"""A fused backend against the torch reference, at sizes that fill no vector or block."""

import torch

from torchbss.ops import reference
from torchbss.ops.interface import Factors, Family, load_backend


def random_factors(family, n, d, generator, device="cpu"):
    def rand(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64).to(device)

    terms = torch.tensor([[0, 0], [0, d], [1, d]], device=device)
    triangle = torch.eye(n + 3, device=device) + (rand(n + 3, n + 3) / n).tril()
    return Factors(family, rand(d) + 0.2, rand(n, d) * 3, terms, triangle, rand(n + 3))


def check_backend(name, sizes, device="cpu", sur_tolerance=1e-7):
    backend, generator = load_backend(name), torch.Generator().manual_seed(0)

    def rand(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64).to(device)

    for family, (m, n, d) in zip(Family, sizes, strict=True):
        factors = random_factors(family, n, d, generator, device)
        points = torch.cat([factors.design[:1], 3 * rand(d, m - 1).T])
        ours, theirs = backend.moments(points, factors), reference.moments(points, factors)
        torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)

        rho2, h, weights = rand(m, n).T, 5 * rand(m), rand(m)
        rho2[0, 0], rho2[-1, -1], h[0] = 0.0, 1.0, 0.0
        for criterion in ("J3", "J4"):
            ours, theirs = (b.sur_sum(rho2, h, weights, criterion) for b in (backend, reference))
            torch.testing.assert_close(ours, theirs, rtol=sur_tolerance, atol=1e-12)

        unit = torch.nn.functional.normalize(rand(min(m, 131), 3) - 0.5)
        arguments = (unit @ unit.T).clamp(-1, 1), h[: len(unit)] - 2, weights[: len(unit)]
        torch.testing.assert_close(
            backend.pair_sum(*arguments), reference.pair_sum(*arguments), rtol=1e-6, atol=0
        )
