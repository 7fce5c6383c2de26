"""The probability of passing other thresholds than the one refined for."""

import math
from typing import Any

import numpy as np
import torch

from torchbss import arguments
from torchbss.analysis.findings import Findings
from torchbss.criteria.cloud import make_cloud
from torchbss.integration.columns import whole
from torchbss.integration.interval import measure
from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.integration.sampling_error import half_width
from torchbss.integration.threshold import solve_threshold
from torchbss.records import Exceedance
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.fitting import rounding

_REFINED = 0.2  # the widest interval that counts as refined
_THRESHOLDS = 10


def _default_thresholds(
    belief: Belief, own: float, probability: float, generator: torch.Generator
) -> np.ndarray:
    """From the output's median to a tenth of the probability, with the event's sign."""
    z = torch.randn(
        POOL_SIZE, belief.dimension, generator=generator, dtype=torch.float64, device="cpu"
    )
    bulk = make_cloud(belief, z, z.new_full((POOL_SIZE,), -math.log(POOL_SIZE)))
    low = solve_threshold(bulk, own, 0.5 if probability < 0.2 else 0.99)
    tail = Sampler(belief, POOL_SIZE, generator).draw(belief)
    high = solve_threshold(tail, own, max(probability / 10, 1e-30))
    if not math.isfinite(low + high):
        raise ValueError("the surrogate gives no range for the curve: pass thresholds")
    return np.unique([*np.linspace(low, own, _THRESHOLDS), *np.linspace(own, high, 3)])


def exceedance(findings: Findings, y: np.ndarray, thresholds: Any) -> Exceedance:
    findings.event.needs_one_threshold("exceedance")
    belief, sign = findings.surrogate("exceedance"), findings.event.sign
    generator, own = torch.Generator().manual_seed(0), sign * findings.event.threshold
    belief.at(own)  # refuses a model of signs
    if thresholds is None:
        thresholds = np.sort(
            sign * _default_thresholds(belief, own, findings.probability, generator)
        )
    thresholds = np.array([arguments.finite("thresholds", value) for value in np.ravel(thresholds)])
    values, rows = findings.limits.read(y.reshape(len(y), -1)), []
    values = values[np.isfinite(values)]
    step = max(output.step for output in belief.outputs)

    def unrounded(threshold: float) -> float:
        return rounding.edge(values, threshold, step) if step else threshold

    for threshold in sign * thresholds:
        if threshold == own and findings.interval is not None:
            probability, interval = findings.probability, findings.interval
        else:
            moved = whole(belief.at(unrounded(threshold)))
            integral, interval = measure(moved, generator, settled=False)
            probability = integral.probability
        bracketed = values.min() <= threshold < values.max()
        if not bracketed:  # no call has shown that the output gets there, or ever stays short of it
            interval = (0.0, interval[1]) if threshold >= values.max() else (interval[0], 1.0)
        refined = bracketed and probability > 0 and half_width(probability, interval) <= _REFINED
        rows.append((probability, *interval, refined))
    probability, low, high, refined = np.array(rows).reshape(-1, 4).T
    return Exceedance(thresholds, probability, low, high, refined.astype(bool))
