"""A Result as a few lines of text, and as a table in a notebook."""

import html
import textwrap

import numpy as np

from torchbss.answer import Answer

_SHOWN_INPUTS, _SHOWN_OUTPUTS = 4, 6
_SHOWN_SCATTER = 1e-6
CONVERGED = "converged"


def calls_row(result: Answer) -> tuple[str, str]:
    given = len(result.x) - result.n_evaluations
    return "simulator calls", f"{result.n_evaluations:,}" + f" (and {given} given)" * (given > 0)


def verdict_row(converged: bool, message: str) -> tuple[str, str]:
    return CONVERGED if converged else "NOT CONVERGED", message


def output_label(result: Answer, key: int | str) -> str:
    if isinstance(key, str):
        return key
    if result.outputs:
        return result.outputs[key]
    return f"time {result.times[key]:g}" if result.times else f"output {key}"


def causes(result: Answer) -> list[tuple[str, float]]:
    """The limits that the failures pass, in words and with their shares; the largest first."""
    sided = bool(np.isnan(result.threshold))
    own = [
        (output_label(result, key) + f" ({side})" * sided, share)
        for (key, side), share in result.violations.items()
    ]
    own += [("crash", result.components["crash"])] if "crash" in result.components else []
    return sorted(own, key=lambda pair: -pair[1])


def _causes(result: Answer) -> str:
    every = causes(result)
    shown = [pair for pair in every if pair[1] >= 0.01 or len(every) <= _SHOWN_OUTPUTS]
    shown = (shown or every[:1])[:_SHOWN_OUTPUTS]
    words = [
        f"{name} " + (f"{share:.0%}" if share >= 0.01 else "below 1%") for name, share in shown
    ]
    if rest := every[len(shown) :]:
        words.append(f"and {len(rest):,} more, each below {np.ceil(100 * rest[0][1]):.0f}%")
    return ", ".join(words)


def rows_of(result: Answer) -> list[tuple[str, str]]:
    low, high = result.interval
    if result.method == "quantile":
        rows = [
            (
                "threshold",
                f"{result.threshold:.6g}, passed with probability {result.probability:g}",
            ),
            ("95% interval", f"{low:.6g} to {high:.6g}"),
        ]
    else:
        index = f" (reliability index {result.reliability_index:.3f})"
        rows = [
            ("probability", f"{result.probability:.4g}" + index * (0 < result.probability < 1)),
            ("95% interval", "none" if (low, high) == (0, 1) else f"{low:.4g} to {high:.4g}"),
        ]
    rows.append(calls_row(result))
    if result.n_coarse:
        rows.append(("coarse calls", f"{result.n_coarse:,}"))
    if result.calls_needed:
        rows.append(("calls needed", f"about {float(f'{result.calls_needed:.2g}'):,.0f} more"))
    if (result.unexplained or 0) >= _SHOWN_SCATTER:
        share = f"{float(f'{100 * (result.unexplained or 0):.2g}'):g}%"
        rows.append(("unexplained", f"{share} of the output's variance, counted as scatter"))
    if result.violations or "crash" in result.components:
        rows.append(("failures involve", _causes(result)))
    rows.append(verdict_row(result.converged, result.message))
    return rows


def as_text(result: Answer) -> str:
    return text_of(rows_of(result))


def text_of(rows: list[tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(
            value,
            96,
            initial_indent=f"{label:<17} ",
            subsequent_indent=" " * 18,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, value in rows
    )


def as_html(result: Answer) -> str:
    rows = rows_of(result)
    # The values of a block come last.
    columns = sorted(range(len(result.names)), key=lambda j: result.names[j].endswith("]"))
    names = [result.names[column] for column in columns[:_SHOWN_INPUTS]]
    rows.insert(-1, ("inputs", ", ".join(names) + ", …" * (len(columns) > len(names))))
    if len(result.samples):
        medians = zip(names, np.median(result.samples[:, columns[: len(names)]], 0), strict=True)
        rows[-2] = "medians given failure", ", ".join(f"{name} = {v:.4g}" for name, v in medians)
    return html_of(result.method, rows)


def html_of(method: str, rows: list[tuple[str, str]]) -> str:
    cells = "".join(
        f'<tr><th style="text-align:left">{html.escape(label)}</th>'
        # MathJax would read a pair of dollar signs as a formula.
        f'<td style="text-align:left">{html.escape(value).replace("$", "<span>$</span>")}</td></tr>'
        for label, value in rows
    )
    return f"<table><caption>torchbss.{html.escape(method)}</caption>{cells}</table>"
