"""Pictures of a field or a vector, over its points."""

from typing import Any

import numpy as np
from matplotlib import tri

from torchbss.analysis.summary import SCORES, Summary
from torchbss.pictures.style import BLUE, GREY, RED, Units, axes_of, labelled, tidy
from torchbss.problem.blocks.layout import columns_in, listed

_MOST_DOTS = 60  # with more points, a curve is drawn without them
_USUAL = [np.abs(SCORES - score).argmin() for score in (-1.96, 1.96)]


def _chosen(summary: Summary, name: str | None) -> tuple[str, np.ndarray]:
    """By default the block that matters most. The points of a vector are its values' numbers."""
    outline = summary.outline
    if name is None and outline.blocks:
        shares = summary.importances()
        name = max(outline.blocks, key=lambda own: shares.get(own, 0))
    if name is None or name not in outline.blocks:
        raise ValueError(f"name must be one of the vectors and fields {listed(outline.blocks)}")
    if name not in outline.fields:
        return name, np.arange(len(columns_in(outline.blocks[name])))[:, None]
    if (points := outline.fields[name][0]).shape[1] > 2:
        raise ValueError(
            f"{name!r} has points of {points.shape[1]} coordinates, and a picture takes two: draw "
            "result.by_name(result.design_point) with the tools of your mesh"
        )
    return name, points


def _over_a_plane(
    ax: Any, points: np.ndarray, values: np.ndarray, label: str, **style: Any
) -> None:
    try:
        drawn = ax.tripcolor(tri.Triangulation(*points.T), values, shading="gouraud", **style)
    except (ValueError, RuntimeError):  # the points lie on one line
        drawn = ax.scatter(*points.T, c=values, **style)
    ax.margins(0.01)
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label=label)


def _along_a_line(
    ax: Any, points: np.ndarray, values: np.ndarray, joined: bool, **style: Any
) -> None:
    order = np.argsort(points[:, 0])
    marks = "-" * joined + "." * (not joined or len(points) <= _MOST_DOTS)
    ax.plot(points[order, 0], values[order], marks, **style)


def _axis_labels(summary: Summary, name: str, points: np.ndarray, label: str) -> tuple[str, str]:
    if points.shape[1] == 2:
        return "first coordinate", "second coordinate"
    return "place" if name in summary.outline.fields else "index", label


def values(
    summary: Summary,
    ax: Any = None,
    *,
    name: str | None = None,
    units: Units = None,
) -> Any:
    """At the design point; or without one, the medians given failure."""
    (name, points), outline = _chosen(summary, name), summary.outline
    answer, point = summary.answer, summary.answer.design_point
    if point is None and not len(answer.samples):
        raise ValueError("this result has no design point, and no failure samples")
    columns, field, label = outline.blocks[name], outline.fields.get(name), labelled(name, units)
    own = np.median(answer.samples[:, columns], 0) if point is None else point[columns]
    ax, what = axes_of(ax), "median given failure" if point is None else "design point"
    if points.shape[1] == 2:
        _over_a_plane(ax, points, own, label, cmap="viridis")
        if field is not None and len(field[1]):
            ax.scatter(*field[1].T, s=8, color="white", edgecolor="black", lw=0.5, label="measured")
    else:
        order = np.argsort(points[:, 0])
        low, high = summary.quantiles()[0][columns][order][:, _USUAL].T
        ax.fill_between(points[order, 0], low, high, color=GREY, alpha=0.3, lw=0, label="usual 95%")
        _along_a_line(ax, points, own, field is not None, color=RED, label=what)
    return tidy(ax, *_axis_labels(summary, name, points, label), f"{labelled(name, None)}: {what}")


def importances(summary: Summary, ax: Any = None, *, name: str | None = None) -> Any:
    (name, points), outline = _chosen(summary, name), summary.outline
    shares = 100 * summary.shares()[outline.blocks[name]]
    ax, label = axes_of(ax), "share of a point (%)"
    if points.shape[1] == 2:
        _over_a_plane(ax, points, shares, label, cmap="Reds", vmin=0)
    else:
        _along_a_line(ax, points, shares, name in outline.fields, color=BLUE)
    title = f"Where {labelled(name, None)} matters"
    return tidy(ax, *_axis_labels(summary, name, points, label), title)
