"""All the pictures of a result: on one figure, or as images for a report."""

import io
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from torchbss.analysis.display import as_text
from torchbss.analysis.summary import Summary
from torchbss.pictures import blocks, curves, inputs, levels
from torchbss.pictures.style import SIZE, Units, pyplot
from torchbss.surrogate.tuning import MOST_OWN

Panel = Callable[[Any], Any]  # draws on the axes that it is given

_NOT_DRAWN = ValueError, ArithmeticError
_DOTS = 150  # to an inch, in a report


def panels(summary: Summary, units: Units) -> list[Panel]:
    answer, outline = summary.answer, summary.outline
    sampled, blocked = len(answer.samples) > 0, bool(outline.blocks)
    placed = sampled or bool(answer.diagnostics)
    many = not summary.findings.event.uniform or len(answer.components) > MOST_OWN
    every: list[tuple[bool, Panel]] = [
        (sum(s.probability > 0 for s in answer.history) > 1, partial(curves.convergence, answer)),
        (blocked, partial(blocks.values, summary, units=units)),
        (blocked, partial(blocks.importances, summary)),
        (placed and not blocked, partial(levels.levels, summary, units=units)),
        (not blocked, partial(inputs.failures, summary, units=units)),
        (len(outline.inputs) > 1 or not blocked, partial(inputs.importances, summary)),
        (many, partial(curves.violations, answer)),
        (sampled and not many, partial(curves.exceedance, summary, units=units)),
        (True, partial(curves.leave_one_out, answer, units=units)),
    ]
    return [draw for wanted, draw in every if wanted]


def sheet(summary: Summary, units: Units) -> Any:
    """A panel that cannot be drawn is left out."""
    answer, figure = summary.answer, pyplot.figure(layout="constrained")
    for draw in panels(summary, units):
        ax = figure.add_subplot()
        try:
            draw(ax)
        except _NOT_DRAWN:
            ax.remove()
    if not (count := len(figure.axes)):
        pyplot.close(figure)
        raise ValueError(f"this result has nothing to draw. {answer.message}")
    width, height = min(3, count), 1 + (count > 3)
    figure.set_size_inches(4.6 * width, 3.9 * height + 0.3)
    grid = figure.add_gridspec(height, width)
    for index, ax in enumerate(figure.axes):
        ax.set_subplotspec(grid[index])
    words = ";  ".join(" ".join(line.split()) for line in as_text(answer).splitlines()[:3])
    figure.suptitle(words + ("" if answer.converged else ";  NOT CONVERGED"), fontsize="medium")
    return figure


def images(wanted: Iterable[Panel]) -> list[tuple[str, bytes]]:
    """The title and the PNG of each panel that can be drawn. No window opens."""
    found = []
    for draw in wanted:
        figure, image = Figure(SIZE, layout="constrained"), io.BytesIO()
        with suppress(*_NOT_DRAWN):
            draw(ax := figure.add_subplot())
            figure.savefig(image, format="png", dpi=_DOTS, metadata={"Software": None})
            found.append((ax.get_title("left"), image.getvalue()))
    return found


def of_report(summary: Summary, units: Units) -> list[tuple[str, bytes]]:
    def over_time(ax: Any) -> None:
        curve, low, high = summary.course()
        curves.over_time(summary.answer.times, curve, low, high, ax, units)

    return images([*panels(summary, units), *[over_time] * bool(summary.answer.times)])
