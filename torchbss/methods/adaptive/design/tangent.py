"""The members round one design, without building each: a linear map, in the user's units.

It is exact where the parameters are constants, or shift or stretch a law.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchbss.problem.families.box import Box
from torchbss.problem.families.envelope import Envelope
from torchbss.problem.families.family import Family
from torchbss.problem.families.member import Member

_STEP, _STRIDE = 1e-3, 0.2  # on the unit cube; a law with atoms shows its slope only over a stride


class Tangent:
    def __init__(self, family: Family, box: Box, unit: np.ndarray) -> None:
        self.family, self.box, self.unit = family, box, unit
        self.member = family.member(box.parameters(unit))
        self._neighbours: list[tuple[float, Member]] = []
        laws = map(family.joint.space.laws.get, family.joint.space.columns)
        self._rates = [m.shapes[0] if isinstance(m, Envelope) and m.shapes else 0.0 for m in laws]

    @property
    def neighbours(self) -> list[tuple[float, Member]]:
        """A step along each parameter, and the member there."""
        size = _STRIDE if self.member.problem.space.stepped else _STEP
        for axis in np.eye(len(self.unit))[len(self._neighbours) :]:
            inward = size if self.unit @ axis < 0.5 else -size
            allowed = (s for s in (inward, -inward) if self.box.allows(self.unit + s * axis))
            step = next(allowed, inward)
            member = self.family.member(self.box.parameters(self.unit + step * axis))
            self._neighbours.append((self._offsets(self.unit + step * axis) @ axis, member))
        return self._neighbours

    def _offsets(self, units: np.ndarray) -> np.ndarray:
        return self.box.shares(units) - self.box.shares(self.unit)

    def levels(self, units: np.ndarray, outputs: int) -> np.ndarray:
        """`(c, m)`: those of the `Limits` at c designs."""
        own = self.member.problem.event.limits(outputs).levels
        others = ((step, m.problem.event.limits(outputs).levels) for step, m in self.neighbours)
        return own + self._offsets(units) @ [(levels - own) / step for step, levels in others]

    def through(self, z: Tensor) -> Callable[[np.ndarray], Tensor]:
        """From designs `(c, p)` to the joint points `(c, m, D)` that their points z are."""
        rates = z.new_tensor(self._rates)

        def unlogged(member: Member) -> Tensor:
            u = member.chart(z)
            return torch.where(rates > 0, (rates * u).exp(), u)

        base = unlogged(self.member)

        @cache
        def slopes() -> Tensor:
            return torch.stack([(unlogged(other) - base) / step for step, other in self.neighbours])

        def points(units: np.ndarray) -> Tensor:
            x = base.expand(len(units), -1, -1)
            if (units != self.unit).any():
                x = x + torch.tensordot(z.new_tensor(self._offsets(units)), slopes(), 1)
            return torch.where(rates > 0, torch.maximum(x, base / 1e3).log() / rates, x)

        return points
