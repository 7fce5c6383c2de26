"""Pictures of a Result. Each function takes matplotlib axes, or makes them, and returns them.

Axes carry the inputs' names and are in the user's units. `units` adds a unit to a name's label,
and under the key `"output"` to the output's: `units={"load": "MPa", "output": "m"}`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchbss.result import Result

try:
    from matplotlib import pyplot, ticker
except ImportError:
    raise ImportError("torchbss.plot needs matplotlib: install the 'plot' extra") from None

__all__ = ["convergence", "exceedance", "failures", "importances", "leave_one_out", "levels"]

Units = Mapping[str, str] | None
_BLUE, _RED, _GREY = "#2166ac", "#b2182b", "#8c8c8c"
_MOST_BARS = 15


def _axes(ax: Any) -> Any:
    return pyplot.subplots(figsize=(5.2, 3.9), layout="constrained")[1] if ax is None else ax


def _label(name: str, units: Units) -> str:
    text = f"{name} ({units[name]})" if units and name in units else name
    return text.replace("$", r"\$")


def _column(result: Result, name: str | int) -> int:
    column = result.names.index(name) if name in result.names else name
    if column not in result._space.marginals:
        raise ValueError(f"{name!r} is not one of the random inputs {result._space.random_names}")
    return int(column)


def _ranked(result: Result) -> list[str]:
    """The random inputs, the most important first."""
    if not len(result.samples):
        return result._space.random_names
    shares = result.importances()
    return sorted(shares, key=lambda name: -shares[name])


def _tidy(ax: Any, xlabel: str, ylabel: str, title: str) -> Any:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    for axis, scale in ((ax.xaxis, ax.get_xscale()), (ax.yaxis, ax.get_yscale())):
        if scale == "linear" and isinstance(axis.get_major_formatter(), ticker.ScalarFormatter):
            axis.get_major_formatter().set_powerlimits((-3, 4))
            axis.get_major_locator().set_params(nbins=6)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.9, edgecolor="0.8")
    return ax


def convergence(result: Result, ax: Any = None) -> Any:
    """The estimate and its 95% interval against the number of calls."""
    steps = [step for step in result.history if step.probability > 0]
    if not steps:
        raise ValueError("this run made no estimate along the way")
    ax = _axes(ax)
    calls, estimates, low, high = np.array(
        [(s.n_evaluations, s.probability, *s.interval) for s in steps]
    ).T
    # Early intervals can span thirty decades, which would flatten everything else.
    bottom = max(min(low.min(), estimates.min()) / 1.3, estimates[-1] / 100)
    top = min(max(high.max(), estimates.max()) * 1.3, estimates[-1] * 100)
    ax.fill_between(
        calls, low.clip(bottom), high, color=_BLUE, alpha=0.2, lw=0, label="95% interval"
    )
    ax.plot(calls, estimates, ".-", color=_BLUE, label="estimate")
    ax.set(yscale="log", ylim=(bottom, top))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return _tidy(ax, "simulator calls", "probability of failure", "Convergence")


def _contours(result: Result, ax: Any, columns: list[int], thresholds: list[float]) -> None:
    """Where the surrogate's median meets each threshold; the last is drawn as the boundary."""
    space, belief = result._space, result._belief
    if belief is None or space.dimension != 2:
        return
    grids = np.meshgrid(*(np.linspace(a, b, 200) for a, b in (ax.get_xlim(), ax.get_ylim())))
    x = np.tile(result.x[0], (grids[0].size, 1))
    x[:, columns] = np.stack([grid.ravel() for grid in grids], axis=1)
    z = torch.from_numpy(space.to_normal(x))
    for threshold in thresholds:
        own = threshold == result.threshold
        moved = belief if own else belief.at(result._event.sign * threshold)
        flat = moved(z.nan_to_num()).margin().masked_fill(z.isnan().any(1), torch.nan)
        margin = flat.reshape(grids[0].shape).numpy()
        if np.nanmin(margin) < 0 < np.nanmax(margin):
            last = threshold == thresholds[-1]
            style = (
                {"colors": _RED}
                if last
                else {"colors": _GREY, "linewidths": 0.6, "linestyles": "--"}
            )
            ax.contour(*grids, margin, [0], **style)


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
    `inputs` picks the plane; the default is the two most important.
    """
    columns = [_column(result, name) for name in inputs or _ranked(result)[:2]]
    if len(columns) != 2:
        raise ValueError("levels needs two random inputs")
    if stage is not None and not 1 <= stage <= len(result.stages):
        raise ValueError(f"stage must lie between 1 and {len(result.stages)}, not {stage!r}")
    ax, stages = _axes(ax), result.stages[:stage]
    columns = columns if inputs else sorted(columns)
    colours = pyplot.get_cmap("viridis")(np.linspace(0.05, 0.85, len(result.stages)))
    for index, shown in list(enumerate(stages))[-1 if stage else 0 :]:
        label = "particles" if index == len(stages) - 1 else None
        ax.scatter(
            *shown.particles[:, columns].T, s=3, color=colours[index], lw=0, alpha=0.6, label=label
        )
    calls = result.x[:, columns]
    if stage is None and len(result.samples):
        ax.scatter(*result.samples[:500, columns].T, s=3, color=_RED, lw=0, label="failures")
    if result._belief is not None:
        probes = result.probes
        if stage is not None:
            first = sum(step.phase == "first design" for step in result.history) + 1
            end = len(calls) - result.n_evaluations + first + sum(s.n_evaluations for s in stages)
            calls, probes = calls[:end], probes[:end]
        ax.scatter(
            *calls[~probes].T, s=20, marker="^", color="black", lw=0, label="calls", zorder=3
        )
        if probes.any():
            ax.scatter(*calls[probes].T, s=20, marker="x", color="black", lw=1, label="probes")
    ax.update_datalim(result.x[:2000, columns])
    ax.margins(0.08)
    thresholds = [s.threshold for s in stages if np.isfinite(s.threshold)]
    _contours(result, ax, columns, thresholds + [result.threshold] * (stage is None))
    title = (
        "Levels and calls" if stage is None else f"Level {stage}: p = {stages[-1].probability:.1e}"
    )
    across, up = (_label(result.names[j], units) for j in columns)
    return _tidy(ax, across, up, title)


def failures(
    result: Result, ax: Any = None, *, name: str | int | None = None, units: Units = None
) -> Any:
    """One input given failure, against its own law. The default is the most important input."""
    if not len(result.samples):
        raise ValueError("this result has no failure samples")
    column, ax = _column(result, _ranked(result)[0] if name is None else name), _axes(ax)
    z = torch.linspace(-3.5, 3.5, 281, dtype=torch.float64)
    x = result._space.marginals[column].from_normal(z).numpy()
    density = np.diff(torch.special.ndtr(z).numpy()) / np.diff(x)
    ax.fill_between((x[1:] + x[:-1]) / 2, density, color=_GREY, alpha=0.4, lw=0, label="input law")
    ax.hist(
        result.samples[:, column], 40, density=True, color=_RED, alpha=0.75, label="given failure"
    )
    return _tidy(ax, _label(result.names[column], units), "density", "Where it fails")


def importances(result: Result, ax: Any = None) -> Any:
    """Each input's importance, for the 15 most important."""
    shares, ax = result.importances(), _axes(ax)
    names = sorted(shares, key=lambda name: shares[name])[-_MOST_BARS:]
    bars = ax.barh(
        [_label(name, None) for name in names], [shares[n] for n in names], 0.6, color=_BLUE
    )
    ax.bar_label(bars, [f"{shares[name]:.0%}" for name in names], padding=3, fontsize="small")
    ax.margins(x=0.12)
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    return _tidy(ax, "share", "", "Importance")


