"""A belief, seen from another normal space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from torch import Tensor

from torchbss.ops.differences import STEP
from torchbss.problem.families.member import FARTHEST
from torchbss.problem.space import Space
from torchbss.surrogate.belief import Belief, Component
from torchbss.surrogate.features import Features, with_slopes


@dataclass(frozen=True, kw_only=True)
class Transported(Features):
    inner: Features
    to_old: Callable[[Tensor], Tensor]

    def __call__(self, z: Tensor) -> Tensor:
        return self.inner(self._old(z))

    def with_mean(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        return self.inner.with_mean(self._old(z))

    def _old(self, z: Tensor) -> Tensor:
        if not z.requires_grad:
            return self.to_old(z)
        return with_slopes(self.to_old, z, z.new_full(z.shape[-1:], STEP))


def _seen_through(to_old: Callable[[Tensor], Tensor], part: Component) -> Component:
    features = Transported(inner=part.posterior.features, to_old=to_old)
    return replace(part, posterior=replace(cast(Any, part.posterior), features=features))


def transported(
    belief: Belief, to_old: Callable[[Tensor], Tensor], new: Space, called: Tensor
) -> Belief:
    """`called` are the belief's calls, row for row, in the normal space of `new`.

    Those that have no place there are NaN. They are set aside, at a point far from all others.
    """
    lost = ~called.isfinite().all(1)
    called = called.masked_fill(lost.unsqueeze(1), -FARTHEST)
    aside = lost if belief.aside is None else lost | belief.aside
    belief, space = belief.mapped(partial(_seen_through, to_old)), new if new.stepped else None
    return replace(belief, called=called, aside=aside, space=space)
