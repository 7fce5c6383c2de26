"""The weighted points on which a goal is refined. The particles place them."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from torchbss.criteria.cloud import Cloud
from torchbss.criteria.selection import draw
from torchbss.integration.fresh import FreshCalls
from torchbss.integration.interval import at_boundary
from torchbss.integration.sampler import POOL_SIZE, WIDENING, Sampler
from torchbss.methods.protocol import Run
from torchbss.methods.queries import SAME_CALL, Purpose
from torchbss.smc.population import Population
from torchbss.surrogate.belief import Belief

# A pool is drawn again after so many calls, or this share of all; or when its effective size has
# fallen, or its mass has changed, by these factors. Sooner costs time, and later wastes calls.
_RENEWAL = 6, 0.1
_THINNER, _MOVED = 3.0, 5.0
_CLIMB = 1.4  # the calls grow by this factor between climbs; more finds new modes later
_ON_IT = 0.7  # the share of an earlier run's draws that must lie at this limit state


def _health(cloud: Cloud) -> tuple[float, float]:
    wide = cloud.widened(WIDENING).weighing
    return wide.effective_size, wide.mass


class Pool:
    """`aim` may move the threshold on each new cloud; `quantile` does so."""

    def __init__(
        self, run: Run, size: int = POOL_SIZE, aim: Callable[[Cloud], Cloud] | None = None
    ) -> None:
        self.run, self.size, self.moves = run, max(size, POOL_SIZE), aim is not None
        self.aim = aim or (lambda cloud: cloud)
        self.particles: Population | None = None  # the walk's, until they have placed a pool
        self.cloud: Cloud | None = None
        self.fresh_calls, self.seen, self.climbed_at = FreshCalls(), 0, 0
        self.asked: list[np.ndarray] = []  # the points that were drawn at random on it

    def _chosen_since(self, row: int) -> bool:
        chosen = self.run.data.made_to(Purpose.CRITERION, Purpose.DRAW, Purpose.CONFIRM)
        return bool(chosen[row:].any())

    @property
    def used(self) -> bool:
        """Whether calls were chosen on it."""
        return self._chosen_since(self.drawn_at)

    @property
    def just_climbed(self) -> bool:
        """Whether the particles have climbed all the way to this belief, and so lost no mode."""
        return self.climbed_at == len(self.run.data.z)

    def renewed(self, climb: bool = False) -> Cloud:
        """The walk's particles place the first pool, and each pool the next. But particles cannot
        cross to a mode that new calls have shown, so now and then they climb from the input law.
        """
        belief, n = (
            self.run.belief() if self.cloud is None else self.cloud.belief,
            len(self.run.data.z),
        )
        start, self.particles = self.particles, None
        if start is not None:
            self.climbed_at = n - 1
        elif climb := climb or self.cloud is None or n >= _CLIMB * self.climbed_at:
            self.climbed_at = n
        generator = self.run.generator
        self.sampler = Sampler(
            belief, self.size, generator, self.cloud, start=start, follow=not climb
        )
        cloud = self.sampler.draw(belief)
        self.placed_at = self.drawn_at = n
        self.health = _health(cloud)
        self.cloud = self.aim(cloud)
        if self.run.past:
            self._replay(self.cloud)
        return self.cloud

    def redrawn(self) -> Cloud:
        """Other points from the same places."""
        assert self.cloud is not None
        self.cloud, self.drawn_at = (
            self.aim(self.sampler.draw(self.cloud.belief)),
            len(self.run.data.z),
        )
        return self.cloud

    def _replay(self, cloud: Cloud) -> None:
        """Take in the fresh calls of an earlier run, unless they lie on another limit state."""
        run, data, (past, self.run.past) = self.run, self.run.data, (self.run.past, [])
        drawn = data.made_to(Purpose.DRAW) & run.usable()
        drawn[: past[0][0]] = drawn[data.earlier :] = False
        rows = run.rows_of(cloud.belief)
        near = at_boundary(cloud, run.generator).cpu().numpy()[drawn[rows]]
        if not len(near) or near.mean() < _ON_IT:
            return
        if self.moves and not all(own.has_values for _, own in past):
            return
        beliefs = [own.at(run.event.limit) if self.moves else own for _, own in past]
        stops, before = [stop for stop, _ in past], cloud.under(beliefs[0])
        ends = zip(stops, [*stops[1:], data.earlier], [*beliefs[1:], cloud.belief], strict=True)
        for start, end, belief in ends:
            own = start + np.flatnonzero(drawn[start:end])
            before = self._taken_in(before, own.tolist(), belief)

    def draw(self, count: int, pending: Tensor) -> Tensor:
        """Fresh calls."""
        assert self.cloud is not None
        points = draw(self.cloud.widened(1.0), count, pending, self.run.generator)
        self.asked += list(points.cpu().numpy())
        return points

    def _taken_in(self, before: Cloud, rows: list[int], belief: Belief) -> Cloud:
        """Under a newer `belief`, once the old one has been compared with these fresh calls."""
        run, after = self.run, before.under(belief)
        for row in rows:
            values = run.limits.read(run.data.y[row])
            failed = bool(run.margins()[row] > 0)
            self.fresh_calls.add(before, run.tensor(run.data.z[row]), values, failed)
        self.fresh_calls.carry(before, after, drawn=bool(rows))
        return after

    def _answered(self) -> list[int]:
        """The new rows that answer its own draws. Another goal's lie on another limit state."""
        data = self.run.data
        new = self.seen + np.flatnonzero(
            (data.made_to(Purpose.DRAW) & self.run.usable())[self.seen :]
        )
        self.seen = len(data.z)
        if not (len(new) and self.asked):
            return []
        return new[cdist(data.z[new], self.asked, "chebyshev").min(1) < SAME_CALL].tolist()

    def current(self) -> Cloud:
        """Under the newest belief, and drawn again if that has moved away from it."""
        if self.cloud is None:
            return self.renewed()
        reshaped, n = self.cloud.belief.cuts != self.run.belief().cuts, len(self.run.data.z)
        self.cloud = self.aim(self._taken_in(self.cloud, self._answered(), self.run.belief()))
        size, mass = (
            now / first for now, first in zip(_health(self.cloud), self.health, strict=True)
        )
        aged = (
            self._chosen_since(self.placed_at)
            and not self.run.fitter.options.late
            and n - self.placed_at >= max(_RENEWAL[0], _RENEWAL[1] * n)
        )
        if (lost := not 1 / _MOVED < mass < _MOVED) or reshaped or aged or size < 1 / _THINNER:
            return self.renewed(climb=lost)
        return self.cloud
