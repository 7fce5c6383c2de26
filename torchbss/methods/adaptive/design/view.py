"""The run on a family's joint problem, as one member sees it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbss.integration.transport import transported
from torchbss.methods.early_stop import unfinished
from torchbss.methods.protocol import Outcome, Run
from torchbss.methods.queries import Propose, Purpose, mapped
from torchbss.ops import differences
from torchbss.problem.event import Event
from torchbss.problem.families.member import Member
from torchbss.problem.problem import Problem, of_output
from torchbss.surrogate.belief import Belief, Component
from torchbss.surrogate.fitting import rounding

# Another member's call counts as this one's if their parameters lie this close, in the joint normal
# space, where the family spans about 4;
_NEAR = 0.2
_ALIKE = 0.25, 0.1  # and if their margins differ by these shares of its scatter and its size


def levels_of(run: Run, member: Member) -> np.ndarray:
    return member.problem.event.limits(run.data.y.shape[1]).levels


def at_levels(run: Run, belief: Belief, levels: np.ndarray) -> Belief:
    """For other values of the limits. A rounded output fails from the edge between two steps."""
    if (levels == run.limits.levels).all():
        return belief
    edges = levels.copy()
    for output in (output for output in belief.outputs if output.step):
        values = run.limits.read(run.data.y[run.usable()])[:, output.number]
        values = values[np.isfinite(values)]
        edges[output.number] = rounding.edge(values, levels[output.number], output.step)
    return belief.mapped(partial(_at, edges))


def _at(levels: np.ndarray, part: Component) -> Component:
    return part.at(levels[part.numbers] if part.columns else levels[part.output or 0])


def of_limits(run: Run, belief: Belief, output: int | None) -> Belief | None:
    """The part in which this output fails; or all of it, for None."""
    if output is None:
        return belief
    return belief.of_limits(np.flatnonzero(run.limits.outputs == output).tolist())


class View(Run):
    """With an `output`, only that one's failure counts. Calls too far from the member are NaN."""

    def __init__(self, joint: Run, member: Member, output: int | None = None) -> None:
        problem = member.problem if output is None else of_output(member.problem, output)
        super().__init__(problem, joint.fitter, joint.data, joint.seed, joint.generator)
        self.joint, self.member, self.output = joint, member, output
        self._belief: Belief | None = None
        self._seen: object = None

    @property
    def event(self) -> Event:
        return self.problem.event

    def learn(self) -> Belief | None:
        """Also brings `data` up to date."""
        data, self.n_initial = self.joint.data, self.joint.n_initial
        if self._seen == self.joint.version:
            return self._belief
        shared, chart = self.joint.learn(), self.member.chart
        shared = shared and of_limits(self.joint, shared, self.output)
        shared = shared and at_levels(self.joint, shared, levels_of(self.joint, self.member))
        z = self._own(shared, data.z)
        others = np.isnan(z).any(1) & data.exploratory
        purposes, probes = np.where(others, Purpose.GIVEN, data.purposes), data.probes & ~others
        self.data = replace(data, z=z, purposes=purposes, probes=probes, verifications={})
        self._seen, self._belief = self.joint.version, None
        if shared is not None:
            called = z[self.rows_of(shared)]
            belief = transported(shared, chart, self.problem.space, self.tensor(called))
            outputs = [
                replace(o, members=tuple(map(self._mapped, o.members)), unexplained=())
                for o in belief.outputs
            ]
            self._belief = replace(belief, outputs=tuple(outputs))
        return self._belief

    def _mapped(self, u: np.ndarray) -> np.ndarray:
        z = self.member.chart.inverse(u)
        return z[~np.isnan(z).any(1)]

    def _own(self, shared: Belief | None, u: np.ndarray) -> np.ndarray:
        chart = self.member.chart
        z = chart.inverse(u)
        rows = np.flatnonzero(~np.isnan(z).any(1))
        theirs, ours = self.tensor(u[rows]), chart(self.tensor(z[rows]))
        distances = (theirs - ours).norm(dim=1)
        near = distances <= _NEAR
        if shared is not None and (near & (distances > 1e-6)).any():
            origin = ours.new_zeros(1, self.dimension)
            slopes = differences.central(lambda z: shared(chart(z)).margin(), origin, 1.0)
            there, here = shared(torch.cat([theirs, ours])).margin().chunk(2)
            leeway = _ALIKE[0] * slopes.norm() + _ALIKE[1] * here.abs()
            near &= ((there - here).abs() <= leeway) | (distances <= 1e-6)
        z[rows[~near.cpu().numpy()]] = np.nan
        return z

    def outward(self, propose: Propose) -> Propose:
        def inward(pending: Tensor) -> Tensor:
            z = self._own(None, pending.cpu().numpy())
            return self.tensor(z[~np.isnan(z).any(1)])

        return mapped(propose, lambda z: self.member.chart(self.problem.space.snapped(z)), inward)

    def unfinished(self) -> Outcome:
        if self.learn() is None:
            return Outcome(0.0, (0.0, 1.0), False, "This output has not varied yet.")
        return unfinished(self, failed=bool((self.joint.margins() > 0).any()))


@dataclass(frozen=True)
class Part:
    """The answer for one member, or for one of its outputs."""

    member: Member
    problem: Problem
    outcome: Outcome

    @classmethod
    def of(cls, view: View, outcome: Outcome) -> "Part":
        return cls(view.member, view.problem, outcome)
