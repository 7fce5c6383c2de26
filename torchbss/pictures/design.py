"""Pictures of a family of problems: a fragility curve, the safe designs, the search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchbss.answer import Answer
from torchbss.methods.adaptive.design.region import Region
from torchbss.pictures.style import BLUE, GREY, RED, Units, axes_of, labelled, ticker, tidy

Course = Sequence[tuple[int, np.ndarray, float]]


def fragility(
    name: str, values: np.ndarray, answers: Sequence[Answer], ax: Any, units: Units
) -> Any:
    rows = np.array([(v, a.probability, *a.interval) for v, a in zip(values, answers, strict=True)])
    x, p, low, high = rows[np.argsort(values)].T
    if np.isnan(p).all():
        raise ValueError(f"this run has no curve to show. {answers[0].message}")
    ax, bounded = axes_of(ax), low == 0
    bottom = min(high.min(), low[~bounded].min(initial=1)) / 10
    ax.fill_between(x, low.clip(bottom), high, color=BLUE, alpha=0.2, lw=0, label="95% band")
    ax.plot(x, np.where(p > 0, p, np.nan), ".-", color=BLUE, lw=1, label="estimate")
    if bounded.any():
        ax.plot(x[bounded], high[bounded], "v", ms=4, color=BLUE, mfc="white", label="at most")
    ax.set(yscale="log", ylim=(bottom, min(1.5, 10 * high.max())))
    return tidy(ax, labelled(name, units), "probability of failure", "Fragility")


def region(grid: Region, best: Mapping[str, float], path: Course, ax: Any, units: Units) -> Any:
    ax, plane = axes_of(ax), (grid.first, grid.second)
    for values, colour, alpha, label in (
        (grid.excess, BLUE, 0.2, "safe, roughly"),
        (grid.slack, "0.88", 1.0, "not allowed"),
    ):
        if (values < 0).any():
            ax.contourf(*plane, values, [np.nanmin(values) - 1, 0], colors=colour, alpha=alpha)
            ax.fill([], [], color=colour, alpha=alpha, lw=0, label=label)
    ax.clabel(ax.contour(*plane, grid.cost, 6, colors=GREY, linewidths=0.6), fontsize="x-small")
    ax.plot(*np.array([row[1] for row in path]).T, ".", ms=4, color=BLUE, label="designs tried")
    ax.plot(*best.values(), "*", ms=12, color=RED, clip_on=False, label="best")
    first, second = (labelled(name, units) for name in best)
    return tidy(ax, first, second, "Safe designs, and lines of equal cost")


def course(path: Course, cost: float, ax: Any, units: Units) -> Any:
    ax, (calls, _, costs) = axes_of(ax), zip(*path, strict=True)
    ax.step(calls, costs, ".-", where="post", color=BLUE, lw=1, label="design tried")
    ax.axhline(cost, color=RED, lw=1, label="best")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return tidy(ax, "simulator calls", labelled("cost", units), "The search")
