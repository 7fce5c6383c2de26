"""Do fresh calls agree with the belief?

A model that fits its few calls exactly sees no need for another. Its interval then rests on no call
at the limit state, and there are no prediction errors to calibrate it with.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbss.criteria.cloud import Cloud
from torchbss.integration.interval import FAILURES, at_boundary
from torchbss.methods import half_spaces
from torchbss.methods.protocol import Request, Run
from torchbss.methods.queries import Purpose, proposing
from torchbss.methods.rules.claim import Claim
from torchbss.methods.rules.each_state import Lines, each_state
from torchbss.smc.resampling import systematic
from torchbss.surrogate.tuning import SAME_POINT


def _spread_out(targets: Tensor, known: Tensor, count: int) -> Tensor:
    """The targets that, called in turn, bring all of them nearest to some call.

    The distances are cubed. That favours the outer targets, where a model is likeliest to be wrong.
    """
    between = torch.cdist(targets, targets)
    nearest = torch.cdist(targets, known).amin(1) if len(known) else between.amax(1)
    rows = []
    for _ in range(min(count, len(targets))):
        rows.append(torch.minimum(between, nearest).pow(3).sum(1).argmin(0, keepdim=True))
        nearest = torch.minimum(nearest, between.index_select(0, rows[-1])[0])
    return targets.index_select(0, torch.cat(rows))


def _calls_at(place: str, targets: Tensor, known: Tensor, far: float = math.inf) -> Request:
    def choose(count: int, pending: Tensor) -> Tensor:
        return _spread_out(targets, torch.cat([known, pending]), count)

    return Request(f"confirming the {place}", proposing(choose, Purpose.CONFIRM, far))


def _failures(run: Run, cloud: Cloud) -> tuple[Tensor, Tensor]:
    """Draws from the predicted failures, and their predicted distances from the threshold."""
    rows = systematic(cloud.masses(), FAILURES, run.generator)
    points = cloud.belief.snapped(cloud.points.index_select(0, rows))
    return points, cloud.prediction[rows].margin().abs()


@dataclass(frozen=True)
class Confirm:
    """More calls, and smaller shares, would catch more wrong models, at a cost in every run."""

    calls: tuple[float, int, int] = 0.2, 4, 6  # at the limit state: this over rtol, within limits
    outer: float = 0.3  # the share of the failures that stands for the shallowest, or the deepest
    uncovered: tuple[float, float] = 0.025, 0.25  # may lie far from those calls; unless thorough
    one_mode: float = 0.6  # added to √(2 (d - 1)), the usual distance of two points in one mode
    unbounded: float = 0.12  # the share of the failures that may lie beyond every failed call
    rounds: int = 2  # of deep calls, of calls at the likeliest failure, and at each output's limit
    neighbours: int = FAILURES // 8  # the failures whose mean is the outward direction
    lines: int = 6  # through the failures, along which each state's limit state is looked for
    felt: float = 0.25  # times rtol: scatter that raises the probability by less is not looked into

    def __call__(self, claim: Claim) -> Request | None:
        if (early := self.repeat(claim) or self.states(claim)) or not claim.met:
            return early
        if claim.cloud is None:
            return self.likeliest(claim)
        deep = self.interior(claim, claim.cloud) if claim.thorough else None
        return deep or self.boundary(claim, claim.cloud) or self.each_output(claim, claim.cloud)

    def repeat(self, claim: Claim) -> Request | None:
        """Scatter may be the simulator's own random numbers, and only the user knows whether those
        count towards failure. One call that is made twice tells, and the result then says so.
        """
        run, cloud = claim.run, claim.cloud
        if (
            not (claim.probing and run.problem.repeatable)
            or cloud is None
            or claim.rounds["repeat"]
        ):
            return None
        z = run.data.z[run.usable() & ~run.data.exploratory]
        felt = cloud.scatter_effect() > self.felt * claim.rtol
        if not felt or len(np.unique(z.round(9), axis=0)) < len(z):
            return None
        claim.rounds["repeat"] += 1
        again = proposing(lambda count, pending: run.tensor(z[-1:]), Purpose.CONFIRM)
        return Request("repeating a call", again)

    def states(self, claim: Claim) -> Request | None:
        run, belief, cloud = claim.run, claim.belief, claim.cloud
        if not (claim.probing and run.states.borders) or belief is None:
            return None
        points = claim.worst if cloud is None else _failures(run, cloud)[0]
        assert points is not None
        rows = slice(len(points) // (2 * self.lines), None, max(1, len(points) // self.lines))
        lines = Lines(points[rows].cpu().numpy(), self._outward(points)[rows].cpu().numpy())
        on_limit = cloud is not None and at_boundary(cloud, run.generator).cpu().numpy()
        return each_state(run, belief, lines, claim.smallest, on_limit)

    def _outward(self, points: Tensor) -> Tensor:
        distances, count = torch.cdist(points, points), min(self.neighbours, len(points))
        rows = distances.topk(count, largest=False, sorted=False).indices
        return torch.nn.functional.normalize(distances.zero_().scatter_(1, rows, 1.0) @ points)

    def boundary(self, claim: Claim, cloud: Cloud) -> Request | None:
        """One call must have failed, and several must lie on the limit state, some in each mode."""
        run, (scale, fewest, most) = claim.run, self.calls
        (failures, depths), called = _failures(run, cloud), cloud.belief.called
        known = called[run.n_initial :][at_boundary(cloud, run.generator)[run.n_initial :]]
        if claim.thorough and not (run.margins() > 0).any():
            return _calls_at("boundary", failures, known)
        shallow = failures[depths <= depths.quantile(self.outer)]
        if len(known) >= (
            min(max(round(scale / claim.rtol), fewest), most) if claim.thorough else 1
        ):
            reach = math.sqrt(2 * run.dimension - 2) + self.one_mode
            far = torch.cdist(shallow, known).amin(1) > reach
            if far.double().mean() < self.uncovered[not claim.thorough] or len(known) >= 4 * most:
                return None
            shallow = shallow[far]
        # With discrete inputs, all the points there may have been called.
        shallow = shallow[torch.cdist(shallow, called).amin(1) > SAME_POINT]
        return _calls_at("boundary", shallow, known) if len(shallow) else None

    def each_output(self, claim: Claim, cloud: Cloud) -> Request | None:
        """Each output that fails often needs a call at its own limit. A model that is too sure of
        it draws none, and with many inputs the distances between calls do not show that.
        """
        run, belief = claim.run, cloud.belief
        owners = [-1 if part.output is None else part.output for part in belief.components]
        if not claim.thorough or len(set(owners)) < 2:
            return None

        def deciding(z: Tensor) -> np.ndarray:
            return np.take(owners, belief(z).mean.abs().argmin(1).cpu().numpy())

        failures, depths = _failures(run, cloud)
        shallow = failures[depths <= depths.quantile(self.outer)]
        known = belief.called[at_boundary(cloud, run.generator)]
        theirs, tested = deciding(shallow), set(deciding(known).tolist())
        for output, count in Counter(theirs.tolist()).most_common():
            often, name = count >= self.uncovered[0] * len(shallow), f"output {output}"
            if often and output not in tested and claim.rounds[name] < self.rounds:
                claim.rounds[name] += 1
                own = shallow[run.tensor(theirs == output).bool()]
                return _calls_at("boundary", own, own[:0])
        return None

    def interior(self, claim: Claim, cloud: Cloud) -> Request | None:
        """Past a resonance or a pole the output is safe again, and no call on the near side shows
        that. So most failures need a failed call that lies farther out in their direction, and one
        that fails by more than they are expected to.
        """
        if claim.rounds["interior"] >= self.rounds:
            return None
        run = claim.run
        (failures, depths), failed = (
            _failures(run, cloud),
            run.tensor(run.data.z[run.margins() > 0]),
        )
        outward = self._outward(failures)
        within = failed.norm(dim=1) <= failures.norm(dim=1).max()
        deepest = torch.cat([failed[within], 0 * failures[:1]])
        gaps = (failures * outward).sum(1, keepdim=True) - outward @ deepest.T
        # A resumed run knows its deep calls by their places alone.
        angles = torch.cdist(outward, torch.nn.functional.normalize(deepest))
        own = gaps.gather(0, angles.topk(self.neighbours, dim=0, largest=False).indices)
        made = ((own > 0).double().mean(0) <= 2 * self.unbounded).sum()
        farther = gaps.amin(1) * (made < self.rounds)
        deeper = depths - cloud.belief(deepest).margin().max().clamp_min(0)
        new = torch.cdist(failures, cloud.belief.called).amin(1) > SAME_POINT
        for gap in farther * new, deeper * new:
            if (gap > 0).double().mean() > self.unbounded:
                claim.rounds["interior"] += 1
                deep = failures[gap >= gap[gap > 0].quantile(1 - self.outer)]
                return _calls_at("interior", deep, deep[:0])
        return None

    def likeliest(self, claim: Claim) -> Request | None:
        """For a negligible probability, a call must come as near to failure as the worst points."""
        run, belief, worst = claim.run, claim.belief, claim.worst
        if belief is None or worst is None or claim.rounds["likeliest"] >= self.rounds:
            return None
        called = run.tensor(run.data.z[run.usable() | run.data.exploratory])
        if (belief(called).margin() >= belief(worst).margin().min()).any():
            return None
        claim.rounds["likeliest"] += 1
        return _calls_at("boundary", worst, worst[:0], half_spaces.radius(claim.smallest))
