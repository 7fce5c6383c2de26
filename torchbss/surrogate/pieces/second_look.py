"""A last search for pieces, in an output that has passed for smooth.

A process that is fitted to all the calls bends to the few from another piece, and its fitted
hyperparameters then hide them from the usual search. So here it meets rivals that never saw them.
"""

from dataclasses import replace

import numpy as np
import torch

from torchbss.smc.mixture import cluster
from torchbss.surrogate import tuning
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.pieces.evidence import Evidence, Hypothesis
from torchbss.surrogate.pieces.partition import Partitioner, groups
from torchbss.surrogate.pieces.piece import Calls, Piece

_REFITS = 2
_APART = 0.5  # modes are separate if the cosine between them is less, and that within each more


def telling(whole: Piece, calls: Calls) -> Calls:
    """Of many calls, those that would show pieces first: the worst predicted, the latest, the
    probes, and an even sample of the others.
    """
    n, count, fit = len(calls.z), tuning.MOST_COMPARED // 4, whole.regression.solution
    rows = [np.linspace(0, n - 1, 2 * count), np.arange(n - count, n), np.flatnonzero(calls.aside)]
    if fit is not None:
        mean, sd = fit.leave_one_out()
        rows.append(np.array(whole.rows)[np.argsort(np.abs(fit.y - mean) / sd)[-count:]])
    return calls[np.unique(np.concatenate(rows).astype(int))]


def by_modes(
    calls: Calls, options: ModelOptions, step: float
) -> tuple[list[Hypothesis], np.ndarray] | None:
    """A process for the calls in each of two directions of failure, if there are two; and labels.

    With many inputs, a piece predicts well only once it knows which of them matter, so a search
    with unfitted priors may miss it. But separate modes often are separate pieces.
    """
    d, gaps = calls.z.shape[1], np.abs(calls.values - calls.threshold)
    close = gaps < np.median(gaps[: tuning.first_calls(d)]) / 2
    if len(rows := np.flatnonzero(close & ~calls.aside)) < 2 * tuning.tested_plane(d):
        return None
    directions = torch.nn.functional.normalize(torch.from_numpy(calls.z[rows]))
    sides = cluster(directions, 2).bool().numpy()
    if sides.sum(1).min() < tuning.tested_plane(d):
        return None
    ways = np.array([directions.numpy()[side].mean(0) for side in sides])
    lengths = np.linalg.norm(ways, axis=1)
    if ways[0] @ ways[1] > _APART * lengths.prod() or lengths.min() < _APART:
        return None
    labels, found = (calls.z @ ways.T / lengths).argmax(1), []
    for side in sides:
        (piece := Piece(options, d)).update(rows[side], calls)
        found += piece.hypotheses(calls, step)
    return found, labels


def second_look(
    unfitted: list[Hypothesis], whole: Piece, calls: Calls, step: float
) -> tuple[np.ndarray, Evidence] | None:
    """The labels of the pieces and the evidence for them, if there are several."""
    n, dimension = calls.z.shape
    everything, rng = np.arange(n), np.random.default_rng(n)
    usual = Evidence(unfitted + whole.hypotheses(calls, step, free=True))
    if usual.standard(everything).min() > tuning.FLAWLESS:
        return None
    search = Partitioner(Evidence(unfitted), calls.z, rng)
    labels = search.improved(np.zeros(n, int))
    core = max(groups(labels), key=len)
    # Without more than a few of its calls, a smooth output is sharper too.
    few = tuning.KEPT * n < len(core) < n
    if few and search.evidence.sharpness(core) > usual.sharpness(everything) + tuning.SHARPER:
        return labels, search.evidence
    densities = usual.predictive(everything)
    for refit in range(_REFITS):
        if refit or len(core) > tuning.KEPT * n:
            core = np.sort(np.argsort(-densities)[: int(tuning.KEPT * n)])
        rival = Piece(whole.options, dimension)
        rival.update(core, calls)
        if not (own := [replace(h, grows=True) for h in rival.hypotheses(calls, step)]):
            break
        search = Partitioner(Evidence(usual.hypotheses + own), calls.z, rng)
        labels = search.improved(1 - np.isin(everything, core))
        # Any smooth model gains by losing its far calls, but not by losing just a few of them.
        # A call is also far if it is safer than all that stay, as on the walls of a steep valley.
        others = labels != labels[max(groups(labels), key=len)[0]]
        near = calls.near & (calls.values >= calls.values[~others].min())
        if (others & near).any() or 0 < 2 * others.sum() < (~near).sum():
            return labels, search.evidence
        densities = Evidence(own).predictive(core)
    return None
