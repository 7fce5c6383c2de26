"""The classical methods, which need no surrogate: for cheap functions, and as baselines."""

from functools import partial
from typing import Any

import numpy as np

from torchbss import arguments
from torchbss.api.recording import recording
from torchbss.methods.classical import design_point, importance, subset
from torchbss.methods.classical.monte_carlo import monte_carlo as plain_sampling
from torchbss.problem.problem import Problem, check_problem
from torchbss.result import Result
from torchbss.running.data import read_normal
from torchbss.running.direct import DirectDriver
from torchbss.running.setup import Device


@recording
def monte_carlo(
    problem: Problem,
    *,
    n_samples: int = 100_000,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> Result:
    """Plain Monte Carlo with `n_samples` calls, and the exact binomial interval."""
    method = partial(plain_sampling, n_samples=arguments.count("n_samples", n_samples))
    return DirectDriver(check_problem(problem), seed, device, progress).run("monte_carlo", method)


@recording
def subset_simulation(
    problem: Problem,
    *,
    n_particles: int = 10_000,
    level_probability: float = 0.1,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> Result:
    """Subset simulation, at about `n_particles` calls a level.

    Each level keeps the share `level_probability` of the particles, at most one half. The interval
    allows for the correlation within and between levels, and outputs may have ties.
    """
    size = arguments.particles("n_particles", n_particles, check_problem(problem).space.dimension)
    if not 1 / size <= arguments.fraction("level_probability", level_probability) <= 0.5:
        raise ValueError(
            f"level_probability must lie between 1 / n_particles and 0.5, not {level_probability!r}"
        )
    method = partial(subset.subset_simulation, size=size, level_probability=level_probability)
    return DirectDriver(problem, seed, device, progress).run("subset_simulation", method)


def _search(step: float, max_iterations: int) -> dict[str, Any]:
    return {
        "step": arguments.positive("step", step),
        "max_iterations": arguments.count("max_iterations", max_iterations),
    }


def _start(problem: Problem, start: Any) -> np.ndarray:
    space = check_problem(problem).space
    if space.stepped:
        raise ValueError(
            f"FORM and SORM need slopes, but the law of {space.names[space.stepped[0]]!r} is "
            "discrete, or has an atom: use estimate or subset_simulation"
        )
    return np.zeros(space.dimension) if start is None else read_normal(start, problem, "start")[0]


@recording
def form(
    problem: Problem,
    *,
    start: Any = None,
    step: float = 1e-4,
    max_iterations: int = 100,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> Result:
    """The first-order reliability method. Its result has `design_point` and `importance_factors`.

    It has no error bar, so the interval is (0, 1). The search begins at `start`, a point in the
    user's units, by default the medians. `step` is that of the finite differences, in standard
    deviations; it grows by itself where the output is rounded. A search that has not settled
    after `max_iterations` gives `converged=False`.
    """
    method = partial(
        design_point.form, start=_start(problem, start), **_search(step, max_iterations)
    )
    return DirectDriver(problem, seed, device, progress).run("form", method)


@recording
def sorm(
    problem: Problem,
    *,
    formula: str = "breitung",
    start: Any = None,
    step: float = 1e-4,
    max_iterations: int = 100,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> Result:
    """The second-order reliability method: `form`, corrected for curvature at about d² more calls,
    or d with gradients.

    `formula` is `"breitung"` or `"hohenbichler"`. The other arguments are those of `form`.
    """
    method = partial(
        design_point.sorm,
        start=_start(problem, start),
        formula=arguments.choice("formula", formula, ("breitung", "hohenbichler")),
        **_search(step, max_iterations),
    )
    return DirectDriver(problem, seed, device, progress).run("sorm", method)


@recording
def importance_sampling(
    problem: Problem,
    *,
    n_samples: int = 10_000,
    centers: Any = None,
    n_starts: int = 8,
    step: float = 1e-4,
    max_iterations: int = 30,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> Result:
    """Importance sampling with `n_samples` calls round the design points.

    These are searched for as in `form`, from `n_starts` starts, unless `centers` `(k, d)` gives
    them in the user's units.
    """
    check_problem(problem)
    method = partial(
        importance.importance_sampling,
        n_samples=arguments.count("n_samples", n_samples, 2),
        centres=None if centers is None else read_normal(centers, problem, "centers"),
        n_starts=arguments.count("n_starts", n_starts),
        **_search(step, max_iterations),
    )
    return DirectDriver(problem, seed, device, progress).run("importance_sampling", method)
