"""The main job: a lean Bayesian subset simulation, then refinement to a tolerance."""

from functools import partial

from torchbss.criteria.selection import SUR
from torchbss.methods import stalling
from torchbss.methods.adaptive.follow_up import PHASE, following_up
from torchbss.methods.adaptive.pool import Pool
from torchbss.methods.adaptive.refinement import Refinement
from torchbss.methods.early_stop import unfinished
from torchbss.methods.first_design import first_design, lean_design, lean_size
from torchbss.methods.protocol import Run, Steps
from torchbss.methods.verification import verified
from torchbss.methods.walk import Walk, walk
from torchbss.smc.population import Scheme

# The levels only have to lead the calls to the failure region, so each gets few, and may get none.
LEVEL_TOLERANCE = 0.5
MOST_CALLS_PER_LEVEL = 3


@verified
def estimate_steps(run: Run, rtol: float, n_particles: int) -> Steps[None]:
    n_initial = lean_size(run.dimension)
    yield from first_design(run, lean_design(run, n_initial))
    stopped = partial(unfinished, run, f"The run was still {PHASE}.")
    yield from following_up(run, _walk_and_refine(run, rtol, n_particles, n_initial), stopped)


def _walk_and_refine(run: Run, rtol: float, n_particles: int, n_initial: int) -> Steps[None]:
    yield from stalling.search_blindly(run, n_initial)
    settings = Walk(
        n_particles,
        n_initial,
        Scheme(),
        SUR,
        LEVEL_TOLERANCE,
        final_tolerance=float("inf"),
        fewest_calls=0,
        most_calls=MOST_CALLS_PER_LEVEL,
    )
    yield from walk(run, settings, partial(unfinished, run, "The last level was not reached."))
    refinement = Refinement(Pool(run, n_particles), rtol, n_initial)
    while True:
        yield from stalling.search_blindly(run, n_initial)
        yield refinement.request()
