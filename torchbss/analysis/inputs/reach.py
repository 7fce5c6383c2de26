"""A result that rests on more of a law's tail than is known says so."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchbss.methods.protocol import Outcome
from torchbss.problem.dependence.copulas import astray
from torchbss.problem.space import Space

_NEGLIGIBLE = 0.002  # the share of the probability that may lie beyond a law's reach
_TRIED = 1000  # failures at which a copula is tried

Shortfall = tuple[float, str]  # the score at which a law ends, and what the user is told


def _matters(score: float, outcome: Outcome) -> bool:
    least = _NEGLIGIBLE * outcome.probability if outcome.probability else 1e-30
    return bool(special.ndtr(-abs(score)) > least)


def _scores(space: Space, z: Tensor | None) -> Iterator[tuple[int, int | None, np.ndarray | None]]:
    """For each law: its first column, its coordinate, and the scores `(n, m)` of its values."""
    scores = None if z is None else space.correlate(z).cpu()
    for index, column in enumerate(space.marginals):
        yield column, index, None if scores is None else scores[:, index, None].numpy()
    for name, field in space.fields.items():
        own = None if scores is None else field.expansion.scores(scores[:_TRIED, space.modes[name]])
        yield space.blocks[name].start, None, None if own is None else own.numpy()


def _short_marginal(outcome: Outcome, space: Space, z: Tensor | None) -> Shortfall | None:
    for column, index, scores in _scores(space, z):
        for end in (end for end in space.reach(column) if _matters(end, outcome)):
            # A law whose tail the failures do not lean on can be cut anywhere.
            leaning = scores is None or (scores / end > 0.8).any(1).mean() > _NEGLIGIBLE
            if leaning or not outcome.converged:
                point = torch.from_numpy(end * np.eye(1, space.dimension, index or 0))
                last = space.values(point)[0, column]
                if index is None:
                    last = space.fields[space.owners[column]].law.from_normal(point[0, :1])
                joint = space.copula is not None and abs(end) == space.copula.reach
                return end, (
                    f"The law of {space.owners[column]} can be computed only as far as "
                    f"{last.item():.6g}, which it passes with "
                    f"probability {special.ndtr(-abs(end)):.1g}: give a "
                    f"{'copula' if joint else 'law'} with an exact tail."
                )
    return None


def _short_copula(outcome: Outcome, space: Space, z: Tensor | None) -> Shortfall | None:
    if (law := space.copula) is None or law.sound == law.reach or not _matters(law.sound, outcome):
        return None
    if z is not None and astray(law, z[:_TRIED].cpu().numpy()).mean() <= _NEGLIGIBLE:
        return None
    return law.sound, (
        "In some directions the copula can be computed only as far as a probability of "
        f"{special.ndtr(-law.sound):.1g}, and failure may lie there: give the dependence by "
        "conditional laws."
    )


def within_reach(outcome: Outcome, space: Space) -> Outcome:
    z = None
    if outcome.failures is not None and len(outcome.failures) and outcome.probability > 0:
        z = outcome.failures
    elif "design_point" in outcome.extras:
        z = torch.from_numpy(space.to_normal(outcome.extras["design_point"][None]))
    short = _short_marginal(outcome, space, z) or _short_copula(outcome, space, z)
    if short is None or np.isnan(outcome.probability):
        return outcome
    if "threshold" not in outcome.extras:
        (low, high), beyond = outcome.interval, float(special.ndtr(-abs(short[0])))
        outcome = replace(outcome, interval=(max(0.0, low - beyond), min(1.0, high + beyond)))
    rest = "" if outcome.converged else f"{outcome.message} "
    return replace(outcome, converged=False, message=rest + short[1])
