"""A standard deviation that varies in space, for outputs with a kink or a jump.

One rough place forces a stationary model to be unsure everywhere, and still too sure at that
place. Leave-one-out errors show where each is the case. Scaling the process by a smooth function
leaves its mean and its correlations as they are, so the fused kernels still apply.
"""

import numpy as np
from scipy.spatial.distance import cdist

_FEWEST_CALLS = 20
_NEIGHBOURS = 6
_FLOOR = 0.04  # on the variance factor: the deviation shrinks at most fivefold
_EVIDENCE = 6.0  # the gain in leave-one-out log likelihood that rejects stationarity


def local_factors(x: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """Variance factors `(n,)` at the design, or None if the standardised `errors` are even."""
    if len(x) < _FEWEST_CALLS:
        return None
    squares = errors**2
    nearest = np.argsort(cdist(x, x), axis=1)[:, : _NEIGHBOURS + 1]
    others = squares[nearest[:, 1:]].mean(1) + _FLOOR

    def log_likelihood(variances: np.ndarray | float) -> float:
        # Student's law, so that the outliers at the rough place do not decide alone.
        return float(np.sum(-0.5 * np.log(variances) - 2.5 * np.log1p(squares / variances / 4)))

    if log_likelihood(others) - log_likelihood(squares.mean() + _FLOOR) < _EVIDENCE:
        return None
    return squares[nearest].mean(1) + _FLOOR
