"""From a method's outcome to the fields of its result, in the user's units."""

import math
from typing import Any

import numpy as np

from torchbss.analysis import caveats, diagnostics, settings
from torchbss.analysis.findings import Findings
from torchbss.analysis.inputs.reach import within_reach
from torchbss.analysis.outputs import shares
from torchbss.integration.sampled import sampled
from torchbss.methods.protocol import Outcome
from torchbss.problem.problem import Problem
from torchbss.records import Step


def concluded(
    problem: Problem,
    method: str,
    outcome: Outcome,
    n_evaluations: int,
    x: np.ndarray,
    y: np.ndarray,
    history: tuple[Step, ...] = (),
    probes: np.ndarray | None = None,
    purposes: tuple[str, ...] = (),
    deadline: float = math.inf,
) -> tuple[dict[str, Any], Findings]:
    """Past the `deadline`, on the monotonic clock, work that only refines is left out."""
    outcome = caveats.within_the_fit(within_reach(outcome, problem.space))
    space, event, belief, failures = problem.space, problem.event, outcome.belief, outcome.failures
    extras: dict[str, Any] = {"threshold": event.threshold} | outcome.extras
    if "threshold" in outcome.extras and math.isfinite(extras["threshold"]):
        event = event.with_limit(event.oriented(extras["threshold"]))
    limits, samples = (
        event.limits(y.shape[1]),
        x[:0] if failures is None else space.to_user(failures),
    )
    among_calls = sampled(event, samples, x, y, method) if event.system and not belief else None
    causes = among_calls.shares if among_calls else None
    if belief is not None:
        belief = belief.surveyed()
        extras["diagnostics"] = diagnostics.leave_one_out(belief, limits)
        extras["unexplained"] = diagnostics.unexplained(belief)
        if failures is not None and (event.system is not None or event.on_error == "failure"):
            causes = shares.limit_shares(
                belief, failures, max(outcome.probability, 1e-300), deadline
            )
    if causes is not None:
        extras["components"] = shares.by_output(causes, event, limits, y.shape[1])
        extras["violations"] = shares.by_side(causes, event, limits)
    findings = Findings(
        method,
        space.outline,
        space,
        event,
        limits,
        problem.noise,
        None if belief is None else belief.on_host(),
        np.empty((0, space.dimension)) if failures is None else failures.cpu().numpy(),
        float(outcome.probability),
        None if "threshold" in outcome.extras else outcome.interval,
        bool(outcome.converged),
        outcome.unseen,
        outcome.draws,
        purposes,
        problem.stochastic,
        among_calls,
        extras.pop("_coarse", ()),
        extras.pop("_settings", {}) | settings.of_problem(problem),
    )
    pieces = diagnostics.pieces_found(belief, event, limits) if belief else ""
    return dict(
        probability=float(outcome.probability),
        interval=(float(outcome.interval[0]), float(outcome.interval[1])),
        converged=bool(outcome.converged),
        message=outcome.message + pieces + caveats.ties(event, y) + caveats.cut_fields(space),
        n_evaluations=n_evaluations,
        calls_needed=0 if outcome.converged else outcome.calls_needed,
        x=x,
        y=event.shown(y),
        probes=np.zeros(len(x), bool) if probes is None else probes.copy(),
        names=space.names,
        outputs=problem.outputs,
        times=problem.times,
        method=method,
        stages=outcome.stages,
        history=history,
        samples=samples,
        **extras,
    ), findings
