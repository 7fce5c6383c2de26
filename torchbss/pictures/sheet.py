"""All the pictures of a result on one figure."""

from functools import partial
from typing import Any

from torchbss.analysis.display import as_text
from torchbss.analysis.findings import Findings
from torchbss.answer import Answer
from torchbss.pictures import curves, inputs
from torchbss.pictures.style import pyplot


def sheet(answer: Answer, findings: Findings) -> Any:
    """Every picture that this result can give, on one figure."""
    sampled, modelled = len(answer.samples) > 0, bool(answer.diagnostics)
    by_sign = findings.belief and any(
        not c.warp and not c.valueless for c in findings.belief.components
    )
    wanted = [
        (
            partial(curves.convergence, answer),
            sum(step.probability > 0 for step in answer.history) > 1,
        ),
        (
            partial(inputs.levels, answer, findings),
            findings.space.dimension > 1 and (sampled or modelled),
        ),
        (partial(inputs.failures, answer, findings), sampled),
        (
            partial(inputs.importances, answer, findings),
            sampled or answer.importance_factors is not None,
        ),
        (partial(curves.exceedance, answer, findings), sampled and modelled and not by_sign),
        (partial(curves.leave_one_out, answer), modelled),
    ]
    panels: list[Any] = [panel for panel, possible in wanted if possible]
    if not panels:
        raise ValueError(f"this result has nothing to draw. {answer.message}")
    width, height = min(3, len(panels)), 1 + (len(panels) > 3)
    figure = pyplot.figure(figsize=(4.3 * width, 3.5 * height + 0.3), layout="constrained")
    for index, panel in enumerate(panels, 1):
        panel(figure.add_subplot(height, width, index))
    summary = ";  ".join(" ".join(line.split()) for line in as_text(answer).splitlines()[:3])
    figure.suptitle(summary + ("" if answer.converged else ";  NOT CONVERGED"), fontsize="medium")
    return figure
