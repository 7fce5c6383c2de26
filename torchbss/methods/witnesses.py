"""Calls on the boundary that a sure model has predicted, and beyond it, to put it to the test.

A model that fits its few data exactly sees no need for another call. Its interval then rests on
no evidence from where it matters, and there are no prediction errors to calibrate it with.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbss.criteria.cloud import Cloud
from torchbss.methods.protocol import Run
from torchbss.smc.resampling import systematic

_WITNESSES = 6
_LONELY = 0.025  # the share of the failures that may lie far from every witness
_DEEP = 0.05  # the share of the failures that counts as deep
_SAMPLE = 600  # failures drawn from the cloud
_NEAR = 0.6  # a call is at the boundary if it is less deep than this share of the failures


def _spread_out(targets: Tensor, known: Tensor, count: int) -> Tensor:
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
    return cloud.points.index_select(0, rows), cloud.prediction[rows].margin().abs()


def in_the_depth(run: Run, cloud: Cloud) -> Callable[[int, Tensor], Tensor] | None:
    """How to propose a call deep inside the predicted failures, or None if there is one.

    Past a resonance the output is safe again, which no call on the near side shows.
    """
    (failures, depths), belief = _failures(run, cloud), cloud.belief
    within = belief.called.norm(dim=1) <= failures.norm(dim=1).max()
    if (within & (belief(belief.called).margin() >= depths.quantile(1 - 2 * _DEEP))).any():
        return None
    deepest = failures[depths >= depths.quantile(1 - _DEEP)]
    return lambda count, pending: _spread_out(deepest, pending, min(count, len(deepest)))


def on_the_boundary(
    run: Run, cloud: Cloud, n_initial: int
) -> Callable[[int, Tensor], Tensor] | None:
    """How to propose more witnesses, or None if there are enough and one call has failed."""
    (failures, depths), belief = _failures(run, cloud), cloud.belief
    later = belief.called[n_initial:]
    near = belief(later).margin().abs() <= depths.quantile(_NEAR)
    known = later[near & (later.norm(dim=1) <= failures.norm(dim=1).max())]
    if not (run.margins() > 0).any():
        return lambda count, pending: _spread_out(failures, torch.cat([known, pending]), count)
    shallow = failures[depths <= depths.quantile(_NEAR / 2)]
    if len(known) >= _WITNESSES:
        # Each mode needs one of its own. Two points of one mode lie about √(2 (d - 1)) apart.
        reach = math.sqrt(2 * run.dimension - 2) + 0.6
        lonely = torch.cdist(shallow, known).amin(1) > reach
        if lonely.double().mean() < _LONELY or len(known) >= 4 * _WITNESSES:
            return None
        shallow = shallow[lonely]
    return lambda count, pending: _spread_out(shallow, torch.cat([known, pending]), count)
