"""Systems of components, given by their minimal cut sets."""

from collections.abc import Iterable
from functools import cache
from itertools import groupby

import torch
from torch import Tensor

from torchbss.ops.diagram import FAILED, FIRST_BRANCH, SAFE, Diagram
from torchbss.ops.reference import particles as reference

Cuts = frozenset[frozenset[int]]


def minimal(cuts: Iterable[Iterable[int]]) -> Cuts:
    kept: list[frozenset[int]] = []
    for _, alike in groupby(sorted({frozenset(cut) for cut in cuts}, key=len), len):
        kept += [cut for cut in alike if not any(other < cut for other in kept)]
    return frozenset(kept)


def given(cuts: Cuts, component: int, failed: bool) -> Cuts:
    return minimal(cut - {component} for cut in cuts if failed or component not in cut)


@cache
def diagram(cuts: Cuts) -> Diagram:
    branches: list[tuple[int, int, int]] = []
    nodes: dict[Cuts, int] = {frozenset(): SAFE, frozenset([frozenset()]): FAILED}
    waiting = [cuts := minimal(cuts)]
    while waiting:
        if (rest := waiting[-1]) not in nodes:
            first = min(min(cut) for cut in rest)
            failed, safe = given(rest, first, True), given(rest, first, False)
            if missing := [child for child in (safe, failed) if child not in nodes]:
                waiting += missing
                continue
            branches.append((first, nodes[failed], nodes[safe]))
            nodes[rest] = FIRST_BRANCH + len(branches) - 1
        waiting.pop()
    return Diagram(tuple(branches) or ((0, nodes[cuts], nodes[cuts]),))


def log_probability(cuts: Cuts, h: Tensor) -> Tensor:
    """`(m,)`, where component j fails with probability Φ(h[:, j])."""
    return reference.log_probability(diagram(cuts), h.T)


def occurs(cuts: Cuts, failed: Tensor) -> Tensor:
    """Whether the system fails `(m,)`, given whether each component does `(m, k)`."""
    return torch.stack([failed[:, sorted(cut)].all(1) for cut in cuts]).any(0)
