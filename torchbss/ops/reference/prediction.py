"""Predictions of a `Stack` in plain torch."""

import torch
from torch import Tensor

from torchbss.ops.process import ROUNDING, Factors, Family, Latent, Stack

# Elements per temporary: the CPU wants them in cache, a GPU wants few launches.
_CPU_TILE, _GPU_TILE = 1 << 17, 1 << 22


def tile_rows(like: Tensor, width: int) -> int:
    """How many rows of `width` elements to treat at once."""
    return max(1, (_CPU_TILE if like.device.type == "cpu" else _GPU_TILE) // max(width, 1))


def correlation(a: Tensor, b: Tensor, family: Family) -> Tensor:
    """`(..., i, j)`, between stretched points `a` `(..., i, a)` and `b` `(..., j, a)`."""
    # Distances by a matrix product cancel to 1e-7, which nearly repeated points cannot afford.
    r = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
    if family == Family.GAUSSIAN:
        return torch.exp(-r * r)
    decay = r.neg().exp_()
    if family == Family.MATERN12:
        return decay
    growth = r if family == Family.MATERN32 else torch.addcmul(r, r, r, value=1 / 3)
    return torch.addcmul(decay, decay, growth)


def curve_terms(points: Tensor, curves: Tensor) -> Tensor:
    """`(..., q)`: the `Factors.curves` at `points` `(..., d)`."""
    columns, d, squares = curves[:, 0].long(), points.shape[-1], points.square()
    x, own = points.index_select(-1, columns.clamp_max(d - 1)), curves[:, 5]
    for power in range(3, -1, -1):
        own = torch.addcmul(curves[:, 1 + power], own, x)
    sums = [
        points.sum(-1),
        *(
            torch.linalg.vecdot(*pair)
            for pair in ((points, points), (points, squares), (squares, squares))
        ),
    ]
    return torch.where(
        columns == d, torch.stack(sums, -1) @ curves[:, 2:].T + d * curves[:, 1], own
    )


def whiten(points: Tensor, correlations: Tensor, factors: Factors) -> Tensor:
    """The vector v of `Factors`, `(..., m, n + p)`, from correlations `(..., m, n)`."""
    padded = torch.nn.functional.pad(points, (1, 0), value=1.0)
    first, second = (padded.index_select(-1, columns) for columns in factors.terms.unbind(1))
    curves = [] if factors.curves is None else [curve_terms(points, factors.curves)]
    stacked = torch.cat([correlations, first * second, *curves], dim=-1)
    rows = stacked.reshape(-1, stacked.shape[-1])
    solved = torch.linalg.solve_triangular(factors.triangle.T, rows, upper=True, left=False)
    return solved.reshape(stacked.shape)


def signs(factors: Factors) -> Tensor:
    """`(n + p,)`: how each entry of v changes the variance."""
    result = factors.triangle.new_ones(len(factors.triangle))
    result.narrow(0, 0, len(factors.design)).neg_()
    return result


def local_variance(x: Tensor, factors: Factors, local: Tensor) -> Tensor:
    """The design's `local` factors at `x` `(..., a)`, weighted by inverse distance."""
    r = torch.cdist(x * factors.stretch, factors.design * factors.stretch)
    weights = (r.square() + 1e-8).pow(-2).square()
    return weights @ local / weights.sum(-1)


def _predicted(points: Tensor, latent: Latent) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The mean, the variance and its local factor; the stretched coordinates; and v."""
    x, factors = latent.coordinates(points), latent.factors
    seen, design = factors.seen(x), factors.design * factors.stretch
    v = whiten(x, correlation(stretched := seen * factors.stretch, design, factors.family), factors)
    share = 1 + factors.scatter + v.square() @ signs(factors)
    if latent.local is None:
        local = torch.ones_like(share)
    else:
        local = local_variance(seen, factors, latent.local)
    return factors.mean(v), (share * local).clamp_min(ROUNDING), local, stretched, v


def moments(points: Tensor, stack: Stack) -> tuple[Tensor, Tensor]:
    tiles = points.split(max(256, tile_rows(points, stack.size + 4 * points.shape[1])))
    both = [
        torch.cat([torch.stack(_predicted(tile, own)[:2]) for tile in tiles], 1)
        for own in stack.latents
    ]
    mean, variance = torch.stack(both, 1)
    levels, deviations = points.new_tensor([stack.levels, stack.deviations]).unsqueeze(2)
    return mean - levels, variance.sqrt() * deviations


def tabulate(points: Tensor, stack: Stack) -> Tensor:
    (latent,), (level,), (deviation,) = stack.latents, stack.levels, stack.deviations
    (mean, variance, local, x, v), n = _predicted(points, latent), len(latent.factors.design)
    head = torch.stack([mean - level, variance * deviation**2, local.sqrt() * deviation])
    return torch.cat([head, x.T, v.T[n:], v.T[:n]])
