"""A call has surprised the model: where does that lead?

A mode that was met far out may come much nearer than a smooth model believes. So each sign of one
is followed inwards, to the distance β at which it would matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from torchbss.integration.nearest import nearest_failure
from torchbss.methods import half_spaces
from torchbss.methods.first_design import REACH
from torchbss.methods.protocol import Request, Run
from torchbss.methods.queries import Purpose, Query, one_then_another, proposing
from torchbss.methods.rules.claim import Claim
from torchbss.methods.rules.explore import Explore
from torchbss.methods.rules.new_pieces import around, open_pieces
from torchbss.methods.rules.separation import central_half_space
from torchbss.ops import differences
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Belief, Component


@dataclass(frozen=True)
class Pursue:
    explore: Explore = Explore()  # which fills a batch, and says how far out a call is still near
    same_place: float = 0.8  # in standard deviations: a lead this near a call has been followed
    inside: float = 0.97  # of the greatest near distance, so that a call there counts as near
    past: float = 1.2  # a call aimed at a piece's limit state goes this many times the way there
    most: int = 5  # times the allowance of probes: all the calls of both rules together

    phase = "following a lead"

    def new_piece(self, run: Run) -> Request | None:
        """Calls round a piece that has too few for a process. They may come at any time."""
        if not (pieces := open_pieces(run)):
            return None
        failures = np.linalg.norm(run.data.z[run.margins() > 0], axis=1)
        far = max(REACH, 1 + failures.min()) if len(failures) else REACH
        propose = proposing(around(run, pieces), Purpose.PURSUE, far)
        return Request("following up a new piece", run.confined(propose))

    def __call__(self, claim: Claim) -> Request | None:
        run, belief, beta = claim.run, claim.belief, half_spaces.radius(claim.smallest)
        spent = run.data.exploratory.sum() >= self.most * self.explore.allowance(run.dimension)
        if not claim.probing or belief is None or spent:
            return None
        # Once no lead is left, it looks again after a sign, after more calls, and at the end.
        n, last = len(run.data.z), claim.rounds["pursued"]
        if n < tuning.CHOICE * last and not (claim.met or self._signs(run)[last:].any()):
            return None
        sources = self.from_probes, self.along_pieces, self.towards_jumps
        points = [z for source in sources for z in source(run, belief, beta)]
        snapped = (belief.snapped(run.tensor(z[None]))[0].cpu().numpy() for z in points)
        leads = [z for z in snapped if not self._visited(z, run.data.z)]
        claim.rounds["pursued"] = 0 if leads else n
        if not leads:
            return None

        def choose(count: int, pending: Tensor) -> Tensor:
            chosen = pending.cpu().numpy()
            for lead in leads:
                chosen = chosen if self._visited(lead, chosen) else np.vstack([chosen, lead])
            return run.tensor(chosen[len(pending) :][:count])

        def probes(count: int, pending: Tensor) -> list[Query]:
            return self.explore.probes(run, belief, claim.smallest)[0](count, pending)

        return Request(
            self.phase, one_then_another(proposing(choose, Purpose.PURSUE, beta), probes)
        )

    def _signs(self, run: Run) -> np.ndarray:
        """The probes that failed, or came much nearer to it than predicted."""
        hinted = np.isin(np.arange(len(run.data.z)), run.fitter.hints)
        return run.data.exploratory & (run.probed_failures() | hinted)

    def _visited(self, point: np.ndarray, calls: np.ndarray) -> bool:
        return bool((cdist(point[None], calls) < self.same_place).any())

    def from_probes(self, run: Run, belief: Belief, beta: float) -> Iterator[np.ndarray]:
        """After a probe that failed: the design point of its mode. After that, or after a safe one
        that came much nearer to failure than predicted: the way in, if the model sees no failure.
        """
        failed = run.margins() > 0

        def within_beta(z: np.ndarray) -> np.ndarray:
            return z * beta / max(beta, np.linalg.norm(z))

        for row in np.flatnonzero(self._signs(run)):
            if failed[row]:
                yield within_beta(nearest_failure(belief, run.data.z[row]))
            inwards = within_beta(run.data.z[row])
            if belief(belief.snapped(run.tensor(inwards[None]))).margin() < 0:
                yield inwards

    def along_pieces(self, run: Run, belief: Belief, beta: float) -> Iterator[np.ndarray]:
        """A few calls say little of where a piece ends, or of how it curves. It is likeliest to
        hold on the way in from its own calls, and on the shortest way from them to failure.
        """
        limit = self.explore.overshoot * beta
        for output in belief.outputs:
            for index, own in zip(belief.pieces(output.number), output.members, strict=False):
                norms = np.linalg.norm(own, axis=1)
                near, far = own[norms < limit], own[norms >= limit]
                if len(far) and not len(near):
                    yield self.inside * limit / norms.min() * own[norms.argmin()]
                part = belief.components[index]
                failed = (part.posterior.moments(run.tensor(own))[0] > part.level).any()
                if len(calls := near if failed else own):
                    yield from self._newton_step(part, run.tensor(calls), limit)

    def _newton_step(self, piece: Component, calls: Tensor, limit: float) -> Iterator[np.ndarray]:
        """A point just past the nearest failure of the tangent planes at a piece's `calls`.

        It is tried however far it lies, as a curved piece may fail much sooner than its planes.
        """
        assert (warp := piece.warp) is not None
        level = warp.excess(calls.new_tensor(piece.level))
        values, slopes = differences.forward(
            lambda z: warp.excess(piece.posterior.moments(z)[0]) - level, calls, differences.STEP
        )
        row = (values / slopes.norm(dim=1)).nan_to_num(-np.inf).argmax()
        start, value, slope = (t[row].cpu().numpy() for t in (calls, values, slopes))
        if value < 0 < (steepness := np.linalg.norm(slope)):
            way = self.past * max(-value / steepness, self.same_place)
            yield np.clip(start + way * slope / steepness, -limit, limit)

    def towards_jumps(self, run: Run, belief: Belief, beta: float) -> Iterator[np.ndarray]:
        """For failures past a jump that has been seen only from beyond β.

        No slope tells how near the jump comes. While some plane within β parts those failures from
        the safe calls, the most central such plane is tested: first farther out, then at β.
        """
        if not any(part.by_signs for part in belief.components):
            return
        z, failed = run.data.z[run.usable()], run.margins()[run.usable()] > 0
        means = belief(run.tensor(z)).mean.cpu().numpy()
        ruling = np.argmax([means[:, sorted(cut)].min(1) for cut in belief.cuts], axis=0)
        for index, cut in enumerate(belief.cuts):
            own = z[failed & (ruling == index)]
            if not any(belief.components[j].by_signs for j in cut) or not len(own):
                continue
            if np.linalg.norm(own, axis=1).min() < beta + self.same_place / 2:
                continue
            if (way := central_half_space(own, z[~failed])) is None:
                continue
            if (way := central_half_space(np.vstack([own, beta * way]), z[~failed])) is not None:
                outer = (beta + 2 * self.same_place) * way
                yield beta * way if self._visited(outer, run.data.z) else outer
