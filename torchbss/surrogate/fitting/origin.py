"""The origin from which an output's logarithm is simplest.

An output is often a limit less a response, and a response a product of powers of the inputs.
"""

import numpy as np

from torchbss.surrogate.prior import trend_matrix, trend_terms

_SPARE = 3  # values beyond a polynomial's terms: one goes to the origin, the others test it
_REACH = np.log([1e-3, 3e2])  # of the origin from the values, over their range


def fit_origin(x: np.ndarray, values: np.ndarray, threshold: float) -> float:
    """By the likelihood of a plane or a quadratic. It lies beyond the values and the threshold."""
    low, high = min(values.min(), threshold), max(values.max(), threshold)
    n, d = x.shape
    designs = [trend_matrix(x, trend_terms(d, 1))]
    if (d + 1) * (d + 2) // 2 + 2 * _SPARE <= n:
        designs.append(trend_matrix(x, trend_terms(d, 2)))
    best = np.inf, low - (high - low)
    for basis in (np.linalg.qr(design)[0] for design in designs):
        freedom = max(n - basis.shape[1], 1)
        for end, side in ((low, -1), (high, 1)):
            grid = np.linspace(_REACH[0], _REACH[1], 40)
            for _ in range(7):
                origins = end + side * (high - low) * np.exp(grid)
                logs = np.log(np.abs(values[:, None] - origins))
                logs, slopes = logs - logs.mean(0), np.exp(logs.mean(0)) / (high - low)
                squares = ((logs - basis @ (basis.T @ logs)) ** 2).sum(0) * slopes**2
                losses = freedom * np.log(squares / freedom + 1e-30)
                row = int(losses.argmin())
                grid = np.linspace(grid[max(row - 1, 0)], grid[min(row + 1, len(grid) - 1)], 17)
            best = min(best, (losses[row], origins[row]))
    return float(best[1])


def can_fit_origin(n: int, dimension: int) -> bool:
    return n >= dimension + 1 + _SPARE
