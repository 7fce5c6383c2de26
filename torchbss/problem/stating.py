"""From limits, names, cut sets and times, as users give them, to an `Event`."""

import math
import numbers
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchbss import arguments
from torchbss.problem.event import CutSets, Event
from torchbss.problem.labels import labels_of


def _outputs(outputs: Any) -> tuple[str, ...]:
    if outputs is None:
        return ()
    names = (outputs,) if isinstance(outputs, str) or not np.iterable(outputs) else tuple(outputs)
    plain = all(isinstance(name, str) and name.strip() and name != "crash" for name in names)
    if not names or not plain or len(set(names)) < len(names):
        raise ValueError(
            f"outputs must be different names, other than 'crash', not {outputs!r:.200}"
        )
    return names


def _system(system: Any, outputs: tuple[str, ...]) -> str | CutSets | None:
    if system is None or (isinstance(system, str) and system in ("series", "parallel")):
        return system
    places = {name: index for index, name in enumerate(outputs)}
    try:
        cuts = tuple(tuple(sorted({places.get(i, i) for i in cut})) for cut in system)
    except TypeError:
        cuts = ()
    indices = [index for cut in cuts for index in cut]
    if cuts and all(cuts) and all(isinstance(i, numbers.Integral) and int(i) >= 0 for i in indices):
        return tuple(tuple(map(int, cut)) for cut in cuts)
    raise ValueError(
        "system must be 'series', 'parallel' or a list of cut sets of output numbers from 0, "
        f"or of names in outputs=, such as [[0, 1], [2]], not {system!r}"
    )


def _times(times: Any) -> tuple[float, ...]:
    if times is None:
        return ()
    if np.ndim(times) != 1 or not len(times):
        raise ValueError(f"times must be a list of numbers, one for each output: {times!r:.200}")
    values = tuple(arguments.finite("each of times", time) for time in times)
    if len(late := np.flatnonzero(np.diff(values) <= 0)):
        first, second = values[late[0] : late[0] + 2]
        raise ValueError(f"times must increase, but {second:g} follows {first:g}")
    return values


def _entry(name: str, value: Any, none: float) -> float:
    if value is None or (isinstance(value, numbers.Real) and value == none):
        return none
    if isinstance(value, numbers.Real) and value == -none:
        raise ValueError(f"{name} is {value}, which leaves no safe value: {none} means no limit")
    return arguments.finite(name, value)


def _side(name: str, given: Any, outputs: tuple[str, ...]) -> list[float]:
    """One entry, or one for each output."""
    none = math.inf if name == "above" else -math.inf
    if hasattr(given, "reindex") and outputs and labels_of(given, "index"):
        if repeated := [label for label, count in Counter(given.index).items() if count > 1]:
            raise ValueError(f"{name} has the label {repeated[0]!r} more than once: keep one")
        given = dict(given)
    if isinstance(given, Mapping):
        if unknown := set(given) - set(outputs):
            known = f"the outputs are {list(outputs)!r:.200}" if outputs else "give outputs= too"
            raise ValueError(f"{name} names the output {unknown.pop()!r}, but {known}")
        return [_entry(f"{name} of {key!r}", given.get(key), none) for key in outputs] or [none]
    given = given.tolist() if hasattr(given, "tolist") else given
    while isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if isinstance(given, str | bytes) or not np.iterable(given):
        return [_entry(name, given, none)]
    if not (entries := list(given)):
        raise ValueError(f"{name} is empty: give a number, or one for each output")
    labels = [*map(repr, outputs), *(f"output {j}" for j in range(len(outputs), len(entries)))]
    return [
        _entry(f"{name} of {label}", v, none) for label, v in zip(labels, entries, strict=False)
    ]


def _check_counts(counts: dict[str, int], outputs: tuple[str, ...]) -> None:
    if len(set(counts.values())) < 2:
        return
    stated = " and ".join(f"{name} has {count}" for name, count in counts.items())
    fewest = min(counts.values())
    odd = repr(outputs[fewest]) if fewest < len(outputs) else fewest
    raise ValueError(
        f"each output needs one entry, but {stated}, so the output {odd} is in doubt. For no "
        "limit, write inf in above and -inf in below"
    )


def _check(event: Event) -> None:
    if len(event.unlimited) == len(event.above):
        raise ValueError("give a finite limit in above or below, or nothing can fail")
    for output in np.flatnonzero(np.less_equal(event.above, event.below)).tolist():
        own = f" of {event.label(output)}" * bool(event.outputs or event.above[1:])
        raise ValueError(
            f"the limits{own} leave no safe value: it fails above {event.above[output]:g}, and "
            f"below {event.below[output]:g}. Swap them, or give one of above and below"
        )
    used = {j for cut in event.system for j in cut} if isinstance(event.system, tuple) else set()
    if event.count and max(used, default=0) >= event.count:
        known = event.outputs or f"{event.count} in all"
        raise ValueError(f"system has the output {max(used)}, but outputs are {known}")
    if idle := used & set(event.unlimited):
        raise ValueError(f"system has {event.label(min(idle))}, which has no limit: give it one")
    if event.times and event.system != "series":
        raise ValueError("with times, failure at any time counts: leave out system")


def event(
    above: Any,
    below: Any,
    system: Any = None,
    on_error: Any = "raise",
    outputs: Any = None,
    times: Any = None,
) -> Event:
    on_error = arguments.choice("on_error", on_error, ("raise", "failure", "safe", "skip"))
    names, steps = _outputs(outputs), _times(times)
    sides = {"above": _side("above", above, names), "below": _side("below", below, names)}
    counts = {name: len(side) for name, side in sides.items() if len(side) > 1}
    own_limits = bool(counts) or not (above is None or below is None)
    counts |= {name: len(own) for name, own in (("outputs", names), ("times", steps)) if own}
    _check_counts(counts, names)
    if len(names) > 1 and system is None and not (own_limits or steps):
        raise ValueError("for several outputs, say how they fail together, as with system='series'")
    maybe_one = system is None and own_limits and not counts
    if system is None and (steps or maybe_one or max(counts.values(), default=1) > 1):
        system = "series"
    upper, lower = (tuple(side.tolist()) for side in np.broadcast_arrays(*sides.values()))
    stated = Event(upper, lower, _system(system, names), on_error, names, steps, maybe_one)
    _check(stated)
    return stated
