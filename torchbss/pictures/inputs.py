"""Pictures in the space of the inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchbss.analysis.findings import Findings
from torchbss.analysis.inputs import importance
from torchbss.answer import Answer
from torchbss.pictures.style import GREY, RED, Units, axes_of, bars, labelled, pyplot, tidy
from torchbss.problem.marginals.continuous import Marginal

_MOST_BARS = 15
_PIECES = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7f7f00"


def _column(answer: Answer, findings: Findings, name: str | int) -> int:
    if isinstance(name, str) or name not in findings.space.laws:
        return findings.space.random_column(str(name))
    return int(name)


def _ranked(answer: Answer, findings: Findings) -> list[str]:
    """The random columns, the most important first. Of each block, one comes before the rest."""
    space = findings.space
    shares = importance.by_column(findings, None) if len(answer.samples) else 0 * space.spreads
    columns = sorted(space.laws, key=lambda column: -shares[column])
    leading = {space.owners[column]: column for column in reversed(columns)}
    first = sorted(leading, key=lambda name: (-shares[space.inputs[name]].sum(), leading[name]))
    return [answer.names[j] for j in dict.fromkeys([*(leading[name] for name in first), *columns])]


def _contours(
    answer: Answer, findings: Findings, ax: Any, columns: list[int], thresholds: list[float]
) -> None:
    """Where the surrogate's median meets each threshold; the last is drawn as the boundary."""
    space, belief = findings.space, findings.belief
    if belief is None or space.dimension != 2 or space.fields:
        return
    grids = np.meshgrid(*(np.linspace(a, b, 200) for a, b in (ax.get_xlim(), ax.get_ylim())))
    x = np.tile(answer.x[0], (grids[0].size, 1))
    x[:, columns] = np.stack([grid.ravel() for grid in grids], axis=1)
    z = torch.from_numpy(space.to_normal(space.nearest_possible(x) if space.stepped else x))
    for output in belief.outputs:
        if len(pieces := belief.pieces(output.number)) > 1:
            ruling = belief.ruling(output, z.nan_to_num()).reshape(grids[0].shape).numpy()
            for piece in set(pieces) & set(ruling.ravel().tolist()):
                colour = _PIECES[pieces.index(piece) % len(_PIECES)]
                ax.contourf(
                    *grids, ruling == piece, [0.5, 1.5], colors=colour, alpha=0.08, zorder=0
                )
    for threshold in thresholds:
        own = threshold == answer.threshold or np.isnan(threshold)
        moved = belief if own else belief.at(findings.event.oriented(threshold))
        flat = moved(z.nan_to_num()).margin().masked_fill(z.isnan().any(1), torch.nan)
        margin = flat.reshape(grids[0].shape).numpy()
        if np.nanmin(margin) < 0 < np.nanmax(margin):
            last = threshold == thresholds[-1] or np.isnan(threshold)
            style = (
                {"colors": RED} if last else {"colors": GREY, "linewidths": 0.6, "linestyles": "--"}
            )
            ax.contour(*grids, margin, [0], **style)


def levels(
    answer: Answer,
    findings: Findings,
    ax: Any = None,
    *,
    stage: int | None = None,
    inputs: Sequence[str | int] | None = None,
    units: Units = None,
) -> Any:
    columns = [_column(answer, findings, name) for name in inputs or _ranked(answer, findings)[:2]]
    if len(columns) != 2:
        raise ValueError("levels needs two random inputs")
    if stage is not None and not 1 <= stage <= len(answer.stages):
        raise ValueError(f"stage must lie between 1 and {len(answer.stages)}, not {stage!r}")
    ax, stages = axes_of(ax), answer.stages[:stage]
    columns = columns if inputs else sorted(columns)
    colours = pyplot.get_cmap("viridis")(np.linspace(0.05, 0.85, len(answer.stages)))
    for index, shown in list(enumerate(stages))[-1 if stage else 0 :]:
        label = "particles" if index == len(stages) - 1 else None
        ax.scatter(
            *shown.particles[:, columns].T, s=3, color=colours[index], lw=0, alpha=0.6, label=label
        )
    calls = answer.x[:, columns]
    if stage is None and len(answer.samples):
        ax.scatter(*answer.samples[:500, columns].T, s=3, color=RED, lw=0, label="failures")
    if findings.belief is not None:
        probes = answer.probes
        if stage is not None:
            first = sum(step.phase == "first design" for step in answer.history) + 1
            end = len(calls) - answer.n_evaluations + first + sum(s.n_evaluations for s in stages)
            calls, probes = calls[:end], probes[:end]
        ax.scatter(
            *calls[~probes].T, s=20, marker="^", color="black", lw=0, label="calls", zorder=3
        )
        if probes.any():
            ax.scatter(*calls[probes].T, s=20, marker="x", color="black", lw=1, label="probes")
    outputs = findings.belief.outputs if findings.belief and stage is None else ()
    if members := [own for output in outputs if len(output.members) > 1 for own in output.members]:
        for index, own in enumerate(members):
            x, colour = findings.space.to_user(torch.from_numpy(own)), _PIECES[index % len(_PIECES)]
            ring = {"s": 60, "facecolor": "none", "edgecolor": colour, "zorder": 4}
            ax.scatter(*x[:, columns].T, label=f"piece {index + 1}", **ring)
    ax.update_datalim(answer.x[:2000, columns])
    ax.margins(0.08)
    thresholds = [s.threshold for s in stages if np.isfinite(s.threshold)]
    _contours(answer, findings, ax, columns, thresholds + [answer.threshold] * (stage is None))
    title = (
        "Levels and calls" if stage is None else f"Level {stage}: p = {stages[-1].probability:.1e}"
    )
    across, up = (labelled(answer.names[j], units) for j in columns)
    return tidy(ax, across, up, title)


def failures(
    answer: Answer,
    findings: Findings,
    ax: Any = None,
    *,
    name: str | int | None = None,
    units: Units = None,
) -> Any:
    if not len(answer.samples):
        raise ValueError("this result has no failure samples")
    column = _column(answer, findings, _ranked(answer, findings)[0] if name is None else name)
    ax = axes_of(ax)
    law, samples = findings.space.laws[column], answer.samples[:, column]
    style: dict[str, Any] = {"color": GREY, "alpha": 0.4, "lw": 0, "label": "input law"}
    bins: Any = 40
    if isinstance(law, Marginal) and law.atoms is None and column in findings.space.marginals:
        z = torch.linspace(-3.5, 3.5, 281, dtype=torch.float64, device="cpu")
        x = law.from_normal(z).numpy()
        density = np.diff(torch.special.ndtr(z).numpy()) / np.diff(x)
        ax.fill_between((x[1:] + x[:-1]) / 2, density, **style)
    else:
        typical = findings.space.typical[:, column]
        bins = np.histogram_bin_edges(np.append(typical, samples), bins)
        ax.hist(typical, bins, density=True, **style)
    ax.hist(samples, bins, density=True, color=RED, alpha=0.75, label="given failure")
    return tidy(ax, labelled(answer.names[column], units), "density", "Where it fails")


def importances(answer: Answer, findings: Findings, ax: Any = None) -> Any:
    shares, ax = importance.importances(findings, answer.importance_factors), axes_of(ax)
    names = sorted(shares, key=lambda name: shares[name])[::-1][:_MOST_BARS]
    return bars(ax, names, [shares[name] for name in names], "share", "Importance")
