"""Which limits get a model of their own, which share one, and which need none for now.

A model of its own can find an output's pieces, and costs a fit after each call. So only the few
limits that hold most of the probability get one. Outputs that are nearly the same get one between
them, of their envelope. The others that might matter share kernels, and the rest wait until a call
brings them nearer.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import torch

from torchbss.surrogate import tuning
from torchbss.surrogate.component import Component, Envelope
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.outputs.design_points import design_points
from torchbss.surrogate.outputs.shared import SharedFit
from torchbss.surrogate.outputs.survey import Ranking, ranked, relative_errors, surveyed
from torchbss.surrogate.outputs.table import Table, with_copies


def _none() -> np.ndarray:
    return np.zeros(0, int)


@dataclass(frozen=True)
class Plan:
    """For the limits that can fail the system alone."""

    own: list[Envelope] = field(default_factory=list)
    shared: np.ndarray = field(default_factory=_none)  # the likeliest first

    @property
    def modelled(self) -> np.ndarray:
        return np.concatenate([self.shared, *(own.numbers for own in self.own)])


def _each(numbers: np.ndarray) -> list[Envelope]:
    return [Envelope(own) for own in numbers.reshape(-1, 1)]


class Grouping:
    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.options, self.dimension = options, dimension
        self.plan, self.fits = Plan(), list[SharedFit]()
        self.kernel_of = _none()  # for each limit, its place among the fits
        self.order = _none()  # all limits, the likeliest first
        self.schedule = tuning.Schedule(tuning.CHOICE, tuning.CHOICE**3)
        self.gaps = np.zeros(0)  # from each limit to its highest call, when the plan was made
        self.ranking: Ranking | None = None
        self.last: tuple[Table, np.ndarray] | None = None

    def update(
        self, table: Table, alone: np.ndarray, originals: np.ndarray
    ) -> tuple[list[Envelope], list[Component]]:
        """For the columns `alone`: those to be modelled one by one, and the shared models."""
        changed = self.last is None or not np.array_equal(self.last[1], alone)
        self.last, count = (table, alone), len(table.levels)
        if len(self.order) != count:
            self.kernel_of, self.order = np.zeros(count, int), np.arange(count)
        modelled = self.plan.modelled
        outgrown = np.setdiff1d(modelled[~table.finite[modelled]], self._single())
        quick, due = not self.fits, changed or len(outgrown) or self.schedule.due(len(table.z))
        if quick or due or self._woken(table, alone):
            self._renew(table, alone)
        parts = []
        for index, fit in enumerate(self.fits):
            if len(own := self.plan.shared[self.kernel_of[self.plan.shared] == index]):
                fit.fit(table, own)
                parts.append(fit.component(table, with_copies(own, originals)))
        return self.plan.own, parts

    def _under_kernels(self, table: Table, numbers: np.ndarray) -> list[Component]:
        """As the kernels stand."""
        kernels = [fit.kernel.at(table) for fit in self.fits if fit.kernel]
        places = np.where(self.kernel_of[numbers] < len(kernels), self.kernel_of[numbers], 0)
        return [kernels[k].of(table, numbers[places == k]) for k in np.unique(places)]

    def _woken(self, table: Table, alone: np.ndarray) -> bool:
        """Whether a call has brought a limit without a model much nearer, so that it might fail."""
        assert self.ranking is not None
        waiting, gaps = np.setdiff1d(alone, self.plan.modelled), table.levels - table.highest
        nearer = gaps < np.where(self.gaps > 0, tuning.NEARER, 1 / tuning.NEARER) * self.gaps
        if not table.finite[waiting].all():
            return True
        own = waiting[(nearer & table.varied)[waiting]]
        self.gaps[own], called = gaps[own], torch.from_numpy(table.z)
        parts = self._under_kernels(table, own)
        feared = (design_points(part.shared, called, tuning.SURE)[1].min() for part in parts)
        return any(distance <= self.ranking.radius for distance in feared)

    def excused(self, table: Table) -> np.ndarray:
        """`(n,)`: the calls that pass only limits which are too far to matter, as a shared model
        expects of them. Among many limits, a probe far out nearly always passes some.
        """
        passed = table.values > table.levels
        if self.ranking is None:
            return np.zeros(len(passed), bool)
        far = passed.any(0) & table.varied & (self.ranking.distances > self.ranking.radius)
        far[Plan(self.plan.own).modelled] = False
        outside, unexplained = np.linalg.norm(table.z, axis=1) > self.ranking.radius, passed.copy()
        for part in self._under_kernels(table, np.flatnonzero(far)):
            mean, sd = part.solution.leave_one_out()
            expected = (part.solution.y - mean < tuning.SURE * sd) & outside
            unexplained[:, part.numbers] &= ~expected.T
        return np.logical_and(passed.any(1), ~unexplained.any(1))

    def look_again(self) -> bool:
        """Before a run ends: whether a limit that has no model turns out to need one."""
        if self.last is None or not self.fits or self.schedule.done_at == len(self.last[0].z):
            return False
        before = self.plan
        self._renew(*self.last)
        if not (more := len(np.setdiff1d(self.plan.modelled, before.modelled)) > 0):
            self.plan = before
        return more

    def survey(self, table: Table, numbers: np.ndarray) -> Callable[[], tuple[Component, ...]]:
        """Shared models of these columns, for when the run is over. They leave the run as it is."""
        kernels = [fit.kernel for fit in self.fits if fit.kernel]
        return cache(partial(surveyed, kernels, table, numbers, self.options))

    def _single(self) -> list[int]:
        return [own.first for own in self.plan.own if len(own.numbers) == 1]

    def _renew(self, table: Table, alone: np.ndarray) -> None:
        near, before = self.order[np.isin(self.order, alone[table.near()[alone]])], self.plan
        plan = self._planned(table, near[table.varied[near]])
        self.plan = Plan([*plan.own, *_each(near[~table.varied[near]])], plan.shared)
        spread = bool(self.ranking and self.ranking.shares(plan.shared).sum() > tuning.MINOR)
        firsts = ({own.first for own in each.own} for each in (before, self.plan))
        self.schedule.done(len(table.z), set.__ne__(*firsts) or spread)
        self.gaps = table.levels - table.highest

    def _planned(self, table: Table, near: np.ndarray) -> Plan:
        options, few = self.options, len(near) <= tuning.MOST_OWN
        if options.apart or len(near) < 2:
            return Plan(_each(near))
        # The largest of several noisy values is higher than the largest of the true ones.
        chains = table.chains(near[: tuning.MOST_CHAINED]) if options.noise is None else []
        chains = [chain for chain in chains if len(chain) > 1]
        # Shared columns err alike, which a simulator's own random numbers need not do.
        no_columns = options.stochastic or options.moving
        if few and (no_columns or not chains):
            return Plan(_each(near))
        if no_columns:
            rest = np.setdiff1d(near, np.concatenate([_none(), *chains]))
            groups = [*chains, *rest.reshape(-1, 1)]
            if options.noise is None and len(groups) > tuning.MOST_OWN:
                groups = [near]
            return Plan([self._envelope(table, group) for group in groups])
        ranking = self._ranked(table, near)
        active = near if few else ranking.active
        merged = self._merged(table, ranking, near, chains)
        rest = active[~np.isin(active, Plan(merged).modelled)]
        own = rest if few else self._leading(ranking, rest, tuning.MOST_OWN - len(merged))
        self._reassign(table, near, shared := rest[~np.isin(rest, own)])
        return Plan([*merged, *_each(own)], shared)

    def _envelope(self, table: Table, numbers: np.ndarray) -> Envelope:
        """It keeps the units of a standing model, so that this can go on."""
        standing = np.isin(numbers, [own.first for own in self.plan.own])
        return table.envelope(numbers[np.argsort(~standing, kind="stable")])

    def _ranked(self, table: Table, near: np.ndarray) -> Ranking:
        self.fits = self.fits or [SharedFit(self.options, self.dimension)]
        parts = []
        for index, fit in enumerate(self.fits):
            if len(own := near[self.kernel_of[near] == index]):
                # A kernel is fitted to the columns that rely on it.
                first = np.argsort(np.isin(own, self._single()), kind="stable")
                parts.append(fit.fit(table, own[first], choose=True).of(table, own))
        self.ranking = ranking = ranked(parts, table, self.options.depth)
        self.order = np.append(ranking.active, self.order[~np.isin(self.order, ranking.active)])
        return ranking

    def _merged(
        self, table: Table, ranking: Ranking, near: np.ndarray, chains: list[np.ndarray]
    ) -> list[Envelope]:
        """The envelopes that the calls show to be as easy to learn as their columns."""

        def accepted(numbers: np.ndarray, alike: bool) -> list[Envelope]:
            if not len(active := ranking.active[np.isin(ranking.active, numbers)]):
                return []
            kernel = self.fits[self.kernel_of[active[0]]].kernel
            envelope, standing = self._envelope(table, numbers), self.plan.own
            stands = any(own.first == envelope.first and len(own.numbers) > 1 for own in standing)
            allowed = tuning.ENVELOPE[not alike] * (tuning.STANDING if stands and alike else 1)
            assert kernel is not None
            return [envelope] * ranking.foreseen(kernel, table, envelope, allowed)

        chains = sorted(chains, key=lambda chain: ranking.distances[chain].min())
        merged = [own for chain in chains[: tuning.MOST_OWN // 2] for own in accepted(chain, True)]
        left = np.setdiff1d(ranking.active, Plan(merged).modelled)
        tried = len(left) > tuning.MOST_OWN and self.options.noise is None
        return (tried and accepted(near, False)) or merged

    def _leading(self, ranking: Ranking, numbers: np.ndarray, room: int) -> np.ndarray:
        """Those that get a model of their own. One that has it keeps it more easily."""
        shares, (least, spread, large) = ranking.shares(numbers), tuning.OWN_SHARES
        shares = shares * np.where(np.isin(numbers, self._single()), tuning.STANDING, 1)
        order = np.argsort(-shares, kind="stable")[:room]
        diffuse = np.delete(ranking.shares(numbers), order).sum() > spread
        return numbers[order[shares[order] >= (large if diffuse else least)]]

    def _reassign(self, table: Table, near: np.ndarray, shared: np.ndarray) -> None:
        """Each column goes to the kernel that predicts it best. Those that all kernels predict
        far worse than the other columns get a new one.
        """
        if not len(shared):
            return
        fitted = [index for index, fit in enumerate(self.fits) if fit.kernel]
        kernels = [fit.kernel.at(table) for fit in self.fits if fit.kernel]
        errors = np.zeros((len(kernels), len(self.order)))
        errors[:, near] = relative_errors(kernels, table, near)
        self.kernel_of[near] = np.array(fitted)[errors[:, near].argmin(0)]
        for index in fitted:
            own, best = shared[self.kernel_of[shared] == index], errors.min(0)
            if len(own) and len(self.fits) < tuning.MOST_KERNELS:
                limit = tuning.ROUGHER * np.quantile(best[own], 0.25)
                if (best[own] > limit).any():
                    self.kernel_of[(self.kernel_of == index) & (best > limit)] = len(self.fits)
                    self.fits.append(SharedFit(self.options, self.dimension))
