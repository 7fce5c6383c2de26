"""The bounds that need no new simulator call."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch

from torchbss import arguments
from torchbss.analysis import caveats
from torchbss.errors import warn
from torchbss.integration import bounding
from torchbss.integration.sampling_error import binomial_bound
from torchbss.methods.early_stop import unfinished
from torchbss.methods.protocol import Run
from torchbss.problem.problem import Problem, check_problem
from torchbss.result import Result, findings_of
from torchbss.running.data import as_calls
from torchbss.running.ledger import Ledger, stack
from torchbss.running.setup import choose_seed, model_options
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.fitter import Fitter

_OPEN = 4.0  # data leave the question open if the interval of a run on them spans this factor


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
        caveat: why the calls do not support the bound; empty if they do.
    """

    value: float
    confidence: float
    method: str
    n_evaluations: int = 0
    kappa: float | None = None
    data: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False, compare=False)
    caveat: str = field(default="", repr=False)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        shown = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.repr)
        return f"Bound({shown})" + f"\nNOT TO BE RELIED ON. {self.caveat}" * bool(self.caveat)


def seeded(seed: int | None) -> torch.Generator:
    return torch.Generator().manual_seed(choose_seed(seed))


def _of_a_run(result: Result) -> tuple[Belief, str]:
    belief, caveat = findings_of(result).surrogate("this bound"), ""
    if not result.converged:
        caveat = f"This bound rests on a run that did not converge. {result.message}"
    return belief, caveat


def _of_data(problem: Problem, data: Any, model: Any) -> tuple[Belief, str]:
    known = Ledger(problem, as_calls(data, problem, arguments.MAX_EVALUATIONS), None).data()
    dimension = problem.space.dimension
    arguments.count(
        "the number of rows in data", len(known.z), dimension + 2, arguments.MAX_EVALUATIONS
    )
    fitter = Fitter(
        problem.event,
        replace(model_options(problem, "cpu", "auto", model=model), pieces=False),
        dimension,
    )
    run = Run(problem, fitter, known, 0, seeded(0))
    if (belief := run.learn()) is None:
        raise ValueError("the values in data do not vary, so no surrogate can be fitted")
    with torch.no_grad():
        outcome = caveats.within_the_fit(unfinished(run))
    low, high = outcome.interval
    if high < _OPEN * low:
        return belief, ""
    return belief, (
        f"The data leave the probability open, from {low:.2g} to {high:.2g}: run estimate on them "
        "first, and give its result."
    )


def belief_of(source: Result | Problem, data: Any, model: Any) -> tuple[Belief, str]:
    """The surrogate, and any caveat to a bound from it, of which the user is warned."""
    if isinstance(source, Result) and (data is not None or model is not None):
        raise ValueError("give a Result alone, or a Problem with data and any model")
    own = findings_of(data) if isinstance(data, Result) and model is None else None
    if isinstance(source, Result):
        belief, caveat = _of_a_run(source)
    elif own is not None and own.belief is not None and own.answers(check_problem(source)):
        belief, caveat = _of_a_run(data)
    else:
        belief, caveat = _of_data(check_problem(source), data, model)
    if caveat:
        warn(caveat)
    return belief, caveat


def binomial(
    source: Result | Problem | int, data: Any = None, *, confidence: float = 0.95
) -> Bound:
    """The exact bound from independent draws of the inputs. It assumes nothing else.

    Give a result of `monte_carlo`; a problem and such draws as `data`; or two counts, as
    `binomial(failures, n)`.
    """
    confidence = arguments.fraction("confidence", confidence)
    run = source if isinstance(source, Result) else data
    if isinstance(run, Result) and run.method != "monte_carlo":
        raise ValueError(
            f"the calls of {run.method} are not independent draws of the inputs: use monte_carlo, "
            "or another bound"
        )
    if isinstance(source, Result):
        if not (n := findings_of(source).draws):
            raise ValueError(f"this run has no draws. {source.message}")
        failures = round(source.probability * n)
    elif isinstance(source, Problem):
        y = source.event.limited(stack(as_calls(data, source), len(source.names))[1])
        if not len(y) or source.noise or (not source.event.crashes_count and np.isnan(y).any()):
            raise ValueError(
                "data must hold calls, free of noise; crashes need on_error='failure' or 'safe'"
            )
        n, failures = len(y), int((source.event.margin(torch.from_numpy(y)) > 0).sum())
    else:
        n = arguments.count("n", data)
        failures = arguments.count("failures", source, 0, n)
    return Bound(binomial_bound(failures, n, confidence), confidence, "binomial")


def markov(
    source: Result | Problem,
    data: Any = None,
    *,
    confidence: float = 0.95,
    model: Any = None,
    seed: int | None = None,
) -> Bound:
    """The posterior mean of the probability over 1 - `confidence`."""
    risk = 1 - arguments.fraction("confidence", confidence)
    belief, caveat = belief_of(source, data, model)
    mean, _ = bounding.moments(belief, seeded(seed))
    return Bound(min(1.0, mean / risk), confidence, "markov", caveat=caveat)


def chebyshev(
    source: Result | Problem,
    data: Any = None,
    *,
    confidence: float = 0.95,
    model: Any = None,
    seed: int | None = None,
) -> Bound:
    """The posterior mean plus √(variance / (1 - `confidence`))."""
    risk = 1 - arguments.fraction("confidence", confidence)
    belief, caveat = belief_of(source, data, model)
    mean, variance = bounding.moments(belief, seeded(seed))
    return Bound(
        min(1.0, mean + math.sqrt(variance / risk)), confidence, "chebyshev", caveat=caveat
    )


def credible(
    source: Result | Problem,
    data: Any = None,
    *,
    confidence: float = 0.95,
    n_paths: int = 2000,
    model: Any = None,
    seed: int | None = None,
) -> Bound:
    """The quantile of the probability over `n_paths` conditional simulations.

    It is the tightest of the bounds, and leans hardest on the Gaussian process.
    """
    fewest = math.ceil(10 / (1 - arguments.fraction("confidence", confidence)) - 1e-6)
    n_paths = arguments.count(f"n_paths, for confidence={confidence},", n_paths, fewest, 50_000)
    belief, caveat = belief_of(source, data, model)
    paths = bounding.simulate(belief, n_paths, seeded(seed))
    value = paths.quantile(confidence, interpolation="higher").item()
    return Bound(value, confidence, "credible", caveat=caveat)
