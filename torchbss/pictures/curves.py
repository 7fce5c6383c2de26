"""Pictures of the estimate and of the surrogate's fit."""

from typing import Any

import numpy as np

from torchbss.analysis import display
from torchbss.analysis.summary import Summary
from torchbss.answer import Answer
from torchbss.pictures.style import BLUE, GREY, RED, Units, axes_of, bars, labelled, ticker, tidy
from torchbss.records import LeaveOneOut

_MOST_OUTPUTS, _MOST_BARS = 5, 10


def convergence(answer: Answer, ax: Any = None) -> Any:
    steps = [step for step in answer.history if step.probability > 0]
    if not steps:
        raise ValueError("this run made no estimate along the way")
    ax = axes_of(ax)
    calls, estimates, low, high = np.array(
        [(s.n_evaluations, s.probability, *s.interval) for s in steps]
    ).T
    if (earlier := len(answer.x) - answer.n_evaluations) > 0:
        calls += earlier
        ax.axvspan(0, earlier, color=GREY, alpha=0.15, lw=0, label="earlier calls")
    # Early intervals can span thirty decades, which would flatten everything else.
    bottom = max(min(low.min(), estimates.min()) / 1.3, estimates[-1] / 100)
    top = min(max(high.max(), estimates.max()) * 1.3, estimates[-1] * 100)
    known, style = (low > 0) | (high < 1), {"alpha": 0.2, "lw": 0}
    ax.fill_between(calls, low.clip(bottom), high, known, color=BLUE, label="95% interval", **style)
    if not known.all():
        unknown = np.convolve(~known, np.ones(3), "full")[1:-1] > 0  # up to the next interval
        ax.fill_between(calls, bottom, top, unknown, color=GREY, label="no interval yet", **style)
    ax.plot(calls, estimates, ".-", color=BLUE, label="estimate")
    ax.set(yscale="log", ylim=(bottom, top))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return tidy(ax, "simulator calls", "probability of failure", "Convergence")


def exceedance(
    summary: Summary, ax: Any = None, *, thresholds: Any = None, units: Units = None
) -> Any:
    answer, curve, ax = summary.answer, summary.exceedance_at(thresholds), axes_of(ax)
    t, p, bottom = curve.thresholds, curve.probability, max(curve.probability.min() / 30, 1e-35)
    ax.fill_between(
        t, curve.low.clip(bottom), curve.high, color=BLUE, alpha=0.2, lw=0, label="95% band"
    )
    ax.plot(t, p, color=BLUE, lw=1)
    for shown, face, label in (
        (curve.refined, BLUE, "refined"),
        (~curve.refined, "white", "not refined"),
    ):
        if shown.any():
            ax.plot(t[shown], p[shown], "o", ms=4, color=BLUE, mfc=face, label=label)
    ax.axvline(answer.threshold, color=RED, lw=1, label="threshold")
    ax.set(yscale="log", ylim=(bottom, 1.5))
    side = "above" if summary.findings.event.sign > 0 else "below"
    return tidy(ax, _output(answer, units), f"probability of lying {side}", "Exceedance")


def _output(answer: Answer, units: Units) -> str:
    name = answer.outputs[0] if len(answer.outputs or ()) == 1 and answer.outputs else "output"
    known = dict(units or {})
    return labelled(name, {name: known["output"]} | known if "output" in known else known)


def leave_one_out(answer: Answer, ax: Any = None, *, units: Units = None) -> Any:
    if not answer.diagnostics:
        raise ValueError("this result has no surrogate of the output's values")
    ax, several = axes_of(ax), len(answer.diagnostics) > 1
    ax.axhspan(-1.96, 1.96, color=GREY, alpha=0.2, lw=0, label="95% expected")

    def share(check: LeaveOneOut) -> float:
        key = answer.outputs[check.output] if answer.outputs else check.output
        return answer.components.get(key, 0.0)

    shown = sorted(answer.diagnostics, key=share, reverse=True)[:_MOST_OUTPUTS]
    # Without one threshold the outputs may have different units.
    ranked = several and np.isnan(answer.threshold)
    for check in sorted(shown, key=lambda check: check.output):
        name = labelled(display.output_label(answer, check.output), None)
        across = check.observed.argsort().argsort() + 1 if ranked else check.observed
        ax.scatter(across, check.residuals, s=14, **{"label": name} if several else {"color": BLUE})
    if not np.isnan(answer.threshold):
        ax.axvline(answer.threshold, color=RED, lw=1, label="threshold")
    label = "rank of the value" if ranked else _output(answer, units)
    return tidy(ax, label, "standardised error", "Leave-one-out")


def violations(answer: Answer, ax: Any = None) -> Any:
    if not (causes := display.causes(answer)):
        raise ValueError("this result has no shares of outputs: it needs a system, and failures")
    names, shares = zip(*causes[:_MOST_BARS], strict=True)
    more = f" (of {len(causes):,})" * (len(causes) > _MOST_BARS)
    return bars(axes_of(ax), names, shares, "share of the failures", f"Limits passed{more}")


def over_time(
    times: Any, curve: np.ndarray, low: np.ndarray, high: np.ndarray, ax: Any, units: Units
) -> Any:
    ax, bottom = axes_of(ax), max(min(curve[curve > 0].min(initial=1), high.max()) / 10, 1e-35)
    ax.fill_between(times, low.clip(bottom), high, color=BLUE, alpha=0.2, lw=0, label="95% band")
    ax.plot(times, np.where(curve > 0, curve, np.nan), color=BLUE, label="estimate")
    ax.set(yscale="log", ylim=(bottom, 2 * max(high.max(), bottom)))
    return tidy(ax, labelled("time", units), "probability of having failed", "Over time")
