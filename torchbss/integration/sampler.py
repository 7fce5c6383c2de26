"""Integrating a frozen belief, by importance sampling. It costs no simulator call."""

import copy
import math
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbss.criteria.cloud import Cloud, make_cloud
from torchbss.integration.columns import Modes, column_modes
from torchbss.integration.sampling_error import particle_error
from torchbss.integration.subspace import MOST_DIRECTIONS, Subspace
from torchbss.smc import climb, population
from torchbss.smc.mixture import Mixture, ShiftedSobol, fit_mixture
from torchbss.smc.population import Population
from torchbss.smc.resampling import systematic
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Belief

WIDENING = 2.0  # pools cover the belief with its deviations multiplied by this
POOL_SIZE = 8192
N_SAMPLES = 4000  # draws given failure, on a Result

_PILOT_SIZE = 1500  # particles of the SMC run that finds where the mass lies
_COMMON = 0.15  # above this probability, the input law itself is the best proposal
_GOOD, _USABLE = 0.12, 0.01  # effective sizes, as shares of the pool
_NARROW = 4.0  # the belief itself may have an effective size this many times smaller
_WELL_MET, _MINOR = 0.05, 1e-3  # a cut set's share of the pilot, and of the probability
_STEEP = population.Scheme(0.02)  # for one cut set, which seldom has a second mode to lose
_MOST_ANCHORS = 12
_MODE_SHARES = 0.2, 0.9, 0.55, 0.2  # of the proposal, at design points: one for each trial
_FEWEST_REPLICATES, _MOST_POINTS = 8, 2**23
_PARTICLE_COST = 20  # a particle takes as long as this many draws from a mixture
_COORDINATES = 2**25  # of one cloud with many inputs: 270 MB


@dataclass(frozen=True)
class Integral:
    probability: float
    error: float  # the standard error of the sampling
    failures: Tensor  # (N_SAMPLES, d)


def _followed(start: Population | None, belief: Belief, generator: torch.Generator) -> Population:
    if start is not None:
        followed = climb.Climb(start, generator, size=_PILOT_SIZE)
        followed.finish(belief.ladder)
        if followed.population.squared_cov - start.squared_cov < 1 / (_WELL_MET * _PILOT_SIZE):
            return followed.population
    return climb.sample(belief.ladder, _PILOT_SIZE, belief.dimension, generator)


def _resampled(cloud: Cloud, size: int, generator: torch.Generator) -> Tensor:
    return cloud.points.index_select(0, systematic(cloud.masses(), size, generator))


def _with_every_cut(
    belief: Belief, pilot: Population, generator: torch.Generator, old: Cloud | None
) -> Tensor:
    """The pilot's points, and more for each cut set from which the levels led them away. An `old`
    cloud gives those, if it covers the cut set.
    """
    if len(belief.cuts) == 1:
        return pilot.points
    points, floor, size = [pilot.points], _MINOR * pilot.mass, _PILOT_SIZE // 5
    near, cuts = (belief(pilot.points).h > -1).cpu(), sorted(map(sorted, belief.cuts))
    for cut in (cut for cut in cuts if near[:, cut].all(1).double().mean() < _WELL_MET):
        alone = belief.of_cut(cut)
        if old and (own := old.under(alone)).weighing.effective_size > _WELL_MET * _PILOT_SIZE:
            points += [_resampled(own, size, generator)] if own.weighing.mass >= floor else []
        else:
            run = climb.sample(alone.ladder, 2 * size, belief.dimension, generator, floor, _STEEP)
            points += [run.points[::2]] if run.mass >= floor else []
    return torch.cat(points)


def _anchors(belief: Belief) -> Tensor:
    """The calls nearest the origin that may fail: levels can lead the pilot away from them."""
    likely = belief(belief.called).log_likelihood() > math.log(_WELL_MET)
    points = belief.called[likely if belief.aside is None else likely & ~belief.aside]
    points = points[points.norm(dim=1).argsort()]
    crowded = (torch.cdist(points, points) < tuning.NEAR).tril(-1).any(1)
    return points[~crowded][:_MOST_ANCHORS]


