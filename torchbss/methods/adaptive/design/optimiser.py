"""The cheapest design that a frozen surrogate allows. It costs no simulator call.

Local solutions and fresh points for the limits take turns, and further starts from all over the box
look for a better optimum.
"""

from functools import lru_cache

import numpy as np
import torch

from torchbss.methods.adaptive.design.limit import Limit, excesses
from torchbss.methods.adaptive.design.solver import APART, MET, Candidate, Excesses, solve
from torchbss.methods.adaptive.design.tangent import Tangent
from torchbss.methods.adaptive.design.view import levels_of
from torchbss.problem.families.box import Box
from torchbss.problem.families.family import Family

_AGREED = 0.3  # fresh points confirm a step if they change no excess by more
_LINEAR = 0.02  # and the members themselves confirm their tangent
_MOST_ROUNDS = 6
_HALVINGS = 24  # of the box, down to a ten-millionth


def agree(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    """Whether two accounts of the excesses are alike, for the limits that are in play."""
    gaps = np.abs(first - second) - 0.1 * np.abs(first)
    return bool((gaps[np.maximum(first, second) > -tolerance] < tolerance).all())


class Optimiser:
    def __init__(self, family: Family, box: Box, limits: list[Limit]) -> None:
        self.family, self.box, self.limits = family, box, limits
        self.costs = np.array([box.cost(unit) for unit in box.spread])
        self._tangent = lru_cache(maxsize=128)(lambda key: Tangent(family, box, np.array(key)))
        self._charted: dict[bytes, torch.Tensor] = {}

    def tangent(self, unit: np.ndarray) -> Tangent:
        return self._tangent(tuple(unit))

    def excess(self, unit: np.ndarray, optimism: float = 0.0) -> np.ndarray:
        """`(k,)`, by the points as they stand."""
        return excesses(self.limits, self.tangent(unit), optimism)(unit[None])[0, :, 0]

    def step(
        self,
        start: np.ndarray,
        optimism: float = 0.0,
        *,
        stricter: np.ndarray | float = 0.0,
        radius: float = 1.0,
        local: bool = True,
        kept: bool = True,
    ) -> Candidate:
        """The best design by the points as they stand, or the safest if none meets the limits."""
        shifts, count = np.broadcast_to(stricter, len(self.limits)), 1 + (local and kept)

        def near(unit: np.ndarray, rows: np.ndarray) -> Excesses:
            own = excesses([self.limits[j] for j in rows], self.tangent(unit), optimism, local)
            return lambda t: (own(t)[..., :count] + shifts[rows, None]).reshape(len(t), -1)

        def at(unit: np.ndarray, anchor: np.ndarray) -> np.ndarray:
            return near(anchor, np.arange(len(shifts)))(unit[None]).reshape(len(shifts), -1).max(1)

        # Most limits are far away. They join the problem only once a solution breaks them.
        values = at(start, start)
        active = (values > -1) | (values == values.max())
        here, retreats = Candidate.of(self.box, start, values.max()), 0
        while retreats < _MOST_ROUNDS:
            best = solve(self.box, near(here.unit, np.flatnonzero(active)), here.unit, radius)
            exact = at(best.unit, best.unit)
            if (broken := (exact > max(MET, best.excess)) & ~active).any():
                active |= broken
                continue
            foreseen = at(best.unit, here.unit)
            if agree(foreseen, exact, _LINEAR):
                return best
            # The members do not move in a line: try again from the better end, and less far.
            radius, retreats = np.abs(best.unit - here.unit).max() / 2, retreats + 1
            found = Candidate.of(self.box, best.unit, exact.max())
            here = found if found.excess < max(here.excess, _AGREED) else here
        return here

    def look(self, unit: np.ndarray, everywhere: bool = False) -> None:
        """Fresh points, for the limits that another choice of points could bring into play."""
        member = self.tangent(unit).member
        for limit, excess in zip(self.limits, self.excess(unit), strict=True):
            if everywhere or excess > -2 * limit.index - 3:
                limit.look(member)

    def descend(self, unit: np.ndarray, optimism: float) -> Candidate:
        """To a local optimum. The limits' points are left there."""
        radius = 1.0
        for count in range(_MOST_ROUNDS):
            found = self.step(unit, optimism, radius=radius)
            before = self.excess(found.unit, optimism)
            self.look(found.unit)
            after = self.excess(found.unit, optimism)
            if agree(before, after, _AGREED):
                return found
            radius = radius if count < 2 else np.abs(found.unit - unit).max() / 2
            unit = found.unit
        return Candidate(unit, found.cost, max(0.0, after.max() - _AGREED))

    def slack_design(self, unit: np.ndarray, slack: float, gain: float) -> Candidate | None:
        """A design that saves the share `gain`, and leaves every limit a `slack` in its excess.

        An optimum has none next to it. This looks without the limits' slopes, which mislead the
        solver where the box is far wider than the distance that is left.
        """
        if self.excess(unit).max() > -slack:
            return None
        worth = self.box.cost(unit) - gain * self.box.cost_scale(unit)
        for radius in 0.5 ** np.arange(1, _HALVINGS):
            found = solve(self.box, lambda units: -np.ones((len(units), 1)), unit, radius)
            if found.cost > worth:
                break
            if self.excess(found.unit).max() < 0:
                return found
        return None

    def _on_the_spread(self, z: torch.Tensor) -> torch.Tensor:
        keys = [point.tobytes() for point in z.cpu().numpy()]
        if new := [row for row, key in enumerate(keys) if key not in self._charted]:
            u = torch.stack([member.chart(z[new]) for member in self.family.members], 1)
            self._charted |= {keys[row]: own for row, own in zip(new, u, strict=True)}
        self._charted = {key: self._charted[key] for key in keys}
        return torch.stack([self._charted[key] for key in keys], 1)

    def _starts(self, best: Candidate, optimism: float, count: int) -> list[np.ndarray]:
        """In turn the best of the spread, and the safest of those that are cheaper than `best`."""
        kept, members = [limit.kept for limit in self.limits], self.family.members
        levels = np.array([levels_of(self.limits[0].run, member) for member in members])
        moved = levels if self.family.moves_threshold else None
        sets = self._on_the_spread(torch.cat(kept)).split([len(z) for z in kept], 1)
        values = [
            limit.at_kept(limit.margins(u, moved, optimism))
            for limit, u in zip(self.limits, sets, strict=True)
        ]
        excess = torch.stack(values).amax(0).cpu().numpy()
        orders = (
            np.lexsort([self.costs, excess.clip(0)]),
            np.lexsort([excess, self.costs > best.cost]),
        )
        starts = [best.unit]
        for unit in self.box.spread[np.stack(orders, 1).ravel()]:
            if len(starts) <= count and np.abs(np.array(starts) - unit).max(1).min() > 3 * APART:
                starts.append(unit)
        return starts[1:]

    def improve(self, best: Candidate, optimism: float, count: int) -> Candidate:
        """With `count` further starts. The limits' points are left at the winner."""
        seen, last = [best], best
        for start in self._starts(best, optimism, count):
            rough = self.step(start, optimism, local=False)
            if rough < best and not any(other.near(rough.unit) for other in seen):
                self.look(rough.unit)
                seen += [rough, last := self.descend(rough.unit, optimism)]
                best = min(best, last)
        if last is not best:
            self.look(best.unit)
        return best
