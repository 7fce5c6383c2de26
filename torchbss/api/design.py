"""`sweep` and `optimize`: questions to a family of problems."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from warnings import catch_warnings

import numpy as np

from torchbss import arguments
from torchbss.analysis.caveats import of_unstated_randomness
from torchbss.api.recording import recording
from torchbss.designs import Design, Sweep
from torchbss.methods.adaptive.design.optimize import optimize_steps
from torchbss.methods.adaptive.design.region import safe_region
from torchbss.methods.adaptive.design.sweep import sweep_steps
from torchbss.methods.adaptive.design.view import Part
from torchbss.methods.protocol import Outcome
from torchbss.problem.families.box import Box
from torchbss.problem.families.family import Family
from torchbss.problem.families.member import Builder
from torchbss.problem.problem import Problem
from torchbss.result import Result, findings_of, make_result
from torchbss.running.data import as_calls
from torchbss.running.driver import Driver
from torchbss.running.execution.loops import drive_to
from torchbss.running.setup import Device, Running, model_options
from torchbss.surrogate.options import ModelOptions

_MOST_VALUES = 1000
_SMALLEST = 1e-20
_DEPTH = 12.0  # in the joint normal space: a rare member's failures lie no farther out
_UNKNOWN = Outcome(math.nan, (0.0, 1.0), False, "")


def _function(family: Any) -> Callable[..., Problem]:
    if not callable(family):
        raise TypeError(f"family must be a function from parameters to a Problem, not {family!r}")
    return family


def _rare(name: str, value: Any) -> float:
    if not _SMALLEST <= arguments.finite(name, value) <= 0.5:
        raise ValueError(
            f"{name} is a probability of failure, from {_SMALLEST:g} to 0.5, not {value!r}"
        )
    return float(value)


def _surrogate(
    family: Family, device: Device, backend: str, kernel: Any, model: Any, apart: bool = False
) -> ModelOptions:
    options = model_options(family.joint, device, backend, kernel, model=model)
    if family.moves_threshold:
        options, apart = replace(options, jumps=False, moving=True), apart or not family.uniform
    return replace(options, apart=options.apart or apart, depth=_DEPTH)


def _result(part: Part, joint: Result) -> Result:
    """A member with a function of its own has only its own calls to show."""
    d, outcome = len(part.problem.names), part.outcome
    rows = np.isclose(joint.x[:, d:], part.member.chart.further, rtol=1e-11, atol=0).all(1)
    if not joint.converged:
        message = f"{joint.message} {outcome.message * (not outcome.converged)}".strip()
        outcome = replace(outcome, converged=False, message=message)
    calls = (
        joint.n_evaluations if rows.all() else int(rows[len(rows) - joint.n_evaluations :].sum())
    )
    y = joint.y[rows] if joint.y.ndim == 2 else joint.y[rows, None]
    settings = dict(findings_of(joint).settings)
    del settings["simulator"]
    outcome = replace(outcome, extras=outcome.extras | {"_settings": settings})
    return make_result(
        part.problem, joint.method, outcome, calls, joint.x[rows, :d], y, (), joint.probes[rows]
    )


def _shared(family: Family, parts: Sequence[Part], joint: Result, conflict: str) -> dict[str, Any]:
    parts = [replace(p, outcome=of_unstated_randomness(p.outcome, conflict)) for p in parts]
    results, message = tuple(_result(part, joint) for part in parts), joint.message
    if joint.converged and (short := [result for result in results if not result.converged]):
        message = short[0].message
    converged = all(result.converged for result in results)
    own = {"_joint": joint, "_recipe": family.recipe([part.member for part in parts])}
    return {"converged": converged, "message": message, "results": results} | own


def _first_parameter(family: Callable[..., Problem]) -> str:
    try:
        first = next(iter(inspect.signature(family).parameters.values()))
    except (StopIteration, TypeError, ValueError):
        return "value"
    return "value" if first.kind == first.VAR_POSITIONAL else first.name


def _joined(build: Builder, values: np.ndarray, settings: Running) -> tuple[Family, Running]:
    """One value does not show that its function hangs on it. The earlier calls' columns do."""
    family, data = Family(build, values, finite=True), settings.data
    if isinstance(data, Sweep) and family.further and data.names == family.first.names:
        if np.ptp(data.values) == 0:
            x = np.c_[data.x, np.full(len(data.x), data.values[0])]
            return family, replace(settings, data=(x, data.y))
    elif not np.ptp(values):
        wider = Family(build, values, True, earlier=values).joint
        for source in (source for source in (data, settings.journal) if source is not None):
            # Calls without that column are read, or refused, when the run starts.
            with suppress(ValueError, TypeError, OSError), catch_warnings(action="ignore"):
                if earlier := [call.x[-1:] for call in as_calls(source, wider)]:
                    return Family(build, values, True, np.array(earlier)), settings
    return family, settings


