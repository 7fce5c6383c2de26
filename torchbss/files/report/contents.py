"""What a reviewer is told of a result: the question, the answer, and its limits."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from torchbss.analysis import display, settings
from torchbss.analysis.summary import SCORES, Summary
from torchbss.errors import warn
from torchbss.files.journal import PathLike
from torchbss.files.report import page
from torchbss.files.report.unchecked import unchecked
from torchbss.problem.event import Event

Rows = list[tuple[str, str]]
Pictures = Callable[[], Sequence[tuple[str, bytes]]]

_QUESTIONS = {
    "estimate": "The probability of failure",
    "quantile": "The threshold for a probability of failure",
    "sweep": "The probability of failure over a parameter",
    "optimize": "The cheapest safe design",
}
_SYSTEMS = {"series": "any output fails", "parallel": "all the outputs fail"}
_SHOWN_APART = "laws", "dependence", "limits", "simulator", "versions"
_NO_PICTURES = "The report has no pictures, as matplotlib is missing: install the 'plot' extra."
_USUAL = [np.abs(SCORES - score).argmin() for score in (0, -2, 2)]


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_text(own)}" for name, own in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _pairs(entries: dict[str, Any]) -> Rows:
    return [(name, _text(value)) for name, value in entries.items()]


def _limits(event: Event) -> Rows:
    """One row for each output, unless they all have the same limits and no names."""

    def sides(output: int) -> str:
        ends = {"below": event.below, "above": event.above}
        own = {side: values[output % len(values)] for side, values in ends.items()}
        words = [f"{side} {limit:.10g}" for side, limit in own.items() if np.isfinite(limit)]
        return f"fails {' or '.join(words)}" if words else "has no limit"

    count = len(event.outputs) or (len(event.above) if len({*event.above, *event.below}) > 2 else 0)
    if count < 2 and not event.outputs:
        return [("the output" if event.system is None else "each output", sides(0))]
    return [(event.label(output), sides(output)) for output in range(count)]


def _by_member(entries: dict[str, Any], header: tuple[str, str], values: Sequence[float]) -> str:
    """Where the members of a sweep differ, the entries are lists, and each value gets a row."""
    lists = {name: own for name, own in entries.items() if isinstance(own, list)}
    common = [(name, own) for name, own in entries.items() if name not in lists]
    rows = zip(map(_text, values), *lists.values(), strict=True) if lists else ()
    return page.table(common, header) + page.table(list(rows), ("at the value", *lists))


def _question(members: Sequence[Summary], stated: dict[str, Any]) -> str:
    event, simulator = members[0].findings.event, dict(stated["simulator"])
    rows = [("simulator", _text(simulator.pop("function")))]
    rows += _pairs({name: value for name, value in simulator.items() if value and value != "raise"})
    if event.times:
        rows.append(
            ("times", f"{len(event.times):,}, from {event.times[0]:g} to {event.times[-1]:g}")
        )
    systems = [own.findings.event.system for own in members]
    if event.system is not None:
        cuts = dict.fromkeys(cut for own in systems if isinstance(own, tuple) for cut in own)
        words = ", or ".join(" and ".join(map(event.label, cut)) for cut in cuts)
        rows.append(("failure means", _SYSTEMS.get(str(event.system), f"failure of {words}")))
    limits = settings.merged([dict(_limits(own.findings.event)) for own in members])
    return page.table(rows) + _by_member(limits, ("output", "limits"), stated.get("values", ()))


def _inputs(members: Sequence[Summary], laws: dict[str, Any]) -> str:
    """For a vector or a field the numbers differ by value, and the pictures show them. A design
    with several targets has no one design point.
    """
    summary, point, shares = members[0], None, {}
    if len(members) == 1:
        point = summary.answer.design_point
        with suppress(ValueError):
            shares = summary.importances()
    quantiles, rows = summary.quantiles()[0][:, _USUAL], []
    for name, own in summary.outline.inputs.items():
        cells = ["", "", ""]
        if isinstance(own, int):
            median, low, high = (f"{value:.4g}" for value in quantiles[own])
            cells = [median, f"{low} to {high}", "" if point is None else f"{point[own]:.4g}"]
        rows.append(
            [name, _text(laws[name]), *cells, f"{shares[name]:.0%}" if name in shares else ""]
        )
    header = "input", "law", "median", "2.3% to 97.7%", "design point", "importance"
    return page.table(rows, header)


def _dependence(own: Any) -> str:
    if isinstance(own, list) and all(pair and isinstance(pair[0], str) for pair in own):
        rows = [[first, second, f"{value:.4g}"] for first, second, value in own]
        return page.table(rows, ("input", "and", "correlation of their Gaussian copula"))
    return page.paragraph(
        f"Dependence: {_text(own)}" if own else "No correlation between inputs was given."
    )


def _pictures(draw: Pictures) -> str:
    try:
        return "\n".join(page.image(*own) for own in draw())
    except ImportError:
        warn(_NO_PICTURES)
        return page.paragraph(_NO_PICTURES)


def write(
    path: PathLike,
    run: Summary,
    members: Sequence[Summary],
    stated: dict[str, Any],
    rows: Rows,
    draw: Pictures,
) -> None:
    """A `run` has one result, or the `members` of a family. The `rows` are those that it prints,
    and end with its verdict.
    """
    (*answer, (verdict, message)), method = rows, run.answer.method
    if method != "quantile" and run is members[0]:  # also one member of a family
        method = "estimate"
    if method == "sweep":
        laws, lead = _by_member(stated["laws"], ("input", "law"), stated["values"]), ""
    else:
        laws = _inputs(members, stated["laws"])
        lead = ": " + "; ".join(" ".join(row) for row in answer[:2])
    lead, converged = verdict[0].upper() + verdict[1:] + lead, verdict == display.CONVERGED
    others = {
        n: value for n, value in stated.items() if n not in _SHOWN_APART and value is not None
    }
    sections = {
        "The question": _question(members, stated),
        "The inputs and their laws": laws + _dependence(stated["dependence"]),
        "The answer": page.table(answer, folded=False),
        "Why the run stopped": page.paragraph(message),
        "What was not checked": page.points(
            unchecked(run, converged, members[0].findings.modelled)
        ),
        "Pictures": _pictures(draw),
        "Settings": page.table(_pairs(others)),
        "Versions": page.table(_pairs(stated["versions"])),
    }
    title = _QUESTIONS[method]
    page.write(path, title, page.verdict(lead, converged), sections)