class Sampler:
    """Draws independent clouds that cover a belief's failure region and its uncertain fringe."""

    def __init__(
        self,
        belief: Belief,
        size: int,
        generator: torch.Generator,
        previous: Cloud | None = None,
        widening: float = WIDENING,
        start: Population | None = None,
        follow: bool = False,
    ) -> None:
        """Particles place it: those at `start` or, with `follow`, those of the `previous` cloud, if
        enough of them still have weight; and otherwise new ones, which climb from the input law.
        """
        self.wide, self.size, self.generator = belief.widened(widening), size, generator
        self.widening, self.backend = widening, belief.backend
        self.mixture: Mixture | None = None
        self.subspace: Subspace | None = None
        self.unused: Cloud | None = None  # the trial of the mixture, which serves as its first draw
        self.by_particles, d, parts = False, belief.dimension, 1
        old = previous and previous.head(POOL_SIZE).under(self.wide)
        if old and follow and start is None:
            start = population.of(
                old.points, old.log_weights, old.weighing.mass, population.Scheme()
            )
        pilot, points = _followed(start, self.wide, generator), None
        if pilot.mass < _COMMON:
            points = _with_every_cut(self.wide, pilot, generator, old if follow else None)
        modes = None if points is None else column_modes(self.wide)
        if d > MOST_DIRECTIONS:
            self.size = size = min(size, 2 ** int(math.log2(_COORDINATES / d)))
            placed = pilot.points if points is None else points
            self.subspace = Subspace.of(self.wide, placed, modes.points if modes else None)
            d, parts = self.subspace.basis.shape[1], 4  # smaller replicates, as points are dear
        self.sobol = ShiftedSobol(min(size // parts, 2 * POOL_SIZE), d, generator)
        if points is not None:
            self._adapt(belief, self._fitted(points), old, modes)

    def using(self, generator: torch.Generator) -> "Sampler":
        other = copy.copy(self)
        other.generator, other.unused = generator, None
        return other

    def _fitted(self, points: Tensor) -> Tensor:
        """As the mixture sees them. It is fitted on the host: so few would leave a GPU idle."""
        return (points if self.subspace is None else self.subspace.project(points)).cpu()

    def _cloud(self, belief: Belief, mixture: Mixture | None, copies: int = 1) -> Cloud:
        points = self.sobol.draw(self.generator, copies)
        log_weights = points.new_full((len(points),), -math.log(len(points)))
        if mixture is not None:
            points, log_weights = mixture.draw(points, self.backend)
        if self.subspace is not None:
            points, log_weights = self.subspace.lift(points, log_weights, self.generator)
        return make_cloud(belief, points, log_weights)

    def _resample(self, cloud: Cloud) -> Tensor:
        return self._fitted(_resampled(cloud, _PILOT_SIZE, self.generator))

    def _adapt(self, belief: Belief, pilot: Tensor, old: Cloud | None, modes: Modes | None) -> None:
        """Fit the mixture, and refit it to its own weighted draws while they are uneven.

        Most of the widened belief's mass may lie where the `belief` has none, so both are covered.
        """
        points, anchors, quality = pilot, self._fitted(_anchors(self.wide)), -1.0
        if old and old.weighing.effective_size > _USABLE * len(old.points):
            points = torch.cat([pilot, self._resample(old)[::2]])
        for at_modes in _MODE_SHARES:
            mixture = fit_mixture(points, anchors)
            if modes is not None:
                mixture = mixture.with_modes(self._fitted(modes.points), modes.weights, at_modes)
            trial = self._cloud(self.wide, mixture)
            own = trial.under(belief)
            wide, narrow = (c.weighing.effective_size / len(c.points) for c in (trial, own))
            if (share := min(wide, max(_NARROW * narrow, _USABLE))) > quality:
                self.mixture, quality, self.unused = mixture, share, own
            if share > _GOOD:
                break
            points = torch.cat([pilot[::3], self._resample(trial)[::2], self._resample(own)[::2]])
        self.by_particles = quality < _USABLE
        self.by_particles |= modes is not None and not modes.complete

    def draw(self, belief: Belief, size: int | None = None) -> Cloud:
        size = size or self.size
        if self.by_particles:  # no mixture fits, as can happen with many inputs
            run = climb.sample(self.wide.ladder, size, belief.dimension, self.generator)
            return make_cloud(belief, run.points, run.log_weights)
        trial, self.unused = self.unused, None
        if trial is not None and len(trial.points) == size:
            return trial.under(belief)
        return self._cloud(belief, self.mixture, -(-size // len(self.sobol.uniform)))

    def integrate(
        self,
        belief: Belief,
        tolerance: float,
        patience: int = _MOST_POINTS,
        sufficient: float = math.inf,
        deadline: float = math.inf,
    ) -> Integral:
        """Average independent clouds until the relative standard error is below `tolerance`.

        After `patience` points a `sufficient` error will do, and past the `deadline`, on the
        monotonic clock, any.
        """
        size, cost = len(self.sobol.uniform), _PARTICLE_COST if self.by_particles else 1
        estimates, failures = [], []
        while True:
            cloud = self.draw(belief, size)
            estimates.append(cloud.weighing.mass)
            count = len(estimates)
            if count <= _FEWEST_REPLICATES:
                failures.append(_resampled(cloud, N_SAMPLES // _FEWEST_REPLICATES, self.generator))
            if count < _FEWEST_REPLICATES or count * size < self.size:
                continue
            mean = float(np.mean(estimates))
            squared_cov = float(np.var(np.divide(estimates, mean), ddof=1)) / count
            error = particle_error(mean, squared_cov, count - 1)
            spent = cost * count * size
            wanted = tolerance if spent < patience else max(tolerance, sufficient)
            if error <= wanted * mean or spent >= _MOST_POINTS or time.monotonic() > deadline:
                order = torch.randperm(N_SAMPLES, generator=self.generator, device=belief.device)
                return Integral(min(mean, 1.0), error, torch.cat(failures)[order])
