"""Has each state of the inputs had calls of its own?

A month or a load case may change the output in one state alone, and no call in another state shows
that. So a state that holds failures needs a call on either side of its own limit state. Any other
that could matter needs one as near to failure as it comes with a probability that matters.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from scipy.spatial.distance import cdist
from torch import Tensor

from torchbss.methods import half_spaces
from torchbss.methods.protocol import Request, Run
from torchbss.methods.queries import SAME_CALL, Purpose, proposing
from torchbss.problem.states import Combination, States, combinations
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.tuning import MOST_STATES

# Along a line, in standard deviations: a call this near a target stands for it; and the targets lie
# this far from the limit state.
_STEP, _ASIDE = 0.5, 0.1
_TRIES = 10  # calls in one combination, after which it gets no more
_BLOCK = 16  # combinations whose lines are followed together


@dataclass(frozen=True)
class _Targets:
    line: int
    distances: dict[bool, float]  # along it, by whether the call should fail
    allowance: float  # a call stands for a target if its margin is no larger than this, in size


def _targets(margins: np.ndarray, likely: np.ndarray, grid: np.ndarray) -> _Targets:
    """From `margins` `(l, t)`: at the likeliest crossing, or else where they come nearest to 0."""
    sizes = np.where(likely, np.abs(margins), np.inf)
    lines, best = np.flatnonzero(likely.any(1)), sizes.argmin(1)
    around = np.abs(margins)[lines[:, None], (best[lines, None] + [-1, 1]).clip(0, len(grid) - 1)]
    allowance = float(np.median(around.max(1)))
    crossing = likely[:, 1:] & likely[:, :-1] & np.diff(margins > 0)
    if not crossing.any():
        line = int(sizes.min(1).argmin())
        return _Targets(line, {bool(margins[line, best[line]] > 0): grid[best[line]]}, allowance)
    costs = np.where(crossing, np.abs(grid[1:] + grid[:-1]), np.inf)
    line, step = divmod(int(costs.argmin()), len(grid) - 1)
    before, after = margins[line, step : step + 2]
    place = grid[step] + (grid[1] - grid[0]) * before / (before - after)
    aside = math.copysign(_ASIDE, after - before)
    return _Targets(line, {False: place - aside, True: place + aside}, allowance)


@dataclass(frozen=True)
class Lines:
    """Through points that fail, or come nearest to it, and along their outward directions."""

    points: np.ndarray  # (l, d)
    directions: np.ndarray  # (l, d)

    def placed(
        self, states: States, own: list[Combination], distances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """In each combination: points `(c, l, t, d)` at the `distances` `(t,)`, and weights."""
        columns, d = states.space.columns, states.space.dimension
        free = [~np.isin(columns, [j for j, state in each if state % 2]) for each in own]
        ways = self.directions * np.array(free)[:, None]  # an input on an atom cannot follow
        ways /= np.linalg.norm(ways, axis=2, keepdims=True).clip(1e-12)
        steps = distances - (self.points * ways).sum(2, keepdims=True)
        z = self.points[:, None] + steps[..., None] * ways[:, :, None]
        placed, weights = states.placed(z.reshape(len(own), -1, d), own)
        return placed.reshape(z.shape), weights.reshape(steps.shape)

    def targets(
        self, run: Run, belief: Belief | None, own: list[Combination], smallest: float
    ) -> Iterator[tuple[Combination, _Targets]]:
        """For those that can occur. Without a `belief`, any call stands for its target."""
        beta = half_spaces.radius(smallest)
        grid = np.linspace(-beta, beta, 1 + 2 * math.ceil(beta / _STEP))
        z, weights = self.placed(run.states, own, grid)
        margins = _margins(run, belief, z.reshape(-1, run.dimension)).reshape(weights.shape)
        chances = weights * 2 * special.ndtr(-np.abs(grid))
        for each, margin, chance in zip(own, margins, chances, strict=True):
            if chance.any():
                yield each, _targets(margin, chance >= min(smallest, chance.max()), grid)


def _margins(run: Run, belief: Belief | None, z: np.ndarray) -> np.ndarray:
    return np.zeros(len(z)) if belief is None else belief(run.tensor(z)).margin().cpu().numpy()


def _inside(labels: dict[int, np.ndarray], combination: Combination) -> np.ndarray:
    return np.all([labels[column] == state for column, state in combination], axis=0)


def _evidence(run: Run, belief: Belief | None) -> tuple[np.ndarray, np.ndarray]:
    """The calls and their predicted margins; NaN for those that the belief has not taken in."""
    called = run.data.z[run.usable()] if belief is None else belief.called.cpu().numpy()
    margins = _margins(run, belief, called)
    if belief is not None and run.problem.repeatable:
        margins[(margins > 0) != (run.margins()[run.rows_of(belief)] > 0)] = np.nan
    if belief is not None and belief.aside is not None:
        margins[belief.aside.cpu().numpy()] = np.nan
    return called, margins


def _lacking(
    run: Run, belief: Belief | None, lines: Lines, smallest: float, on_limit: np.ndarray | bool
) -> Iterator[tuple[Combination, np.ndarray]]:
    """The combinations that lack evidence, each with a point `(1, d)` to call."""
    states, known = run.states, ~np.isnan(run.data.z).any(1)
    made, tries = states.of(run.data.z[known]), run.data.made_to(Purpose.CONFIRM)[known]
    called, margins = _evidence(run, belief)
    labels = states.of(called)
    doubtful = [
        own
        for own in combinations(states, smallest, MOST_STATES)
        if len(set(margins[_inside(labels, own) & on_limit & ~np.isnan(margins)] > 0)) < 2
        and tries[_inside(made, own)].sum() < _TRIES
    ]
    for start in range(0, len(doubtful), _BLOCK):
        for own, targets in lines.targets(run, belief, doubtful[start : start + _BLOCK], smallest):
            met = margins[_inside(labels, own) & (np.abs(margins) <= targets.allowance)] > 0
            for distance in (at for fails, at in targets.distances.items() if fails not in met):
                point = lines.placed(states, [own], np.array([distance]))[0][0, targets.line]
                point = run.problem.space.snapped(torch.from_numpy(point)).numpy()
                if cdist(point, run.data.z[known]).min() > SAME_CALL:
                    yield own, point
                    break


def each_state(
    run: Run,
    belief: Belief | None,
    lines: Lines,
    smallest: float,
    on_limit: np.ndarray | bool = False,
) -> Request | None:
    """`on_limit` says which of the belief's calls are known to lie at the limit state."""
    if not run.states.borders:
        return None
    wanted = list(itertools.islice(_lacking(run, belief, lines, smallest, on_limit), _BLOCK))

    def choose(count: int, pending: Tensor) -> Tensor:
        chosen = pending.cpu().numpy()
        for own, point in wanted:
            if not (len(chosen) and _inside(run.states.of(chosen), own).any()):
                chosen = np.vstack([chosen, point])
        new = chosen[len(pending) :][:count]
        return run.tensor(new if len(new) else wanted[0][1])

    return Request("trying each state", proposing(choose, Purpose.CONFIRM)) if wanted else None
