"""Is there a failure mode where no call has been?

Probes far out, chosen greedily, rule out the half-spaces in which one could lie. With many inputs
no small number of calls rules out all of them.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbss.criteria.cloud import TINY
from torchbss.methods import half_spaces, stalling
from torchbss.methods.first_design import REACH
from torchbss.methods.protocol import Request, Run, finished
from torchbss.methods.queries import SAME_CALL, Propose, Purpose, one_then_another, proposing
from torchbss.methods.rules.claim import Claim
from torchbss.methods.rules.each_state import Lines, each_state
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.tuning import SAME_POINT


@dataclass(frozen=True)
class Explore:
    # Times β: the most for one input, and for the whole probe. A farther probe rules out more
    # directions, and is likelier to crash or to meet a behaviour that does not matter.
    overshoot: float = 1.45
    farthest: float = 3.5
    corner: float = 1.1  # times β: each coordinate of a probe that tests many single inputs at once
    across: float = 2.0  # times β: the probe opposite the failures,
    made: float = 0.5  # and the distance from it at which an earlier call will do
    worthwhile: float = 0.012  # the share of all directions that one probe must rule out
    most: tuple[int, int, int] = 3, 6, 24  # probes: times d, beyond d, and in all
    safe: float = 0.3  # a place that is likelier than this to fail is left to the criterion
    depths: tuple[float, ...] = 1e-2, 1e-5, 1e-10, 1e-16  # the modes sought without a surrogate

    phase = "probing for missed modes"

    def __call__(self, claim: Claim) -> Request | None:
        """Once no probe is worthwhile, it looks again only after more calls, and at the end."""
        n = len(claim.run.data.z)
        if not claim.probing or (n < tuning.CHOICE * claim.rounds["explored"] and not claim.met):
            return None
        propose, worthwhile = self.probes(claim.run, claim.belief, claim.smallest)
        if opposite := self.opposite(claim):
            propose, worthwhile = one_then_another(opposite, propose), True
        claim.rounds["explored"] = 0 if worthwhile else n
        return Request(self.phase, propose) if worthwhile else None

    def opposite(self, claim: Claim) -> Propose | None:
        """A probe straight away from the known failures, and again when a piece is found.

        The worst of several margins shows the others where the known one is largest, however
        curved they are. An output that fails on both sides shows it there too.
        """
        run, cloud, beta = claim.run, claim.cloud, half_spaces.radius(claim.smallest)
        if cloud is None or claim.rounds["opposite"] >= len(cloud.belief.cuts):
            return None
        way = -(cloud.masses() @ cloud.points).cpu().numpy() / max(cloud.weighing.mass, TINY)
        if (length := np.linalg.norm(way)) < half_spaces.radius(cloud.probability()) / 2:
            return None  # failure lies on all sides
        way /= length
        point = beta * min(self.across, self.overshoot / np.abs(way).max()) * way
        point = cloud.belief.snapped(run.tensor(point[None]))
        room = np.linalg.norm(run.data.z - point.cpu().numpy(), axis=1)
        if (room < self.made * beta).any() or not self._any_left(run, beta):
            return None
        claim.rounds["opposite"] += 1

        def choose(count: int, pending: Tensor) -> Tensor:
            return point[: int(not (torch.cdist(point, pending) < SAME_CALL).any())]

        return proposing(choose, Purpose.EXPLORE, beta)

    def blindly(self, run: Run, gives_up: bool = True) -> Request | None:
        """While the calls do not vary, or have stalled: probes ever farther out, and a call in
        each state, then the end.
        """
        if run.learn() is not None and not (gives_up and stalling.stalled(run)):
            return None
        all_failed = (run.margins()[run.usable()] > 0).all()
        conclude = partial(stalling.conclude, run)
        for depth in self.depths[:1] if all_failed else self.depths:
            propose, worthwhile = self.probes(run, None, depth, REACH)
            if worthwhile:
                return Request("searching", run.confined(propose), conclude)
            line = half_spaces.directions(run)[2, :1]
            if (own := each_state(run, None, Lines(line, line), depth)) and own.propose:
                return Request("searching", run.confined(own.propose), conclude)
        return finished(conclude)

    def allowance(self, dimension: int) -> int:
        return min(self.most[0] * dimension, self.most[1] + dimension, self.most[2])

    def _candidates(self, run: Run, beta: float) -> np.ndarray:
        kinds, d = half_spaces.directions(run), run.dimension
        scale = float(np.clip(math.sqrt(d), self.overshoot, self.farthest))
        spread = np.clip(scale * np.concatenate(kinds), -self.overshoot, self.overshoot)
        largest = np.abs(kinds[2]).argsort(1).argsort(1) >= d - max(1, (scale / self.corner) ** 2)
        points = beta * np.concatenate([spread, self.corner * np.sign(kinds[2]) * largest])
        points, called = run.problem.space.snapped(torch.from_numpy(points)), run.data.z
        return points[~(torch.cdist(points, torch.from_numpy(called)) < SAME_CALL).any(1)].numpy()

    def _any_left(self, run: Run, beta: float) -> bool:
        """Each probe that finds a failure allows two more. One nearer than β has tested nothing."""
        made, most = run.data.made_to(Purpose.EXPLORE), self.allowance(run.dimension)
        far = (np.linalg.norm(run.data.z, axis=1) > beta) | bool(run.problem.space.stepped)
        return bool((made & far).sum() < most + 2 * min((made & run.probed_failures()).sum(), most))

    def probes(
        self, run: Run, belief: Belief | None, probability: float, far: float = 0.0
    ) -> tuple[Propose, bool]:
        """For half-spaces of at least this `probability`; and whether the best is worth a call."""
        beta, depths = half_spaces.radius(probability), run.problem.space.depths
        every = np.concatenate(half_spaces.directions(run))
        known = half_spaces.cleared(run)
        normals = half_spaces.still_open(run, every, known, beta)
        points = self._candidates(run, beta)
        if belief is not None:
            logs = belief(run.tensor(np.concatenate([beta * normals, points]))).log_likelihood()
            safe = (logs < math.log(self.safe)).cpu().numpy()
            normals, points = normals[safe[: len(normals)]], points[safe[len(normals) :]]

        def choose(count: int, pending: Tensor) -> Tensor:
            chosen = pending.cpu().numpy()
            for _ in range(count if len(points) else 0):
                gains = (
                    depths(half_spaces.still_open(run, normals, chosen, beta), points) > beta
                ).sum(0)
                # Ties, and spare places in a batch, go to the point most unlike the other calls.
                overlaps = (points @ np.concatenate([chosen, known]).T).max(1, initial=0)
                likeness = overlaps / (points**2).sum(1).clip(SAME_POINT)
                chosen = np.concatenate([chosen, points[None, (gains - likeness).argmax()]])
            return run.tensor(chosen[len(pending) :])

        best = (depths(normals, points) > beta).sum(0).max(initial=0)
        worthwhile = best >= self.worthwhile * len(every) and self._any_left(run, beta)
        return proposing(choose, Purpose.EXPLORE, max(beta, far)), bool(worthwhile)
