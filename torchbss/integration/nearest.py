"""Local design points of a surrogate."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import nnls

from torchbss.ops import differences
from torchbss.surrogate.belief import Belief

_STEPS, _SETTLED = 30, 1e-3  # the most steps, and the length of the last, in standard deviations
_RELAXATION = 0.05, 4.0  # the least and the most of a step that is taken

Function = Callable[[np.ndarray], np.ndarray]


def _nearest_beyond(planes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The shortest z with `planes @ z >= offsets` (Lawson and Hanson 1974, chapter 23)."""
    matrix = np.vstack([planes.T, offsets])
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    residual = matrix @ nnls(matrix, target)[0] - target
    return residual[:-1] / max(-residual[-1], 1e-12)


def _by_tangent_planes(
    margins: Function, slopes: Function, start: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Steps towards the nearest failure of the tangent planes (Rackwitz and Fiessler 1978).

    On a curved limit state whole steps swing or creep, so Aitken's rule scales each by the last.
    """
    z, share, last = start.copy(), 1.0, None
    for _ in range(_STEPS):
        planes = slopes(z)[:, free]
        move = _nearest_beyond(planes, planes @ z[free] - margins(z)) - z[free]
        if (length := math.sqrt(move @ move)) < _SETTLED:
            break
        if last is not None:
            change = move - last
            share = np.clip(-share * (last @ change) / (change @ change + 1e-300), *_RELAXATION)
        share, last = min(share, math.hypot(1, np.linalg.norm(z)) / length), move
        z[free] += share * move
    z[free] += _nearest_beyond(slopes(z)[:, free], -margins(z))
    return z


def nearest_failure(belief: Belief, start: np.ndarray) -> np.ndarray:
    """The point nearest the origin, locally, of the cut set that fails at `start`."""

    @lru_cache(1)
    def linearised(point: tuple[float, ...]) -> np.ndarray:
        """`(1 + d, k)`: the means, then their slopes."""
        z = torch.tensor([point], dtype=torch.float64, device=belief.device)
        means, slopes = differences.forward(lambda z: belief(z).mean, z, differences.STEP)
        return torch.cat([means, slopes[0]]).cpu().numpy()

    start = belief.snapped(torch.as_tensor(start[None], device=belief.device))[0].cpu().numpy()
    first = linearised(tuple(start))
    cut = sorted(max(belief.cuts, key=lambda cut: first[0, sorted(cut)].min()))
    scale = np.linalg.norm(first[1:, cut], axis=0) + 1e-12

    def margins(z: np.ndarray) -> np.ndarray:
        return linearised(tuple(z))[0, cut] / scale

    def slopes(z: np.ndarray) -> np.ndarray:
        return (linearised(tuple(z))[1:, cut] / scale).T

    # An input stays on its atom: between two there is no slope to follow.
    free = np.ones(len(start), bool)
    if belief.space is not None:
        free = ~np.isin(belief.space.columns, belief.space.stepped)
    if not (free.any() and np.isfinite(first).all()):
        return start
    z = _by_tangent_planes(margins, slopes, start, free)
    reached = (margins(z) > -0.01).all() and z @ z <= start @ start + 1
    return z if reached else start
