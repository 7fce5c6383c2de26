"""All the pictures of a result on one figure."""

from collections.abc import Callable
from typing import Any

from torchbss.analysis.display import as_text
from torchbss.analysis.findings import Findings
from torchbss.answer import Answer
from torchbss.pictures import blocks, curves, inputs
from torchbss.pictures.style import Units, pyplot
from torchbss.surrogate.tuning import MOST_OWN


def sheet(answer: Answer, findings: Findings, design_point: Callable[[], Any], units: Units) -> Any:
    """A panel that cannot be drawn is left out."""
    sampled, modelled = len(answer.samples) > 0, bool(answer.diagnostics)
    blocked = bool(findings.space.blocks)
    many = not findings.event.uniform or len(answer.components) > MOST_OWN
    panels: list[tuple[bool, Callable[[Any], Any]]] = [
        (
            sum(s.probability > 0 for s in answer.history) > 1,
            lambda ax: curves.convergence(answer, ax),
        ),
        (blocked, lambda ax: blocks.values(answer, findings, design_point(), ax, units=units)),
        (blocked, lambda ax: blocks.importances(answer, findings, ax)),
        (
            (sampled or modelled) and not blocked,
            lambda ax: inputs.levels(answer, findings, ax, units=units),
        ),
        (not blocked, lambda ax: inputs.failures(answer, findings, ax, units=units)),
        (
            len(findings.space.inputs) > 1 or not blocked,
            lambda ax: inputs.importances(answer, findings, ax),
        ),
        (many, lambda ax: curves.violations(answer, ax)),
        (sampled and not many, lambda ax: curves.exceedance(answer, findings, ax, units=units)),
        (True, lambda ax: curves.leave_one_out(answer, ax, units=units)),
    ]
    figure = pyplot.figure(layout="constrained")
    for draw in (draw for wanted, draw in panels if wanted):
        ax = figure.add_subplot()
        try:
            draw(ax)
        except (ValueError, ArithmeticError):
            ax.remove()
    if not (count := len(figure.axes)):
        pyplot.close(figure)
        raise ValueError(f"this result has nothing to draw. {answer.message}")
    width, height = min(3, count), 1 + (count > 3)
    figure.set_size_inches(4.3 * width, 3.9 * height + 0.3)
    grid = figure.add_gridspec(height, width)
    for index, ax in enumerate(figure.axes):
        ax.set_subplotspec(grid[index])
    summary = ";  ".join(" ".join(line.split()) for line in as_text(answer).splitlines()[:3])
    figure.suptitle(summary + ("" if answer.converged else ";  NOT CONVERGED"), fontsize="medium")
    return figure
