"""Upper bounds on the probability of failure, after Auffray, Barbillon and Marin.

Each takes a finished `Result`, or a `Problem` and `data` in any form that `estimate` takes, so no
call is spent twice. All but `binomial` take the simulator for a path of the Gaussian process.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from torchbss import checks
from torchbss.api.estimate import estimate
from torchbss.methods import bounding
from torchbss.methods.interval import binomial_bound
from torchbss.methods.protocol import Outcome, Request, Run, Steps, finished
from torchbss.problem.problem import Problem, check_problem
from torchbss.result import Result
from torchbss.running.data import as_calls
from torchbss.running.ledger import Ledger, stack
from torchbss.running.loops import drive
from torchbss.running.setup import Running, choose_seed, model_options
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.learner import Learner

__all__ = [
    "Bound",
    "Verdict",
    "binomial",
    "chebyshev",
    "credible",
    "importance_sampling",
    "markov",
    "verdict",
]


@dataclass(frozen=True)
class Bound:
    """The probability of failure is at most `value`, at this `confidence`.

    Attributes:
        value: the bound, which `float(bound)` gives too.
        confidence: the level at which it holds.
        method: the function that made it.
        n_evaluations: the new simulator calls that it cost.
        kappa: for `importance_sampling`, the width of the critical region.
        data: for `importance_sampling`, all the calls `(x, y)`, old and new, ready for `data=`.
    """

    value: float
    confidence: float
    method: str
    n_evaluations: int = 0
    kappa: float | None = None
    data: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False, compare=False)

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True)
class Verdict:
    """The finding at one operating point.

    Attributes:
        label: `"safe"`, `"relatively safe"` or `"unsafe"`.
        stage: 1 if the surrogate alone decided, 2 if real calls in the critical region did.
        bound: the bound behind the label. It is `None` for a point found unsafe at stage 1.
        result: the run of stage 1.
        n_evaluations: the calls of both stages.
    """

    label: str
    stage: int
    bound: Bound | None
    result: Result = field(repr=False)
    n_evaluations: int


def _generator(seed: int | None) -> torch.Generator:
    return torch.Generator().manual_seed(choose_seed(seed))


def _belief(source: Result | Problem, data: Any) -> Belief:
    if isinstance(source, Result):
        if data is not None:
            raise ValueError("give a Result alone, or a Problem with data")
        return source._surrogate("this bound")
    problem = check_problem(source)
    if isinstance(data, Result) and data._belief is not None and data._answers(problem):
        return data._belief
    known = Ledger(problem, as_calls(data, problem), None).data()
    dimension = problem.space.dimension
    checks.count("the number of rows in data", len(known.z), dimension + 2, checks.MAX_EVALUATIONS)
    learner = Learner(problem.event, model_options(problem, "cpu", "auto"), dimension)
    if (belief := learner.update(known.z, known.y, known.probes)) is None:
        raise ValueError("the values in data do not vary, so no surrogate can be fitted")
    return belief


def binomial(
    source: Result | Problem | int, data: Any = None, *, confidence: float = 0.95
) -> Bound:
    """The exact bound from independent draws of the inputs. It assumes nothing else.

    Give a result of `monte_carlo`; a problem and such draws as `data`; or two counts, as
    `binomial(failures, n)`.
    """
    confidence = checks.fraction("confidence", confidence)
    run = source if isinstance(source, Result) else data
    if isinstance(run, Result) and run.method != "monte_carlo":
        raise ValueError(
            f"the calls of {run.method} are not independent draws of the inputs: use monte_carlo, "
            "or another bound"
        )
    if isinstance(source, Result):
        n = source._draws
        failures = round(source.probability * n)
    elif isinstance(source, Problem):
        y = stack(as_calls(data, source), len(source.names))[1]
        if not len(y) or source.noise or (source.on_error == "raise" and np.isnan(y).any()):
            raise ValueError("data must hold calls, free of noise; crashes need on_error=")
        n, failures = len(y), int((source.event.margin(torch.from_numpy(y)) > 0).sum())
    else:
        n = checks.count("n", data)
        failures = checks.count("failures", source, 0, n)
    return Bound(binomial_bound(failures, n, confidence), confidence, "binomial")


def markov(
    source: Result | Problem, data: Any = None, *, confidence: float = 0.95, seed: int | None = None
) -> Bound:
    """The posterior mean of the probability over 1 - `confidence`."""
    risk = 1 - checks.fraction("confidence", confidence)
    mean, _ = bounding.moments(_belief(source, data), _generator(seed))
    return Bound(min(1.0, mean / risk), confidence, "markov")


def chebyshev(
    source: Result | Problem, data: Any = None, *, confidence: float = 0.95, seed: int | None = None
) -> Bound:
    """The posterior mean plus √(variance / (1 - `confidence`))."""
    risk = 1 - checks.fraction("confidence", confidence)
    mean, variance = bounding.moments(_belief(source, data), _generator(seed))
    return Bound(min(1.0, mean + math.sqrt(variance / risk)), confidence, "chebyshev")


def credible(
    source: Result | Problem,
    data: Any = None,
    *,
    confidence: float = 0.95,
    n_paths: int = 2000,
    seed: int | None = None,
) -> Bound:
    """The quantile of the probability over `n_paths` conditional simulations.

    It is the tightest of the bounds, and leans hardest on the Gaussian process.
    """
    fewest = math.ceil(10 / (1 - checks.fraction("confidence", confidence)) - 1e-6)
    n_paths = checks.count(f"n_paths, for confidence={confidence},", n_paths, fewest, 50_000)
    paths = bounding.simulate(_belief(source, data), n_paths, _generator(seed))
    return Bound(paths.quantile(confidence, interpolation="higher").item(), confidence, "credible")


def _call_region(
    problem: Problem,
    data: Any,
    kappa: float | None,
    calls: int,
    risk: float,
    options: dict[str, Any],
) -> tuple[bounding.Region, int, Bound]:
    """Spend real calls in the critical region. Returns it, the failures, and a bound to fill in."""
    options, failures = dict(options), []
    executor = options.pop("executor", None)
    if unknown := set(options) - {"batch_size", "journal", "seed", "progress"}:
        raise TypeError(f"unexpected keyword {unknown.pop()!r}")
    if problem.noise is not None:
        raise ValueError("a noisy call does not tell on which side its point lies: use credible")
    running = Running(checks.MAX_EVALUATIONS, data=data, **options)
    belief, generator = _belief(problem, data), _generator(running.seed)
    region, points = bounding.critical_region(belief, kappa, calls, risk, generator)

    def steps(run: Run) -> Steps[None]:
        first = len(run.data.z)
        checks.count("n_evaluations", len(points), 0, checks.MAX_EVALUATIONS - first)
        waiting = list(points)

        def propose(count: int, pending: Tensor) -> Tensor:
            batch = [waiting.pop() for _ in range(min(count, len(waiting)))]
            return torch.stack(batch) if batch else points[:0]

        nothing = Outcome(math.nan, (0.0, 1.0), False, "")
        while True:
            failures[:] = run.margins()[first:] > 0
            done = len(failures) >= len(points)
            yield (
                finished(lambda: nothing) if done else Request("bounding", propose, lambda: nothing)
            )

    model = model_options(problem, "cpu", "auto")
    result = drive(problem, "bound", steps, model, running, executor)
    bound = Bound(
        1.0,
        1 - risk,
        "importance_sampling",
        result.n_evaluations,
        region.kappa,
        (result.x, result.y),
    )
    return region, sum(failures) + calls - len(failures), bound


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
        n_evaluations: the new calls.
        kappa: the region is where the mean comes within this many standard deviations of failure.
            By default, the value with the lowest expected bound for this budget.
        confidence: the risk is split evenly between the inside and the outside.
        **running: `batch_size`, `executor`, `journal`, `seed` and `progress`, as in `estimate`.
    """
    calls, risk = (
        checks.count("n_evaluations", n_evaluations),
        1 - checks.fraction("confidence", confidence),
    )
    kappa = None if kappa is None else checks.positive("kappa", kappa)
    region, failures, bound = _call_region(
        check_problem(problem), data, kappa, calls, risk, running
    )
    return replace(bound, value=region.bound(failures, calls, risk), confidence=confidence)


