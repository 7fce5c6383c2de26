"""How far a model's errors on new calls have exceeded what it predicted."""

import math

import numpy as np
import torch

from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Component
from torchbss.surrogate.solution import Solution


def standardised_errors(
    component: Component | None,
    z: torch.Tensor,
    values: np.ndarray,
    probes: np.ndarray | bool = False,
) -> np.ndarray:
    """Of the standing model on new rows; NaN if there is none yet."""
    if component is None or component.warp is None or not len(z):
        return np.full(len(z), np.nan)
    mean, variance = torch.stack(component.posterior.moments(z)).cpu().numpy()
    if isinstance(solution := component.solution, Solution):
        x = component.posterior.features(z).numpy()
        variance = variance + solution.variance * solution.prior.far_error(x, probes)
    return (component.warp(values) - mean) / np.sqrt(variance + component.posterior.noise)


def inflation(errors: np.ndarray) -> float:
    """The factor on the deviations that the recent `errors` call for; at least 1.

    The model's own variance counts as one error of the predicted size.
    """
    sizes = np.minimum(np.abs(errors[::-1]), tuning.LARGEST_ERROR)
    weights = (1 - 1 / max(tuning.RECENT[0], tuning.RECENT[1] * len(sizes))) ** np.arange(
        len(sizes)
    )
    return max(1.0, math.sqrt((1 + weights @ sizes**2) / (1 + weights.sum())))


def local_factors(x: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """Variance factors `(n,)` at the design, or None if the standardised `errors` are even.

    One rough place makes a stationary model unsure everywhere, and still too sure at that place.
    A smooth factor leaves the mean and the correlations as they are, so the fused kernels apply.
    """
    if len(x) < tuning.LOCAL_CALLS:
        return None
    squares = errors**2
    distances = (x * x).sum(1) - 2 * x @ x.T  # squared, less a constant in each row
    np.fill_diagonal(distances, -np.inf)
    nearest = np.argpartition(distances, (0, tuning.NEIGHBOURS))[:, : tuning.NEIGHBOURS + 1]
    others = squares[nearest[:, 1:]].mean(1) + tuning.LEAST_VARIANCE

    def log_likelihood(variances: np.ndarray | float) -> float:
        # Student's law, so that the outliers at the rough place do not decide alone.
        return float(np.sum(-0.5 * np.log(variances) - 2.5 * np.log1p(squares / variances / 4)))

    if (
        2 * (log_likelihood(others) - log_likelihood(squares.mean() + tuning.LEAST_VARIANCE))
        < tuning.LOCAL_VARIANCE
    ):
        return None
    return squares[nearest].mean(1) + tuning.LEAST_VARIANCE
