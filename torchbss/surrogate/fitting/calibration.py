"""How far a model's errors on new calls have exceeded what it predicted."""

import math

import numpy as np
import torch

from torchbss.surrogate.belief import Component

SURPRISE = 4.0  # an error of this many standard deviations brings the next fit forward

_RECENT = 5, 1 / 8  # errors fade over this many calls, or this share of all, whichever is more
_LARGEST_ERROR = 10.0  # one wild error, since mended by the refit, must not rule for ever


def standardised_errors(
    component: Component | None, z: torch.Tensor, values: np.ndarray
) -> np.ndarray:
    """Of the standing model on new rows; NaN if there is none yet."""
    if component is None or component.warp is None or not len(z):
        return np.full(len(z), np.nan)
    mean, variance = torch.stack(component.posterior.moments(z)).cpu().numpy()
    return (component.warp(values) - mean) / np.sqrt(variance + component.posterior.noise)


def inflation(errors: np.ndarray) -> float:
    """The factor on the deviations that the recent `errors` call for; at least 1.

    The model's own variance counts as one error of the predicted size.
    """
    sizes = np.minimum(np.abs(errors[::-1]), _LARGEST_ERROR)
    weights = (1 - 1 / max(_RECENT[0], _RECENT[1] * len(sizes))) ** np.arange(len(sizes))
    return max(1.0, math.sqrt((1 + weights @ sizes**2) / (1 + weights.sum())))


def narrowing(before: Component, after: Component, values: np.ndarray) -> float:
    """How many times surer of the same calls a refit has made the model.

    Learnt axes have enough parameters to explain any calls. So past errors keep their absolute
    size, and the model earns its narrower deviations only by predicting new calls.
    """
    rows = slice(len(before.solution.y) * 2 // 3, len(before.solution.y))
    logs = []
    for part in before, after:
        assert part.warp is not None
        sds = part.solution.leave_one_out()[1][rows]
        logs.append(np.log(sds) - part.warp.log_slope(values[rows]))
    return float(np.exp(np.median(logs[0] - logs[1])))
