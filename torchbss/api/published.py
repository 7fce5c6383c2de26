"""The methods of the papers, with the papers' settings as defaults."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss import arguments
from torchbss.api.recording import recording
from torchbss.criteria.selection import NAMES, Criterion
from torchbss.methods.first_design import REACH
from torchbss.methods.published.bss import bss_steps
from torchbss.methods.published.sequential import Sequential, sequential_steps
from torchbss.methods.walk import WalkSettings
from torchbss.problem.problem import Problem
from torchbss.result import Result
from torchbss.running.data import read_normal
from torchbss.running.execution.loops import drive
from torchbss.running.setup import (
    Device,
    Running,
    default_budget,
    initial_size,
    model_options,
    particle_count,
)
from torchbss.smc.moves import MOVES
from torchbss.smc.population import Scheme
from torchbss.smc.resampling import RESAMPLERS
from torchbss.surrogate.belief import Component

UserCriterion = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]


def _user_score(
    function: UserCriterion, problem: Problem, z: Tensor, mean: Tensor, sd: Tensor, part: Component
) -> Tensor:
    unit = 1.0 if part.warp is None else part.warp.scale * part.warp.spread
    arrays = problem.space.to_user(z), (unit * mean).cpu().numpy(), (unit * sd).cpu().numpy()
    scores = torch.as_tensor(function(*arrays), dtype=torch.float64, device=z.device)
    if scores.shape != mean.shape or scores.isnan().all():
        raise ValueError(
            f"criterion must return {len(z)} scores, not all NaN; it gave {tuple(scores.shape)}"
        )
    return scores


def _criterion(
    problem: Problem, rule: Any, pruning: int | None, share: float, kappa: float, window: float
) -> Criterion:
    if callable(rule):
        rule = partial(_user_score, rule, problem)
    else:
        arguments.choice("criterion", rule, NAMES)
    if not 0 < arguments.finite("pruning_share", share) <= 1:
        raise ValueError(f"pruning_share must lie in (0, 1], not {share!r}")
    window = arguments.not_negative("window", window)
    size = None if pruning is None else arguments.count("pruning", pruning)
    return Criterion(rule, size, share, arguments.positive("kappa", kappa), window)


@recording
def bayesian_subset_simulation(
    problem: Problem,
    *,
    n_particles: int = 1000,
    level_probability: float = 0.1,
    n_initial: int | None = None,
    design_reach: float = REACH,
    level_tolerance: float = 0.5,
    final_tolerance: float = 0.1,
    min_evaluations_per_stage: int = 2,
    evaluations_per_stage: int | None = None,
    criterion: str | UserCriterion = "J3",
    pruning: int | None = 1000,
    pruning_share: float = 0.99,
    kappa: float = 2.0,
    window: float = 0.0,
    resampling: str = "residual",
    move: str = "random_walk",
    n_moves: int = 10,
    kernel: Any = None,
    model: Any = None,
    trend: str = "constant",
    space: str = "physical",
    backend: str = "auto",
    device: Device = None,
    executor: Any = None,
    **running: Any,
) -> Result:
    """Bayesian subset simulation, with the settings of Bect, Li and Vazquez (2017).

    Its error falls with `n_particles`. Unlike `estimate`, it keeps one stationary model and does
    not look for missed failure modes.

    Args:
        problem: the simulator, its inputs and the failure event.
        n_particles: the paper's m.
        level_probability: p₀, the conditional probability of each level.
        n_initial: the size of the first design, 5 d by default.
        design_reach: the first design spans each input's quantiles at this many sigmas.
        level_tolerance: η; a level ends when at most this share of its mass may be misclassified.
        final_tolerance: the same at the last level, in coefficients of variation of the estimate.
        min_evaluations_per_stage: the fewest calls at a level.
        evaluations_per_stage: a fixed number of calls at each level, in place of the three
            arguments above (Li, Bect and Vazquez 2012).
        criterion: as in `sequential_design`.
        pruning: the most particles over which the criterion is summed and maximised; `None` sums
            over all, and maximises over the 1000 most uncertain.
        pruning_share: the share of the misclassified mass that the pruning keeps.
        kappa: as in `sequential_design`.
        window: as in `sequential_design`.
        resampling: `"residual"`, `"systematic"` or `"multinomial"`.
        move: `"random_walk"`, or `"pcn"`, which does better with many inputs.
        n_moves: Metropolis-Hastings steps per level.
        kernel: a GPyTorch kernel; the default is an anisotropic Matérn 5/2.
        trend: `"constant"`, `"linear"` or `"quadratic"`.
        space: whether the kernel sees the inputs in `"physical"` units, centred and scaled, or as
            standard `"normal"` scores.
        model: as in `estimate`.
        backend: as in `estimate`.
        device: as in `estimate`.
        executor: as in `estimate`.
        **running: `max_evaluations`, `batch_size`, `data`, `journal`, `callback`, `max_time`,
            `seed`, `progress` and `retry_crashes`, as in `estimate`.
    """
    size = particle_count(problem, "n_particles", n_particles)
    surrogate = model_options(problem, device, backend, kernel, str(trend), str(space), model, size)
    dimension = problem.space.dimension
    scheme = Scheme(
        arguments.fraction("level_probability", level_probability),
        arguments.choice("resampling", resampling, RESAMPLERS),
        arguments.choice("move", move, MOVES),
        arguments.count("n_moves", n_moves),
    )
    first = initial_size(n_initial, dimension, trend)
    walk = WalkSettings(
        size,
        scheme,
        _criterion(problem, criterion, pruning, pruning_share, kappa, window),
        arguments.positive("level_tolerance", level_tolerance),
        arguments.positive("final_tolerance", final_tolerance),
        arguments.count("min_evaluations_per_stage", min_evaluations_per_stage, 0),
        most_calls=math.inf,
    )
    if evaluations_per_stage is not None:
        fixed = arguments.count("evaluations_per_stage", evaluations_per_stage)
        walk = replace(walk, fewest_calls=fixed, most_calls=fixed)
    options = Running.of(running)
    if options.max_evaluations is None:  # with many inputs, the first design alone is that large
        budget = default_budget(problem, first)
        options = replace(options, max_evaluations=budget)
    method = partial(
        bss_steps,
        settings=walk,
        n_initial=first,
        reach=arguments.positive("design_reach", design_reach),
    )
    return drive(problem, "bayesian_subset_simulation", method, surrogate, options, executor)


@recording
def sequential_design(
    problem: Problem,
    *,
    criterion: str | UserCriterion = "J1",
    n_samples: int = 30_000,
    max_evaluations: int | None = None,
    rtol: float | None = None,
    estimator: str = "mean",
    sample: Any = None,
    n_initial: int | None = None,
    design_reach: float = REACH,
    pruning: int | None = 500,
    kappa: float = 2.0,
    window: float = 0.0,
    kernel: Any = None,
    model: Any = None,
    trend: str = "constant",
    space: str = "physical",
    backend: str = "auto",
    device: Device = None,
    executor: Any = None,
    **running: Any,
) -> Result:
    """Stepwise uncertainty reduction and its rivals, on one fixed Monte Carlo sample.

    The sample limits it to probabilities well above `1 / n_samples`. It stops when the budget is
    spent, `rtol` is met, or no point of the sample is in doubt.

    Args:
        problem: the simulator, its inputs and the failure event.
        criterion: `"J1"` to `"J4"`, `"tIMSE"`, `"U"`, `"EFF"`, `"Ranjan"` or `"maximin"`; or a
            function `criterion(x, excess, sd)` that scores candidates, the highest winning. It
            gets their points `(m, d)`, the posterior mean's excess over the threshold `(m,)`,
            positive towards failure, and the posterior standard deviation `(m,)`.
        n_samples: the size of the sample.
        max_evaluations: the budget, the first design included; by default that design and 100.
        rtol: stop once the surrogate's part of the interval is within `±rtol`. Without it,
            `converged` says whether that part ended within ±5%.
        estimator: `"mean"` for the posterior mean of the probability, or `"plugin"` for the
            probability under the kriging mean.
        sample: your own `(m, d)` sample of the inputs, in place of `n_samples` new draws.
        n_initial: the size of the first design, 5 d by default.
        design_reach: the first design spans each input's quantiles at this many sigmas.
        pruning: the integral criteria use this many of the most uncertain points; `None` for all.
        kappa: the half-width of the window of `"EFF"` and `"Ranjan"`, in standard deviations.
        window: σ_ε of `"tIMSE"`, in the output's units.
        kernel: a GPyTorch kernel, such as `torchbss.Matern`; the default is a Matérn 5/2.
        trend: `"constant"`, `"linear"` or `"quadratic"`.
        space: as in `bayesian_subset_simulation`.
        model: as in `estimate`.
        backend: as in `estimate`.
        device: as in `estimate`.
        executor: as in `estimate`.
        **running: `batch_size`, `data`, `journal`, `callback`, `max_time`, `seed`, `progress` and
            `retry_crashes`, as in `estimate`.
    """
    size = particle_count(problem, "n_samples", n_samples)
    surrogate = model_options(problem, device, backend, kernel, str(trend), str(space), model, size)
    dimension = problem.space.dimension
    settings = Sequential(
        size,
        initial_size(n_initial, dimension, trend),
        arguments.positive("design_reach", design_reach),
        _criterion(problem, criterion, pruning, 1.0, kappa, window),
        arguments.choice("estimator", estimator, ("mean", "plugin")) == "plugin",
        None if rtol is None else arguments.positive("rtol", rtol),
        None if sample is None else torch.from_numpy(read_normal(sample, problem, "sample")),
    )
    if max_evaluations is None:
        max_evaluations = default_budget(problem, settings.n_initial, open_ended=True)
    options = Running.of(running | {"max_evaluations": max_evaluations})
    method = partial(sequential_steps, settings=settings)
    return drive(problem, "sequential_design", method, surrogate, options, executor)