def _judge(
    problem: Problem,
    result: Result,
    safe: float,
    unsafe: float,
    calls: int,
    running: dict[str, Any],
) -> Verdict:
    spent = result.n_evaluations
    if result._belief is None:  # nothing varied, so only a model-free bound is known
        high = result.interval[1]
        label = "unsafe" if high >= unsafe else "safe" if high <= safe else "relatively safe"
        return Verdict(label, 1, Bound(high, 0.95, "half-space"), result, spent)
    mean, _ = bounding.moments(result._belief, _generator(running.get("seed")))
    if mean >= unsafe:
        return Verdict("unsafe", 1, None, result, spent)
    if mean <= safe**2 / 2:
        return Verdict("safe", 1, Bound(mean / (safe / 2), 1 - safe / 2, "markov"), result, spent)
    region, failures, bound = _call_region(problem, result, None, calls, max(mean, safe), running)

    def gap(log_risk: float) -> float:
        return math.log(max(region.bound(failures, calls, math.exp(log_risk)), 1e-300)) - log_risk

    # The paper's 2 α₀: the smallest number that is both a bound and the risk of its being wrong.
    lowest = math.log(1e-14)
    value = math.exp(lowest if gap(lowest) <= 0 else brentq(gap, lowest, 0.0))
    label = "safe" if value <= safe else "relatively safe" if value < unsafe else "unsafe"
    bound = replace(bound, value=value, confidence=1 - value)
    return Verdict(label, 2, bound, result, spent + bound.n_evaluations)


