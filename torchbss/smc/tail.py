"""A quick look at the upper tail of a cheap score, by plain subset simulation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbss.ops import normal
from torchbss.smc import moves

_SIZE, _SHARE, _MOVES = 1000, 0.1, 4  # they place the level to about a tenth of a deviation


def upper_tail(
    score: Callable[[Tensor], Tensor],
    probability: float,
    dimension: int,
    generator: torch.Generator,
) -> tuple[Tensor, float]:
    """The level that `score` passes with this probability, after points that do, highest first."""
    count = max(1, math.ceil(math.log(probability) / math.log(_SHARE)))
    kept = round(_SIZE * probability ** (1 / count))
    points = normal.draw(torch.Size([_SIZE, dimension]), generator, generator.device)
    values, step = score(points), points.new_full((), moves.first_step("pcn", dimension))
    copies = torch.arange(_SIZE, device=points.device) % kept
    for _ in range(count - 1):
        best, rows = values.topk(kept)
        points, values = points[rows[copies]], best[copies]
        for _ in range(_MOVES):
            proposed = score(proposals := moves.propose(points, step, generator))
            accepted = proposed >= best[-1]
            points = torch.where(accepted.unsqueeze(1), proposals, points)
            values, step = torch.where(accepted, proposed, values), moves.adapt(step, accepted)
    best, rows = values.topk(kept)
    return points[rows], best[-1].item()
