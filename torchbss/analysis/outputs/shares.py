"""Which limits the failures of a system pass."""

import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.ops import normal
from torchbss.problem.event import Event, Limits
from torchbss.smc import structure
from torchbss.smc.climb import SMALLEST
from torchbss.smc.structure import Cuts
from torchbss.surrogate.belief import Belief, Component

_FEWEST_FAILURES = 100  # a mode with fewer of the samples gets an integral of its own,
_MOST_INTEGRALS = 8  # if it is among so many of the largest
_BLOCK = 2**22  # numbers in one temporary

Shares = dict[int | None, float]  # by the number of a limit; None for the crashes


def _integrated(belief: Belief, cuts: Cuts, probability: float) -> float:
    minor, generator = replace(belief, cuts=cuts), torch.Generator(belief.device).manual_seed(0)
    mass = Sampler(minor, POOL_SIZE // 4, generator).integrate(minor, 0.03, 4 * POOL_SIZE)
    return min(1.0, mass.probability / probability) if mass.probability > SMALLEST else 0.0


def _split(parts: list[Component], failures: Tensor, weights: Tensor) -> Shares:
    """Of the weighted failures of some columns together, the share in which each column fails."""
    numbers = np.concatenate([part.numbers for part in parts])
    total, size = failures.new_zeros(len(numbers)), max(1, _BLOCK // len(numbers))
    for z, own in zip(failures.split(size), weights.split(size), strict=True):
        logs = normal.log_cdf(torch.cat([part.distances(z) for part in parts], 1).clamp(-1e6, 1e6))
        total += own @ (logs - logs.amax(1, keepdim=True)).exp()
    return dict(zip(numbers.tolist(), (total / weights.sum()).tolist(), strict=True))


def _members(belief: Belief, part: Component) -> list[Component]:
    """Models with a column for each limit that `part` stands for."""
    if part.columns:
        return [part]
    masks = ((own, np.isin(own.numbers, part.numbers)) for own in belief.survey())
    return [own.of_columns(kept) for own, kept in masks if kept.any()]


def limit_shares(belief: Belief, failures: Tensor, probability: float, deadline: float) -> Shares:
    """For each limit, the share of the failures in which a cut set that holds it fails."""
    h, owners = belief(failures).h, dict[int | None, set[int]]()
    total = structure.log_probability(belief.cuts, h)
    for index, part in enumerate(belief.components):
        if part.valueless >= 0:
            owners.setdefault(part.output, set()).add(index)
    cuts = {key: frozenset(cut for cut in belief.cuts if cut & own) for key, own in owners.items()}
    weights = {key: (structure.log_probability(cuts[key], h) - total).exp() for key in owners}
    shares = {key: own.mean().item() for key, own in weights.items()}
    minor = [key for key in owners if cuts[key] and shares[key] * len(h) < _FEWEST_FAILURES]
    for key in sorted(minor, key=lambda key: -shares[key])[:_MOST_INTEGRALS]:
        if time.monotonic() < deadline:
            shares[key] = _integrated(belief, cuts[key], probability)
    for key, own in owners.items():
        part = belief.components[min(own)]
        if len(part.numbers) > 1 and (columns := _members(belief, part)):
            split = _split(columns, failures.cpu(), weights[key].cpu() + 1e-300)
            shares |= {number: shares[key] * share for number, share in split.items()}
    return shares


def by_output(shares: Shares, event: Event, limits: Limits, count: int) -> dict[int | str, float]:
    """An output cannot fail on both sides at once, so their shares add.

    With one threshold they keep the order of the outputs; otherwise the largest comes first.
    """
    watched = {output for cut in event.cut_sets(count) for output in cut}
    totals = {event.key(j): 0.0 for j in np.unique(limits.outputs).tolist() if j in watched}
    for number, share in shares.items():
        key = "crash" if number is None else event.key(limits.outputs[number])
        totals[key] = min(1.0, totals.get(key, 0.0) + share)
    return totals if event.uniform else dict(sorted(totals.items(), key=lambda pair: -pair[1]))


def by_side(shares: Shares, event: Event, limits: Limits) -> dict[tuple[int | str, str], float]:
    """The largest first, without those that never fail."""
    own = ((number, share) for number, share in shares.items() if number is not None and share > 0)
    ranked = sorted(own, key=lambda pair: -pair[1])
    return {(event.key(limits.outputs[n]), limits.side(n)): share for n, share in ranked}