def verdict(
    problems: Sequence[Problem],
    *,
    safe: float = 1e-5,
    unsafe: float = 1e-2,
    n_design: int = 200,
    n_evaluations: int = 100,
    data: Sequence[Any] | None = None,
    **running: Any,
) -> list[Verdict]:
    """The paper's two-stage verdict at each of several operating points.

    Stage 1 builds a surrogate with `estimate`, and settles the clear cases. Stage 2 applies the
    `importance_sampling` bound. An exception carries the finished verdicts as `.verdicts`.

    Args:
        problems: one problem per operating point.
        safe: a point is safe if its bound is at most this.
        unsafe: and unsafe if its bound, or the mean at stage 1, is at least this.
        n_design: the most new calls of stage 1, per point.
        n_evaluations: the calls of stage 2, per point that needs it.
        data: earlier calls for each point, or `None` for those without.
        **running: `batch_size`, `executor`, `seed` and `progress`, as in `estimate`.
    """
    if isinstance(problems, Problem | Mapping):
        raise TypeError("problems must be a list with one Problem per operating point")
    problems = [check_problem(problem) for problem in problems]
    if checks.fraction("safe", safe) >= checks.fraction("unsafe", unsafe):
        raise ValueError(f"safe must be below unsafe, not {safe!r} and {unsafe!r}")
    calls = checks.count("n_evaluations", n_evaluations, 1, checks.MAX_EVALUATIONS)
    checks.count("n_design", n_design, 0, checks.MAX_EVALUATIONS - calls)
    if data is not None and len(data) != len(problems):
        raise ValueError(
            f"data must have {len(problems)} entries, one per problem, not {len(data)}"
        )
    if unknown := set(running) - {"batch_size", "executor", "seed", "progress"}:
        raise TypeError(f"unexpected keyword {unknown.pop()!r}")
    verdicts: list[Verdict] = []
    try:
        for problem, given in zip(problems, data or [None] * len(problems), strict=True):
            result = estimate(problem, rtol=0.3, max_evaluations=n_design, data=given, **running)
            verdicts.append(_judge(problem, result, safe, unsafe, calls, running))
    except BaseException as error:
        vars(error)["verdicts"] = verdicts
        raise
    return verdicts
