"""Levels, particles and calls in the plane of two inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cm, colors

from torchbss.analysis.inputs.plane import MARGIN, Plane
from torchbss.analysis.summary import Summary
from torchbss.pictures.inputs import column_of, ranked
from torchbss.pictures.style import GREY, RED, Units, axes_of, labelled, pyplot, tidy
from torchbss.records import Stage

_PIECES = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7f7f00"
_CALLS: dict[str, dict[str, Any]] = {
    "calls": {"marker": "^", "color": "black", "lw": 0, "s": 20},
    "probes": {"marker": "x", "color": "black", "lw": 1, "s": 20},
    "crashes": {"marker": "s", "facecolor": "#ff7f00", "edgecolor": "black", "lw": 0.6, "s": 24},
}
_MOST_TICKS = 10


def _particles(ax: Any, stages: Sequence[Stage], columns: list[int], stage: int | None) -> None:
    """With a key that gives each level's probability."""
    shades = pyplot.get_cmap("viridis")(np.linspace(0.05, 0.85, len(stages)))
    for index in range(len(stages)) if stage is None else [stage - 1]:
        points, label = stages[index].particles[:, columns], "particles" if stage else None
        ax.scatter(*points.T, s=3, color=shades[index], lw=0, alpha=0.6, label=label)
    if stages and stage is None:
        scale = cm.ScalarMappable(colors.Normalize(0, len(stages)), colors.ListedColormap(shades))
        key = ax.figure.colorbar(scale, cax=ax.inset_axes([1.03, 0, 0.04, 1]))
        shown = range(len(stages))[:: -(-len(stages) // _MOST_TICKS)]
        labels = [f"{j + 1}: {stages[j].probability:.0e}" for j in shown]
        key.set_ticks(np.add(shown, 0.5), labels=labels, fontsize="x-small")
        key.set_label("particles, by level and its probability", fontsize="small")


def _calls(ax: Any, summary: Summary, columns: list[int], stage: int | None) -> None:
    answer = summary.answer
    kinds = np.where(summary.crashed(), "crashes", np.where(answer.probes, "probes", "calls"))
    if stage is not None:
        first = sum(step.phase == "first design" for step in answer.history) + 1
        later = sum(own.n_evaluations for own in answer.stages[:stage])
        kinds[len(kinds) - answer.n_evaluations + first + later :] = ""
    for kind in _CALLS if summary.findings.modelled else ["crashes"]:
        if len(points := answer.x[kinds == kind][:2000, columns]):
            ax.scatter(*points.T, label=kind, zorder=3, **_CALLS[kind])


def _contours(ax: Any, plane: Plane, swapped: bool, stage: int | None) -> None:
    """Where the surrogate's median meets each level, and the limit state."""
    grids, limits = np.meshgrid(*plane.axes)[:: -1 if swapped else 1], ax.axis()
    for ruling in plane.rulings:
        for piece in np.unique(ruling):
            colour = _PIECES[piece % len(_PIECES)]
            ax.contourf(*grids, ruling == piece, [0.5, 1.5], colors=colour, alpha=0.08, zorder=0)
    drawn = [m for m in plane.margins[:stage] if (m < 0).any() and (m > 0).any()]
    for margin in drawn[:-1]:
        ax.contour(*grids, margin, [0], colors=GREY, linewidths=0.6, linestyles="--")
    if drawn[1:]:
        ax.plot([], [], "--", color=GREY, lw=0.6, label="levels")
    if drawn:
        ax.contour(*grids, drawn[-1], [0], colors=RED)
        ax.plot([], [], color=RED, label="this level" if stage else "limit state")
    ax.axis(limits)


def levels(
    summary: Summary,
    ax: Any = None,
    *,
    stage: int | None = None,
    inputs: Sequence[str | int] | None = None,
    units: Units = None,
) -> Any:
    answer = summary.answer
    columns = [column_of(summary, name) for name in inputs or ranked(summary)[:2]]
    if len(columns) != 2:
        raise ValueError("levels needs two random inputs")
    if stage is not None and not 1 <= stage <= len(answer.stages):
        raise ValueError(f"stage must lie between 1 and {len(answer.stages)}, not {stage!r}")
    ax, columns = axes_of(ax), columns if inputs else sorted(columns)
    _particles(ax, answer.stages, columns, stage)
    if stage is None and len(answer.samples):
        ax.scatter(*answer.samples[:500, columns].T, s=3, color=RED, lw=0, label="failures")
    _calls(ax, summary, columns, stage)
    for index, x in enumerate(summary.pieces() if stage is None else ()):
        ring = {"s": 60, "facecolor": "none", "edgecolor": _PIECES[index % len(_PIECES)]}
        ax.scatter(*x[:, columns].T, label=f"piece {index + 1}", zorder=4, **ring)
    ax.update_datalim(answer.x[:2000, columns])
    ax.margins(MARGIN)
    if columns[0] != columns[1] and (plane := summary.plane()) is not None:
        _contours(ax, plane, columns[0] > columns[1], stage)
    title = "Levels and calls"
    if stage is not None:
        title = f"Level {stage}: p = {answer.stages[stage - 1].probability:.1e}"
    across, up = (labelled(answer.names[j], units) for j in columns)
    return tidy(ax, across, up, title)
