"""The walk through the levels: Table 2 of Bect, Li and Vazquez (2017)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torchbss.criteria.cloud import Cloud, make_cloud
from torchbss.criteria.selection import Criterion, select
from torchbss.methods import stalling
from torchbss.methods.protocol import Outcome, Request, Run, Steps
from torchbss.records import Stage
from torchbss.smc import levels, population
from torchbss.smc.population import Population, Scheme
from torchbss.surrogate.belief import Belief

SHOWN_PARTICLES = 500


@dataclass(frozen=True)
class Walk:
    n_particles: int
    n_initial: int
    scheme: Scheme
    criterion: Criterion
    tolerance: float  # η: the misclassified share of the mass at which a level is left
    final_tolerance: float  # the same at the last level, in coefficients of variation
    fewest_calls: int  # per level
    most_calls: float


def _threshold(run: Run, belief: Belief, level: float) -> float:
    warp = belief.components[0].warp
    if level == 0:
        return run.learner.event.threshold
    if warp is None or len(belief.components) > 1:
        return math.nan
    return run.learner.event.sign * float(warp.inverse(np.array(level)))


def walk(
    run: Run, settings: Walk, conclude: Callable[[], Outcome]
) -> Steps[tuple[Population, Cloud]]:
    """Returns the last population, and its particles with the last belief's predictions."""
    scheme, generator = settings.scheme, run.generator
    particles = population.start(settings.n_particles, run.dimension, scheme, generator, run.device)
    spare = max(0, len(run.data.z) - settings.n_initial)  # earlier calls stand for the fewest
    while True:
        # Estimation: call the simulator until this level's set is known well enough.
        first, credit = len(run.data.z), min(spare, settings.fewest_calls)
        fewest, most = settings.fewest_calls - credit, settings.most_calls - credit
        spare -= credit
        while True:
            cloud = make_cloud(run.belief(), particles.points, particles.log_weights)
            level = levels.next_level(particles, cloud.prediction, scheme.level_probability)
            _, log_mass, squared_cov = population.reweight(
                particles, cloud.prediction.log_likelihood(level)
            )
            mass, cov = log_mass.exp().item(), squared_cov.sqrt().item()
            calls = len(run.data.z) - first
            tolerance = settings.tolerance if level < 0 else settings.final_tolerance * cov
            teachable = cloud.teachable()
            known = teachable.misclassified(level).sum().item() <= max(tolerance, 1e-4) * mass
            stalled = stalling.stalled(run, settings.n_initial)
            if stalled or calls >= most or (known and calls >= fewest):
                break
            aimed = replace(teachable, prediction=cloud.prediction.shifted(-level))
            yield Request(
                f"level {len(run.stages) + 1}",
                partial(select, aimed, settings.criterion, generator=generator),
                conclude,
                cloud.probability(),
                (0.0, min(1.0, max(mass, cloud.widened(2.0).probability()) * math.exp(2 * cov))),
            )
        shown = particles.points[:: -(-settings.n_particles // SHOWN_PARTICLES)]
        conditional = mass / particles.log_mass.exp().item()
        threshold = _threshold(run, cloud.belief, level)
        run.stages.append(
            Stage(threshold, mass, conditional, cov, calls, run.problem.space.to_user(shown))
        )
        if level == 0 or stalled or levels.exhausted(mass, len(run.stages), scheme):
            return particles, cloud
        # Sampling: reweight, resample and move towards the level just learnt.
        particles = levels.climb(
            particles, cloud.belief, cloud.prediction, level, scheme, generator
        )
