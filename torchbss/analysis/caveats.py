"""What a method cannot see of its own answer, and the user must know."""

import math
from dataclasses import replace

import numpy as np

from torchbss.criteria.cloud import Cloud
from torchbss.methods.protocol import Outcome
from torchbss.problem.event import Event
from torchbss.problem.space import Space

_MISFIT = 0.3  # over the failures' median margin: such a gap moves the probability by a quarter
_FELT = 0.01  # scatter that raises the probability by less may be taken either way
_NO_THRESHOLD = -math.inf, math.inf


def within_the_fit(outcome: Outcome) -> Outcome:
    """A model that cannot follow exact values takes its misfit for noise, and averages it out."""
    belief, failures = outcome.belief, outcome.failures
    if belief is None or failures is None or not any(part.misfit for part in belief.components):
        return outcome
    depths = belief(failures).mean.abs().median(0).values.tolist()
    if all(c.misfit <= _MISFIT * depth for c, depth in zip(belief.components, depths, strict=True)):
        return outcome
    message = (
        "The model cannot follow the calls: use a richer kernel and less noise, or the default."
    )
    nothing = _NO_THRESHOLD if "threshold" in outcome.extras else (0.0, 1.0)
    return replace(outcome, converged=False, interval=nothing, message=message)


def _scatter_effect(outcome: Outcome) -> float:
    """About how much the scatter has raised the logarithm of the probability."""
    if outcome.belief is None or outcome.failures is None:
        return 0.0
    prediction = outcome.belief(outcome.failures)
    log_weights = -prediction.log_likelihood() - math.log(2 * len(outcome.failures))
    return Cloud(outcome.belief, outcome.failures, log_weights, prediction).scatter_effect()


def of_unstated_randomness(outcome: Outcome, conflict: str) -> Outcome:
    """The scatter was counted, but it may be only noise. So the interval spans both answers."""
    if not conflict:
        return outcome
    outcome = replace(outcome, message=f"{outcome.message} {conflict}".strip())
    if (effect := _scatter_effect(outcome)) < _FELT:
        return outcome
    (low, high), message = outcome.interval, conflict if outcome.converged else outcome.message
    ends = _NO_THRESHOLD if "threshold" in outcome.extras else (low * math.exp(-effect), high)
    return replace(outcome, interval=ends, converged=False, message=message, calls_needed=None)


def ties(event: Event, y: np.ndarray) -> str:
    """An output that is clamped at its limit never passes it."""
    limits = event.limits(y.shape[1])
    if np.isnan(y).all() or (count := int((limits.read(y) == limits.levels).any(1).sum())) < 2:
        return ""
    return (
        f" {count:,} calls gave exactly the threshold, which counts as safe: if that means "
        "failure, move the threshold a little."
    )


def cut_fields(space: Space) -> str:
    return "".join(
        f" The field {name!r} keeps {own.rank:,} terms, which drop {100 * share:.2g}% of its "
        "variance. The whole field may fail far more often."
        for name, own in space.fields.items()
        if (share := own.expansion.dropped)
    )
