"""An output that levels off past the threshold, as when a simulation ends at the failure.

One process would bend to the flat values, and then doubt the side of every failed point. Here a
failed value is only a bound.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import special

from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Component
from torchbss.surrogate.features import Features
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.pieces.bounded import with_bounds
from torchbss.surrogate.pieces.piece import Calls, Piece
from torchbss.surrogate.solution import Solution, condition


def _moments(part: Component, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = part.posterior.moments(torch.from_numpy(z))
    return mean.numpy(), variance.sqrt().numpy()


def _side_loss(mean: np.ndarray, sd: np.ndarray, failed: np.ndarray) -> float:
    """-2 log likelihood of the sides, by Student's law, so that no one call decides."""
    return -2 * np.log(special.stdtr(4, np.where(failed, mean, -mean) / sd) + 1e-300).sum()


def _levels_off(whole: Component) -> bool:
    """A quick look: whether the safe calls alone, under the same prior, foresee deeper failures."""
    own = whole.solution
    assert isinstance(own, Solution)
    safe = own.y <= 0
    if min(safe.sum(), (~safe).sum()) < tuning.CENSORED_CALLS:
        return False
    if _side_loss(*own.leave_one_out(), ~safe) < 2 * tuning.CENSORING:
        return False  # it tells the sides too well to be beaten
    rest = condition(own.prior, own.x[safe], own.y[safe], own.ratios[safe])
    posterior = rest.freeze(Features(), "torch")
    foreseen = posterior.moments(torch.from_numpy(own.x[~safe]))[0].numpy()
    return bool(own.y[~safe].sum() < tuning.LEVELLED * foreseen.clip(0).sum())


def unpredictable(whole: Component) -> bool:
    """Whether the deeper failed values are missed, each without itself, by much of their depth."""
    depths = whole.solution.y
    deep = depths >= np.median(depths[depths > 0]) if (depths > 0).any() else depths > 0
    misses = np.abs(depths - whole.solution.leave_one_out()[0])[deep] / depths[deep]
    return bool(len(misses)) and np.median(misses) > tuning.MISSED


class Censoring:
    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.safe_side = Piece(options, dimension)
        self.better = False  # whether it tells the sides better than the whole does
        self.evident = False
        self.looked_at = self.tested_at = 0

    def test(self, rows: np.ndarray, calls: Calls, rough: Callable[[], bool]) -> bool:
        """Whether it is `evident`: no other model explains the failed values, which are `rough`,
        and they fall far short of what the safe calls alone foresee.
        """
        failed = calls.values[rows] > calls.threshold
        if min(failed.sum(), (~failed).sum()) < tuning.CENSORED_CALLS:
            self.evident = False
        elif len(rows) >= tuning.SEARCH * self.tested_at:
            self.tested_at = len(rows)
            self.evident = (self.evident or rough()) and self._falls_short(rows, failed, calls)
        return self.evident

    def _falls_short(self, rows: np.ndarray, failed: np.ndarray, calls: Calls) -> bool:
        part = self.safe_side.update(rows[~failed], calls)
        assert part.warp is not None
        near = rows[failed & calls.near[rows]]
        (mean, sd), depths = _moments(part, calls.z[near]), part.warp(calls.values[near])
        (share, count), foreseen = tuning.EVIDENT, mean.clip(0).sum()
        short = np.count_nonzero(depths < np.minimum(share * mean, mean - 2 * sd)) >= count
        return bool(depths.sum() < foreseen * (1 if self.evident else share * short))

    def update(self, rows: np.ndarray, calls: Calls, whole: Component | None) -> Component | None:
        """None unless the values level off. Without a `whole` as a rival, that is evident."""
        due = len(rows) >= tuning.CHOICE * self.looked_at
        self.looked_at = len(rows) if due else self.looked_at
        if not (self.better or whole is None or (due and _levels_off(whole))):
            return None
        failed = calls.values[rows] > calls.threshold
        if failed.all() or not failed.any():
            return None
        part, bounds = self.safe_side.update(rows[~failed], calls), rows[failed]
        if due and whole is not None:
            own = _side_loss(*part.solution.leave_one_out(), part.solution.y > 0)
            own += _side_loss(*_moments(part, calls.z[bounds]), np.ones(len(bounds), bool))
            rival = _side_loss(*whole.solution.leave_one_out(), whole.solution.y > 0)
            self.better = own <= rival - tuning.CENSORING
            if not self.better:
                return None
        sides = np.ones(len(bounds))
        part = with_bounds(part, calls.z[bounds], calls.values[bounds], sides, calls.reach)
        # Its errors towards failure are hidden, so those that were seen understate them.
        return replace(part, censored=True, inflation=tuning.HIDDEN * part.inflation)