def exceedance(
    result: Result, ax: Any = None, *, thresholds: Any = None, units: Units = None
) -> Any:
    """The probability against the threshold. Hollow markers show where it was not refined."""
    curve, ax = result.exceedance(thresholds), _axes(ax)
    t, p, bottom = curve.thresholds, curve.probability, max(curve.probability.min() / 30, 1e-35)
    ax.fill_between(
        t, curve.low.clip(bottom), curve.high, color=_BLUE, alpha=0.2, lw=0, label="95% band"
    )
    ax.plot(t, p, color=_BLUE, lw=1)
    for shown, face, label in (
        (curve.refined, _BLUE, "refined"),
        (~curve.refined, "white", "not refined"),
    ):
        if shown.any():
            ax.plot(t[shown], p[shown], "o", ms=4, color=_BLUE, mfc=face, label=label)
    ax.axvline(result.threshold, color=_RED, lw=1, label="threshold")
    ax.set(yscale="log", ylim=(bottom, 1.5))
    side = "above" if result._event.sign > 0 else "below"
    return _tidy(ax, _label("output", units), f"probability of lying {side}", "Exceedance")


def leave_one_out(result: Result, ax: Any = None, *, units: Units = None) -> Any:
    """Each call's error when it is predicted from the others, in predicted standard deviations."""
    if not result.diagnostics:
        raise ValueError("this result has no surrogate of the output's values")
    ax, several = _axes(ax), len(result.diagnostics) > 1
    ax.axhspan(-1.96, 1.96, color=_GREY, alpha=0.2, lw=0, label="95% expected")
    for check in result.diagnostics:
        style = {"label": f"output {check.output}"} if several else {"color": _BLUE}
        ax.scatter(check.observed, check.residuals, s=14, **style)
    ax.axvline(result.threshold, color=_RED, lw=1, label="threshold")
    return _tidy(ax, _label("output", units), "standardised error", "Leave-one-out")


def sheet(result: Result) -> Any:
    """Every picture that this result can give, on one figure."""
    sampled, modelled = len(result.samples) > 0, bool(result.diagnostics)
    by_sign = result._belief and any(not c.warp and not c.void for c in result._belief.components)
    wanted = [
        (convergence, sum(step.probability > 0 for step in result.history) > 1),
        (levels, result._space.dimension > 1 and (sampled or modelled)),
        (failures, sampled),
        (importances, sampled or result.importance_factors is not None),
        (exceedance, sampled and modelled and not by_sign),
        (leave_one_out, modelled),
    ]
    panels: list[Any] = [panel for panel, possible in wanted if possible]
    if not panels:
        raise ValueError(f"this result has nothing to draw. {result.message}")
    width, height = min(3, len(panels)), 1 + (len(panels) > 3)
    figure = pyplot.figure(figsize=(4.3 * width, 3.5 * height + 0.3), layout="constrained")
    for index, panel in enumerate(panels, 1):
        panel(result, figure.add_subplot(height, width, index))
    summary = ";  ".join(" ".join(line.split()) for line in str(result).splitlines()[:3])
    figure.suptitle(summary + ("" if result.converged else ";  NOT CONVERGED"), fontsize="medium")
    return figure
