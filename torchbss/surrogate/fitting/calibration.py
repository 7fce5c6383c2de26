"""How far a model's errors on new calls have exceeded what it predicted."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchbss.surrogate.belief import Component

SURPRISE = 4.0  # an error of this many standard deviations brings the next fit forward

_MEMORY = 0.8  # the weight of a prediction error, per call of age
_NOISY_MEMORY = 0.99  # noise does not change from call to call, as a misfit does
_TRUST = 1.0  # the model's own variance counts as this many errors of the predicted size
_LARGEST_ERROR = 10.0  # one wild error, since mended by the refit, must not rule for ever


def standardised_errors(
    component: Component | None, z: torch.Tensor, values: np.ndarray
) -> np.ndarray:
    """Of the standing model on new rows; NaN if there is none yet."""
    if component is None or component.warp is None or not len(z):
        return np.full(len(z), np.nan)
    mean, variance = torch.stack(component.posterior.moments(z)).cpu().numpy()
    return (component.warp(values) - mean) / np.sqrt(variance + component.posterior.noise)


def inflation(errors: Sequence[float], noisy: bool) -> float:
    """The factor on the deviations that the recent `errors` call for; at least 1."""
    sizes = np.minimum(np.abs(errors[::-1]), _LARGEST_ERROR)
    weights = (_NOISY_MEMORY if noisy else _MEMORY) ** np.arange(len(sizes))
    return max(1.0, math.sqrt((_TRUST + weights @ sizes**2) / (_TRUST + weights.sum())))