@recording
def sweep(
    family: Callable[[Any], Problem],
    values: Sequence[float] | np.ndarray,
    *,
    rtol: float = 0.05,
    floor: float = 1e-12,
    kernel: Any = None,
    model: Any = None,
    backend: str = "auto",
    device: Device = None,
    executor: Any = None,
    **running: Any,
) -> Sweep:
    """The probability of failure at each of several values of a parameter: a fragility curve.

    One surrogate serves all the values, so each call informs them all.

    Args:
        family: a function from one value to a `Problem`. The value may set constants, laws, the
            threshold or the function itself.
        values: up to 1000 numbers.
        rtol: the relative half-width asked of each interval.
        floor: a probability below this only has to be shown to lie below it.
        kernel: as in `estimate`, on all the inputs that differ between calls.
        model: as in `estimate`; `X` has the columns of `Sweep.names`.
        backend: as in `estimate`.
        device: as in `estimate`.
        executor: as in `estimate`.
        **running: `max_evaluations`, `batch_size`, `data`, `journal`, `callback`, `max_time`,
            `seed`, `progress` and `retry_crashes`, as in `estimate`.
    """
    if not np.iterable(values) or isinstance(values, str | Mapping):
        raise TypeError(f"values must be a list of numbers, not {values!r}")
    given = tuple(
        value.item() if np.shape(value) == () and hasattr(value, "item") else value
        for value in values
    )
    array = np.array([arguments.finite("each of values", value) for value in given])
    arguments.count("the number of values", len(array), 1, _MOST_VALUES)
    rtol, floor = arguments.tolerance(rtol), _rare("floor", floor)
    name, settings = _first_parameter(_function(family)), Running.of(running)
    members, settings = _joined(Builder(family, (name,), given), array[:, None], settings)
    array.setflags(write=False)

    def finish(driver: Driver) -> Sweep:
        joint, parts = driver.conclusion()
        parts = parts or [Part(member, member.problem, _UNKNOWN) for member in members.members]
        return Sweep(values=array, _name=name, **_shared(members, parts, joint, driver.conflict))

    method = partial(sweep_steps, family=members, rtol=rtol, floor=floor)
    surrogate = _surrogate(members, device, backend, kernel, model)
    return drive_to(finish, members.joint, "sweep", method, surrogate, settings, executor)


def _targets(probability: Any, problem: Problem) -> float | list[float | None]:
    """One for the whole, or one for each output. An output without a limit gets None."""
    event = problem.event
    if isinstance(probability, Mapping):
        free = set(map(event.key, event.unlimited))
        if set(probability) | free != set(event.outputs) or not event.outputs:
            raise ValueError(
                f"probability names {list(probability)}, but the outputs are {problem.outputs}"
            )
        probability = [probability.get(name) for name in event.outputs]
    if np.ndim(probability) == 0:
        return _rare("probability", probability)
    targets = [
        None if output in event.unlimited else _rare("each of probability", target)
        for output, target in enumerate(probability)
    ]
    if problem.system is None and len(targets) == 1:
        return _rare("probability", targets[0])
    if problem.system != "series":
        raise ValueError("a list of targets in probability needs problems with system='series'")
    if not targets or len(targets) != (event.count or len(targets)):
        known = problem.outputs or f"{event.count} in all"
        raise ValueError(f"probability has {len(targets)} targets, but the outputs are {known}")
    return targets


@recording
def optimize(
    family: Callable[..., Problem],
    box: Mapping[str, tuple[float, float]],
    *,
    cost: Callable[..., float],
    probability: float | Sequence[float] | Mapping[str, float],
    constraints: Sequence[Callable[..., float]] = (),
    rtol: float = 0.05,
    kernel: Any = None,
    model: Any = None,
    backend: str = "auto",
    device: Device = None,
    executor: Any = None,
    **running: Any,
) -> Design:
    """The cheapest design whose probability of failure meets a target.

    It searches the whole box, and needs no safe start. The design that it returns has passed the
    checks of `estimate`, and the upper end of its 95% interval lies below the target.

    Args:
        family: a function from the parameters, by name, to a `Problem`. They may set constants,
            laws, the threshold or the function itself.
        box: a dict from each parameter's name to its `(low, high)`.
        cost: a cheap function of the parameters, by name.
        probability: the target, at most 0.5. For a series system it is that of the whole, or a
            list or dict with one target for each output. An output without a limit needs none, and
            gets no result.
        constraints: cheap functions of the parameters, by name, that must be at least 0.
        rtol: the relative half-width asked of the intervals at the design.
        kernel: as in `sweep`.
        model: as in `sweep`.
        backend: as in `estimate`.
        device: as in `estimate`.
        executor: as in `estimate`.
        **running: as in `sweep`.
    """
    allowed, settings = Box(box, cost, constraints), Running.of(running)
    rtol, spread = arguments.tolerance(rtol), allowed.parameters(allowed.spread)
    members = Family(Builder(_function(family), allowed.names), spread, finite=False)
    targets, first = _targets(probability, members.first), members.members[0]
    labels = (
        [("probability", targets)]
        if isinstance(targets, float)
        else [(first.problem.event.label(j), own) for j, own in enumerate(targets) if own]
    )

    def finish(driver: Driver) -> Design:
        joint, found = driver.conclusion()
        if found is None:
            shared = _shared(
                members, [Part(first, first.problem, _UNKNOWN)] * len(labels), joint, ""
            )
            nothing = dict.fromkeys(allowed.names, math.nan)
            return Design(parameters=nothing, cost=math.nan, _targets=tuple(labels), **shared)
        return Design(
            parameters=dict(zip(allowed.names, found.parameters.tolist(), strict=True)),
            cost=found.cost,
            _targets=tuple(labels),
            _course=tuple(found.course),
            _region=partial(safe_region, found) if len(allowed.names) == 2 else None,
            **_shared(members, found.parts, joint, driver.conflict),
        )

    method = partial(optimize_steps, family=members, box=allowed, targets=targets, rtol=rtol)
    surrogate = _surrogate(members, device, backend, kernel, model, isinstance(targets, list))
    return drive_to(finish, members.joint, "optimize", method, surrogate, settings, executor)
