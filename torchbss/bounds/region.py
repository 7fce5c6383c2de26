"""The bound that spends real calls inside the critical region."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchbss import arguments
from torchbss.bounds.without_calls import Bound, belief_of, seeded
from torchbss.integration import bounding
from torchbss.methods.protocol import Outcome, Request, Run, Steps, finished
from torchbss.methods.queries import Purpose, proposing
from torchbss.problem.problem import Problem, check_problem
from torchbss.result import Result
from torchbss.running.execution.loops import drive
from torchbss.running.setup import Running, model_options
from torchbss.surrogate.belief import Belief

_SAME_POINT = 1e-7  # in standard normal space
_LEEWAY = 0.005  # over the values' spread: a larger shift moves a rare probability by over 5%


def _visit(run: Run, points: Tensor, failed: np.ndarray) -> Steps:
    """Call each of `points` that no call has answered, and note in `failed` which fail."""
    arguments.count("n_evaluations", len(points), 0, arguments.MAX_EVALUATIONS - len(run.data.z))

    def matches(calls: np.ndarray) -> np.ndarray:
        return cdist(points, calls) < _SAME_POINT

    def settled() -> np.ndarray:
        return run.usable() | (run.event.on_error == "skip")

    def choose(count: int, pending: Tensor) -> Tensor:
        known = np.concatenate([run.data.z[settled()], pending])
        return run.tensor(np.unique(points.numpy()[~matches(known).any(1)], axis=0)[:count])

    nothing = partial(Outcome, math.nan, (0.0, 1.0), False, "")
    while True:
        answers = matches(run.data.z) & settled()
        # A point without an answer counts as a failure, which can only raise the bound.
        failed[:] = ~(answers & run.usable() & (run.margins() <= 0)).any(1)
        yield (
            finished(nothing)
            if answers.any(1).all()
            else Request("bounding", proposing(choose, Purpose.DRAW))
        )


def _refuse_contradiction(problem: Problem, belief: Belief, result: Result) -> None:
    """Outside the region the bound rests on the data, so the new calls must be no worse."""
    first = len(result.x) - result.n_evaluations
    z, y = problem.space.to_normal(result.x[first:]), result.y[first:]
    belied = []
    outputs = y.reshape(len(z), -1) if len(z) else np.empty((0, problem.event.fewest_outputs))
    read = problem.event.limits(outputs.shape[1]).read(outputs)
    for point, values in zip(torch.from_numpy(z), read, strict=True):
        if np.isfinite(values).all():
            errors, sds = belief.errors(point, values)
            belied.append((errors > np.maximum(10 * sds, _LEEWAY)).any())
    if sum(belied) > max(2, len(belied) / 2):
        error = ValueError(
            f"{sum(belied)} of {len(belied)} new calls contradict the data: check the units, and "
            "that the simulator is the same. The new calls are on this error, as .x and .y"
        )
        vars(error).update(x=result.x[first:], y=y)
        raise error


def call_region(
    problem: Problem,
    data: Any,
    kappa: float | None,
    calls: int,
    risk: float,
    options: dict[str, Any],
) -> tuple[bounding.Region, int, Bound]:
    """Spend real calls in the critical region. Returns it, the failures, and the bound."""
    options = dict(options)
    executor, builder = options.pop("executor", None), options.pop("model", None)
    if unknown := set(options) - {"batch_size", "journal", "seed", "progress"}:
        raise TypeError(f"unexpected keyword {unknown.pop()!r}")
    if problem.noise is not None:
        raise ValueError("a noisy call does not tell on which side its point lies: use credible")
    if problem.stochastic:
        raise ValueError("this bound needs a simulator without stochastic=True: use binomial")
    running = Running(arguments.MAX_EVALUATIONS, data=data, **options)
    (belief, caveat), generator = belief_of(problem, data, builder), seeded(running.seed)
    region, points = bounding.critical_region(belief, kappa, calls, risk, generator)
    failed = np.zeros(len(points), bool)
    model = model_options(problem, "cpu", "auto")
    steps = partial(_visit, points=points, failed=failed)
    result = drive(problem, "bound", steps, model, running, executor)
    _refuse_contradiction(problem, belief, result)
    value, everything = region.bound(failed.sum(), calls, risk), (result.x, result.y)
    bound = Bound(
        value, 1 - risk, "importance_sampling", result.n_evaluations, region.kappa, everything
    )
    return region, int(failed.sum()), replace(bound, caveat=caveat)


def importance_sampling(
    problem: Problem,
    data: Any,
    *,
    n_evaluations: int = 50,
    kappa: float | None = None,
    confidence: float = 0.98,
    **running: Any,
) -> Bound:
    """The bound of the paper's Proposition 3.3, from real calls inside the critical region.

    The surrogate is trusted only for what lies outside that region.

    Args:
        problem: with its function.
        data: the calls on which the surrogate rests. A `Result` for this problem brings its own.
        n_evaluations: the draws from the region, each of which costs a call. With the same `seed`,
            those in `journal` are not repeated.
        kappa: the region is where the mean comes within this many standard deviations of failure.
            By default, the value with the lowest expected bound for this budget.
        confidence: the risk is split evenly between the inside and the outside.
        **running: `batch_size`, `executor`, `journal`, `model`, `seed` and `progress`, as in
            `estimate`.
    """
    calls = arguments.count("n_evaluations", n_evaluations)
    risk = 1 - arguments.fraction("confidence", confidence)
    kappa = None if kappa is None else arguments.positive("kappa", kappa)
    bound = call_region(check_problem(problem), data, kappa, calls, risk, running)[2]
    return replace(bound, confidence=confidence)
