"""One target probability, as a smooth constraint on the design.

Take points z on the surface that the margin passes with the target probability, drawn in proportion
to their density. If another design moves that surface by δ(z) standard deviations, the probability
changes by the mean of exp(b δ), with b the normal hazard rate. That holds to first order for any
shape and any number of modes, and the points are drawn again as the design moves.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchbss.methods.adaptive.design.tangent import Tangent
from torchbss.methods.adaptive.design.view import at_levels, levels_of, of_limits
from torchbss.methods.protocol import Run
from torchbss.ops import differences
from torchbss.problem.families.member import Member
from torchbss.smc.climb import upper_tail
from torchbss.surrogate.belief import Belief

_POINTS = 64
_STEP = 0.1  # of the differences, in standard deviations
_SLACK = 0.25  # design points of earlier designs are kept this much nearer to the origin
_MOST_KEPT = 12


class Limit:
    """Its `excess` is about the target's reliability index less the design's."""

    def __init__(self, run: Run, probability: float, output: int | None, dimension: int) -> None:
        self.run, self.probability, self.output = run, probability, output
        self.index = float(-special.ndtri(probability))
        self.hazard = math.exp(-(self.index**2) / 2) / math.sqrt(2 * math.pi) / probability
        self.belief: Belief | None = None  # of the joint problem; None if nothing ever fails
        self.points = run.tensor(np.zeros((1, dimension)))
        self.slopes, self.offset = self.points.new_ones(1), 0.0
        # No safe design fails at these. They stop the search from going back and forth.
        self.kept = self.points

    def update(self, member: Member) -> None:
        """Take in the newest calls."""
        belief = of_limits(self.run, self.run.belief(), self.output)
        self.belief = belief and belief.widened(1.0)
        if self.belief is not None:
            self._measure(self.score(member))

    def score(self, member: Member) -> Callable[[Tensor], Tensor]:
        assert self.belief is not None
        belief = at_levels(self.run, self.belief, levels_of(self.run, member))
        return lambda z: belief(member.chart(z)).margin()

    def _measure(self, score: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Sets the slopes. Returns the margins at the points, and their gradients."""
        values, gradients = differences.forward(score, self.points, _STEP)
        norms = gradients.norm(dim=1)
        usual = max(norms.median().item(), 0.1 * norms.mean().item(), 1e-6)
        self.slopes = norms.clamp(usual / 5, 5 * usual)
        return values, gradients

    def soft_maximum(self, margins: Tensor) -> Tensor:
        """Of `(..., m)` margins at the points, in standard deviations."""
        terms = self.hazard * margins / self.slopes
        return (terms.logsumexp(-1) - math.log(len(self.slopes))) / self.hazard + self.offset

    def place(self, member: Member, points: Tensor, level: float, excess: float | None) -> None:
        """From `points` beyond the surface at `level`. The `excess` is given if it is known."""
        score, self.offset = self.score(member), 0.0
        self.points = points[torch.linspace(0, len(points) - 1, _POINTS, device="cpu").long()]
        for _ in range(2):
            margins, gradients = self._measure(score)
            distances = ((margins - level) / self.slopes).clamp(-1, 1) / self.slopes
            self.points = self.points - distances.unsqueeze(1) * gradients
        margins = self._measure(score)[0]
        if excess is None:
            excess = self.soft_maximum(torch.full_like(margins, level)).item()
        self.offset = excess - self.soft_maximum(margins).item()
        self._keep_design_points()

    def look(self, member: Member) -> None:
        """Draw the points again, for this design."""
        if self.belief is not None:
            d, generator = self.points.shape[1], self.run.generator
            tail = upper_tail(
                self.score(member), self.probability, d, generator, self.belief.backend
            )
            self.place(member, *tail, None)

    def _keep_design_points(self) -> None:
        z = self.points
        neighbours = torch.cdist(z, z).topk(_POINTS // 2, largest=False).indices
        centre = z[neighbours[z.norm(dim=1).argmin()]].mean(0, keepdim=True)
        radius = max(0.0, min(centre.norm().item(), self.index) - _SLACK)
        centre = radius * torch.nn.functional.normalize(centre)
        apart = (self.kept - centre).norm(dim=1) > 2 * _SLACK
        self.kept = torch.cat([self.kept[apart][1 - _MOST_KEPT :], centre])

    def margins(self, u: Tensor, levels: np.ndarray | None, optimism: float) -> Tensor:
        """`(c, m)` at the joint points of c designs, lowered by `optimism` standard deviations."""
        if (belief := self.belief) is None:
            return u.new_full(u.shape[:-1], -1e3)
        prediction = belief(u.flatten(0, 1))
        shift = -optimism * prediction.sd
        if levels is not None:
            moved = (at_levels(self.run, belief, own).components for own in levels)
            rises = u.new_tensor([[part.level for part in parts] for parts in moved])
            rises -= u.new_tensor([part.level for part in belief.components])
            shift -= rises.repeat_interleave(u.shape[1], 0)
        return prediction.shifted(shift).margin().reshape(u.shape[:-1])

    def at_kept(self, margins: Tensor) -> Tensor:
        return margins.amax(-1) / self.slopes.median()


def excesses(
    limits: list[Limit], tangent: Tangent, optimism: float, local: bool = True
) -> Callable[[np.ndarray], np.ndarray]:
    """From designs `(c, p)` to `(c, k, 2)`: each limit's excess at its points, and its kept ones.

    Unless `local`, the kept ones stand for both.
    """
    sets = [torch.cat([limit.kept, limit.points][: 1 + local]) for limit in limits]
    outputs = limits[0].run.data.y.shape[1]
    through, sizes = tangent.through(torch.cat(sets)), [len(z) for z in sets]

    def evaluate(units: np.ndarray) -> np.ndarray:
        levels = tangent.levels(units, outputs) if tangent.family.moves_threshold else None
        rows = []
        for limit, u in zip(limits, through(units).split(sizes, 1), strict=True):
            margins, count = limit.margins(u, levels, optimism), len(limit.kept)
            kept = limit.at_kept(margins[:, :count])
            rows += [limit.soft_maximum(margins[:, count:]) if local else kept, kept]
        return torch.stack(rows, 1).cpu().numpy().reshape(len(units), -1, 2)

    return evaluate
