"""The probability that a system of independent components fails, without cancellation."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Union

import torch
from torch import Tensor

from torchbss.ops import normal

Cuts = frozenset[frozenset[int]]
Diagram = Union[bool, "Branch"]


@dataclass(frozen=True, eq=False)
class Branch:
    """A node of a binary decision diagram."""

    component: int
    if_failed: Diagram
    if_safe: Diagram


def minimal(cuts: Iterable[Iterable[int]]) -> Cuts:
    sets = {frozenset(cut) for cut in cuts}
    return frozenset(cut for cut in sets if not any(other < cut for other in sets))


def given(cuts: Cuts, component: int, failed: bool) -> Cuts:
    return minimal(cut - {component} for cut in cuts if failed or component not in cut)


@cache
def _diagram(cuts: Cuts) -> Diagram:
    if not cuts or frozenset() in cuts:
        return bool(cuts)
    first = min(min(cut) for cut in cuts)
    return Branch(first, *(_diagram(given(cuts, first, failed)) for failed in (True, False)))


def log_probability(cuts: Cuts, h: Tensor) -> Tensor:
    """`(m,)`, where component j fails with probability Φ(h[:, j])."""
    columns = h.unbind(1)

    @cache
    def visit(node: Diagram) -> Tensor:
        if isinstance(node, bool):
            return h.new_full((len(h),), 0.0 if node else -torch.inf)
        failed = normal.log_cdf(columns[node.component])
        if node.if_failed is not True:
            failed = failed + visit(node.if_failed)
        if node.if_safe is False:
            return failed
        safe = normal.log_cdf(-columns[node.component]) + visit(node.if_safe)
        return torch.logaddexp(failed, safe).clamp_max(0)

    result = visit(_diagram(cuts))
    visit.cache_clear()  # the closure refers to itself, and would hold its tensors until a sweep
    return result


def decisiveness(cuts: Cuts, h: Tensor) -> Tensor:
    """Birnbaum's importance `(m, k)`: the probability that component j decides the outcome."""
    if h.shape[1] == 1:
        return torch.ones_like(h)
    columns = [
        log_probability(given(cuts, j, True), h).exp()
        - log_probability(given(cuts, j, False), h).exp()
        for j in range(h.shape[1])
    ]
    return torch.stack(columns, dim=1).clamp_min(0)


def occurs(cuts: Cuts, failed: Tensor) -> Tensor:
    """Whether the system fails `(m,)`, given whether each component does `(m, k)`."""
    return torch.stack([failed[:, sorted(cut)].all(1) for cut in cuts]).any(0)
