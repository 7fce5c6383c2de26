"""Calls on the boundary that a sure model has predicted, and beyond it, to put it to the test.

A model that fits its few data exactly sees no need for another call. Its interval then rests on
no evidence from where it matters, and there are no prediction errors to calibrate it with.
"""

import math

import torch
from torch import Tensor

from torchbss.criteria.cloud import Cloud
from torchbss.criteria.selection import SAME_POINT
from torchbss.integration.interval import at_boundary
from torchbss.methods.adaptive.checks.check import Claim
from torchbss.methods.protocol import Propose, Run
from torchbss.smc.resampling import systematic
from torchbss.surrogate.belief import Belief

_BOUNDARY_CALLS = 0.2, 2, 6  # this over rtol, within these limits
# The share of the failures that may lie far from every call on the boundary; and in a brief check:
_UNCOVERED = 0.025, 0.25
# The share of the failures that may lie beyond every failed call, and the most rounds to spend:
_UNBOUNDED = 0.12, 2
_BOUNDED = 0.06, 8  # once failure has been seen to end again
_RARE = 0.1  # above this probability the origin is no place from which to see that
_SAMPLE = 600  # failures drawn from the cloud
_SHALLOW = 0.3  # the share of the failures that stands for the boundary


def spread_out(targets: Tensor, known: Tensor, count: int) -> Tensor:
    """The targets that, called in turn, bring all of them nearest to some call."""
    between = torch.cdist(targets, targets).square()
    nearest = torch.cdist(targets, known).square().amin(1) if len(known) else between.amax(1)
    rows = []
    for _ in range(count):
        # Cubing favours the outskirts, where a model is likeliest to be wrong.
        rows.append(torch.minimum(between, nearest).pow(1.5).sum(1).argmin(0, keepdim=True))
        nearest = torch.minimum(nearest, between.index_select(0, rows[-1])[0])
    return targets.index_select(0, torch.cat(rows))


def _failures(run: Run, cloud: Cloud) -> tuple[Tensor, Tensor]:
    """Draws from the predicted failures, and how far each is predicted to be from the boundary."""
    rows = systematic(cloud.masses(), _SAMPLE, run.generator)
    return cloud.belief.snapped(cloud.points.index_select(0, rows)), cloud.prediction[
        rows
    ].margin().abs()


def _ends_again(run: Run, belief: Belief, reach: Tensor) -> bool:
    """Whether some safe call lies behind predicted failure, as seen from the origin."""
    if belief(0 * belief.called[:1]).margin() > 0:
        return False
    safe = run.tensor(run.data.z[run.usable() & (run.margins() <= 0)])
    safe = safe[safe.norm(dim=1) <= reach + 1]
    on_the_way = torch.cat([share * safe for share in (0.7, 0.8, 0.9, 0.95)])
    return bool((belief(on_the_way).log_likelihood() > math.log(0.99)).any())


class Interior:
    """Past a resonance or a pole the output is safe again, which no call on the near side shows. So
    most failures must be backed by a failed call that lies farther out in their direction.
    """

    phase, probe = "confirming the interior", False
    rounds = 0

    def __call__(self, claim: Claim) -> Propose | None:
        run, cloud, made = claim.run, claim.cloud, self.rounds
        failures, failed = _failures(run, cloud)[0], run.tensor(run.data.z[run.margins() > 0])
        reach = failures.norm(dim=1).max()
        bounded = cloud.probability() < _RARE and _ends_again(run, cloud.belief, reach)
        share, most = _BOUNDED if bounded else _UNBOUNDED
        if made >= most:
            return None
        neighbours = torch.cdist(failures, failures).topk(_SAMPLE // 8, largest=False, sorted=False)
        outward = torch.nn.functional.normalize(failures[neighbours.indices].mean(1))
        deepest = torch.cat([failed[failed.norm(dim=1) <= reach], 0 * failures[:1]])
        gaps = (failures * outward).sum(1, keepdim=True) - outward @ deepest.T
        gap = gaps.amin(1) * (torch.cdist(failures, cloud.belief.called).amin(1) > SAME_POINT)
        if not bounded:  # a resumed run knows its deep calls by their place alone
            beside = torch.cdist(outward, torch.nn.functional.normalize(deepest))
            own = gaps.gather(0, beside.topk(_SAMPLE // 8, dim=0, largest=False).indices)
            made = max(made, int(((own > 0).double().mean(0) <= 2 * share).sum()))
        if made >= most or (gap > 0).double().mean() <= share:
            return None
        self.rounds += 1
        deep = failures[gap >= gap[gap > 0].quantile(0.7)]
        return lambda count, pending: spread_out(deep, pending, min(count, len(deep)))


class Boundary:
    """One call must have failed, and several must lie on the boundary, some in each mode."""

    phase, probe = "confirming the boundary", False

    def __init__(self, brief: bool = False) -> None:
        """If `brief`, one call in each mode will do, as others have tested the same model."""
        self.brief = brief

    def __call__(self, claim: Claim) -> Propose | None:
        run, cloud, n_initial = claim.run, claim.cloud, claim.n_initial
        (failures, depths), belief = _failures(run, cloud), cloud.belief
        known = belief.called[n_initial:][at_boundary(cloud, run.generator)[n_initial:]]
        scale, fewest, most = _BOUNDARY_CALLS
        needed = 1 if self.brief else min(max(round(scale / claim.rtol), fewest), most)
        if not self.brief and not (run.margins() > 0).any():
            return lambda count, pending: spread_out(failures, torch.cat([known, pending]), count)
        shallow = failures[depths <= depths.quantile(_SHALLOW)]
        if len(known) >= needed:
            # Each mode needs one of its own. Two points of one mode lie about √(2 (d - 1)) apart.
            reach = math.sqrt(2 * run.dimension - 2) + 0.6
            uncovered = torch.cdist(shallow, known).amin(1) > reach
            if uncovered.double().mean() < _UNCOVERED[self.brief] or len(known) >= 4 * most:
                return None
            shallow = shallow[uncovered]
        shallow = shallow[torch.cdist(shallow, belief.called).amin(1) > SAME_POINT]
        if not len(shallow):  # discrete inputs may have no more points there
            return None
        return lambda count, pending: spread_out(shallow, torch.cat([known, pending]), count)
