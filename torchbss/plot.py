"""Pictures of a Result. Each function takes matplotlib axes, or makes them, and returns them.

Axes carry the inputs' names and are in the user's units. `units` adds a unit to a name's label,
and under the key `"output"` to the output's: `units={"load": "MPa", "output": "m"}`.
"""

from collections.abc import Sequence
from typing import Any

from torchbss.pictures import blocks, curves
from torchbss.pictures import inputs as input_pictures
from torchbss.pictures import levels as level_pictures
from torchbss.pictures.style import Units
from torchbss.result import Result, summary_of

__all__ = [
    "convergence",
    "exceedance",
    "failures",
    "field",
    "field_importance",
    "importances",
    "leave_one_out",
    "levels",
    "violations",
]


def convergence(result: Result, ax: Any = None) -> Any:
    """The estimate and its 95% interval against the number of calls."""
    return curves.convergence(result, ax)


def levels(
    result: Result,
    ax: Any = None,
    *,
    stage: int | None = None,
    inputs: Sequence[str | int] | None = None,
    units: Units = None,
) -> Any:
    """Levels, particles and calls in the plane of two inputs, as in the 2017 paper's Figure 2.

    With `stage`, counted from 1, it shows the particles that chose that level and the calls made
    up to it. Contours come from the final surrogate, and are drawn for two random inputs only.
    Where the output is in pieces, each has a colour, for its calls and the region that it rules.
    Probes and crashes have markers of their own.
    `inputs` picks the plane; the default is the two most important.
    """
    return level_pictures.levels(summary_of(result), ax, stage=stage, inputs=inputs, units=units)


def failures(
    result: Result, ax: Any = None, *, name: str | int | None = None, units: Units = None
) -> Any:
    """One input given failure, against its own law. The default is the most important input."""
    return input_pictures.failures(summary_of(result), ax, name=name, units=units)


def importances(result: Result, ax: Any = None) -> Any:
    """Each input's importance, for the 15 most important."""
    return input_pictures.importances(summary_of(result), ax)


def field(result: Result, ax: Any = None, *, name: str | None = None, units: Units = None) -> Any:
    """A field at the design point, on points of one or two coordinates; or a vector.

    The default is the most important one. Without a design point, it shows the medians given
    failure.
    """
    return blocks.values(summary_of(result), ax, name=name, units=units)


def field_importance(result: Result, ax: Any = None, *, name: str | None = None) -> Any:
    """Where a field or a vector matters: each point's part of `Result.importances`."""
    return blocks.importances(summary_of(result), ax, name=name)


def exceedance(
    result: Result, ax: Any = None, *, thresholds: Any = None, units: Units = None
) -> Any:
    """The probability against the threshold. Hollow markers show where it was not refined."""
    return curves.exceedance(summary_of(result), ax, thresholds=thresholds, units=units)


def leave_one_out(result: Result, ax: Any = None, *, units: Units = None) -> Any:
    """Each call's error when it is predicted from the others, in predicted standard deviations.

    Of a system it shows the five outputs that fail most.
    """
    return curves.leave_one_out(result, ax, units=units)


def violations(result: Result, ax: Any = None) -> Any:
    """The share of the failures that passes each limit, for the 10 largest."""
    return curves.violations(result, ax)
