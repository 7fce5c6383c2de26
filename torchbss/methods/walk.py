"""The walk through the levels: Table 2 of Bect, Li and Vazquez (2017)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torchbss.criteria.cloud import Cloud, make_cloud
from torchbss.criteria.selection import Criterion, select
from torchbss.integration.sampler import WIDENING
from torchbss.methods.protocol import Request, Run
from torchbss.methods.queries import Purpose, proposing
from torchbss.ops.pairs import INTEGRAL
from torchbss.records import Stage
from torchbss.smc.climb import Climb
from torchbss.smc.likelihood import Weighing
from torchbss.smc.population import Scheme, squared_cov

SHOWN_PARTICLES = 500  # of each level, in the result
_MANY = 1 << 16  # particles, from which only a focused cloud is predicted again after each call
_PROGRESS = 8.0  # the focus is chosen again when the doubt has fallen by this factor
_LEAST_DOUBT = 1e-4  # no level is learnt better than this, whatever the tolerance


@dataclass(frozen=True)
class WalkSettings:
    n_particles: int
    scheme: Scheme
    criterion: Criterion
    tolerance: float  # η: the misclassified share of the mass at which a level is left
    final_tolerance: float  # the same at the last level, in coefficients of variation
    fewest_calls: int  # per level
    most_calls: float


@dataclass(frozen=True)
class _Look:
    """The next level, as a cloud shows it."""

    cloud: Cloud
    level: Weighing
    aimed: Cloud  # with that level at 0, and without the points that no call can teach

    @property
    def doubt(self) -> float:
        """The misclassified share of the level's mass."""
        return self.aimed.weighing.misclassified / self.level.mass


class Walk:
    """A climb that calls the simulator at each level, until that level is known well enough.

    It ends at the event's limit. With `aim`, which moves the limit to a given probability, it ends
    at the probability `last`.
    """

    def __init__(
        self,
        run: Run,
        settings: WalkSettings,
        last: float = 0.0,
        aim: Callable[[Cloud, float], Cloud] | None = None,
    ) -> None:
        self.run, self.settings, self.aim = run, settings, aim
        self.climb = Climb.start(
            settings.n_particles, run.dimension, run.generator, settings.scheme, last
        )
        self.cloud: Cloud | None = None  # the particles, with the latest full predictions
        self.focus: Cloud | None = None
        self.whole: _Look  # the latest look at all of them

    def request(self) -> Request | None:
        """None once the last level is known."""
        run, climb = self.run, self.climb
        if self.cloud is None:
            particles = climb.population
            self.cloud = make_cloud(run.belief(), particles.points, particles.log_weights)
            # Calls that were given stand for the fewest that each level needs.
            self.first, self.spare = len(run.data.z), max(0, len(run.data.z) - run.n_initial)
            run.stages.clear()
        while (request := self._learn_level()) is None:
            belief, prediction, level = self.cloud.belief, self.cloud.prediction, self.whole.level
            run.stages.append(self._stage(level))
            if climb.is_last(level):
                return None
            del self.whole
            prediction = climb.ascend(belief.ladder, prediction, level)
            self.cloud = Cloud(
                belief, climb.population.points, climb.population.log_weights, prediction
            )
            self.first = len(run.data.z)
            self.spare = max(0, self.spare - self.settings.fewest_calls)
        return request

    def _look(self, cloud: Cloud) -> _Look:
        cloud = cloud.under(self.run.belief())
        cloud = cloud if self.aim is None else self.aim(cloud, self.climb.next_mass)
        level = self.climb.next_level(cloud.prediction, cloud.log_weights)
        prediction = cloud.prediction.shifted(-level.level)
        return _Look(cloud, level, replace(cloud.teachable(), prediction=prediction))

    def _known(self, look: _Look) -> bool:
        settings, calls = self.settings, len(self.run.data.z) - self.first
        calls += min(self.spare, settings.fewest_calls)
        if calls >= settings.most_calls:
            return True
        final = look.level.level == 0 and self.aim is None
        tolerance = settings.final_tolerance * self.cov if final else settings.tolerance
        return look.doubt <= max(tolerance, _LEAST_DOUBT) and calls >= settings.fewest_calls

    def _learn_level(self) -> Request | None:
        """A level is left only on a look at all the particles."""
        assert self.cloud is not None
        look, criterion = self._look(self.focus) if self.focus else None, self.settings.criterion
        if look and (
            self._known(look)
            or (look.level.level == 0 and look.doubt < self.whole.doubt / _PROGRESS)
        ):
            look = None
        self.focus = look.cloud if look else None
        if look is None:
            look = self.whole = self._look(self.cloud)
            self.cloud, self.cov = look.cloud, squared_cov(self.climb.population, look.level) ** 0.5
            if self._known(look):
                return None
            if len(look.cloud.points) >= _MANY and criterion.rule in INTEGRAL and criterion.size:
                self.focus = look.cloud.focused(look.aimed.uncertainty().sum(1))
        choose = partial(select, look.aimed, criterion, generator=self.run.generator)
        request = Request(f"level {len(self.run.stages) + 1}", proposing(choose, Purpose.CRITERION))
        shown = self.focus or look.cloud
        highest = max(look.level.mass, shown.widened(WIDENING).probability())
        interval = 0.0, min(1.0, highest * math.exp(2 * self.cov))
        return replace(request, probability=shown.probability(), interval=interval)

    def _stage(self, level: Weighing) -> Stage:
        run, particles, parts = self.run, self.climb.population, self.whole.cloud.belief.components
        threshold = run.event.threshold if level.level == 0 else math.nan
        if level.level and len(parts) == 1 and not parts[0].columns and (warp := parts[0].warp):
            threshold = run.event.oriented(
                float(warp.inverse(np.array(level.level + parts[0].level)))
            )
        shown = particles.points[:: -(-len(particles.points) // SHOWN_PARTICLES)]
        share, calls = level.mass / particles.mass, len(run.data.z) - self.first
        return Stage(
            threshold, level.mass, share, self.cov, calls, run.problem.space.to_user(shown)
        )
