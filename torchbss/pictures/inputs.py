"""Pictures of single inputs: which matter, and where they lie at failure."""

from typing import Any

import numpy as np
from scipy import special

from torchbss.analysis.summary import SCORES, Summary
from torchbss.pictures.style import GREY, RED, Units, axes_of, bars, labelled, tidy

_MOST_BARS = 15


def column_of(summary: Summary, name: str | int) -> int:
    if isinstance(name, str) or name not in summary.outline.random:
        return summary.outline.random_column(str(name))
    return int(name)


def ranked(summary: Summary) -> list[str]:
    """The random columns, the most important first. Of each block, one comes before the rest."""
    outline = summary.outline
    shares = summary.shares() if len(summary.answer.samples) else np.zeros(len(outline.names))
    columns = sorted(outline.random, key=lambda column: -shares[column])
    leading = {outline.owners[column]: column for column in reversed(columns)}
    first = sorted(leading, key=lambda name: (-shares[outline.inputs[name]].sum(), leading[name]))
    return [outline.names[j] for j in dict.fromkeys([*(leading[name] for name in first), *columns])]


def failures(
    summary: Summary, ax: Any = None, *, name: str | int | None = None, units: Units = None
) -> Any:
    if not len(summary.answer.samples):
        raise ValueError("this result has no failure samples")
    column = column_of(summary, ranked(summary)[0] if name is None else name)
    x, exact = (own[column] for own in summary.quantiles())
    ax, samples = axes_of(ax), summary.answer.samples[:, column]
    style: dict[str, Any] = {"color": GREY, "alpha": 0.4, "lw": 0, "label": "input law"}
    bins: Any = 40
    masses = np.diff(special.ndtr(SCORES))
    if exact:
        ax.fill_between((x[1:] + x[:-1]) / 2, masses / np.diff(x), **style)
    else:
        bins = np.histogram_bin_edges(np.append(x, samples), bins)
        ax.hist(x[1:], bins, weights=masses, density=True, **style)
    ax.hist(samples, bins, density=True, color=RED, alpha=0.75, label="given failure")
    return tidy(ax, labelled(summary.answer.names[column], units), "density", "Where it fails")


def importances(summary: Summary, ax: Any = None) -> Any:
    shares, ax = summary.importances(), axes_of(ax)
    names = sorted(shares, key=lambda name: shares[name])[::-1][:_MOST_BARS]
    return bars(ax, names, [shares[name] for name in names], "share", "Importance")
