"""Local design points of a surrogate."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import minimize

from torchbss.ops import differences
from torchbss.surrogate.belief import Belief

_MOST_INPUTS = 300  # SLSQP takes d³ time and d² memory
_STEPS, _DAMPING, _SETTLED = 12, 0.7, 1e-3

Function = Callable[[np.ndarray], np.ndarray]


def _by_tangent_planes(
    margins: Function, slopes: Function, start: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Steps towards the nearest point of the tangent planes, and a last one onto them."""
    z = start.copy()
    for step in range(_STEPS):
        planes = slopes(z)[:, free]
        move = np.linalg.lstsq(planes, planes @ z[free] - margins(z))[0] - z[free]
        z[free] += move * (_DAMPING if step else 1.0)
        if move @ move < _SETTLED:
            break
    z[free] -= np.linalg.lstsq(slopes(z)[:, free], margins(z))[0]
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

    failing = {"type": "ineq", "fun": margins, "jac": slopes}
    # An input stays on its atom: between two there is no slope to follow.
    held = [] if belief.space is None else belief.space.stepped
    columns = range(len(start)) if belief.space is None else belief.space.marginals
    bounds = [(z, z) if j in held else (None, None) for j, z in zip(columns, start, strict=True)]
    if len(held) == len(start):
        return start
    if len(start) > _MOST_INPUTS:
        z = _by_tangent_planes(margins, slopes, start, np.array([low is None for low, _ in bounds]))
    else:
        z = minimize(
            lambda z: (0.5 * z @ z, z),
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds if held else None,
            constraints=failing,
            options={"maxiter": 30, "ftol": 1e-5},
        ).x
    reached = (margins(z) > -0.01).all() and z @ z <= start @ start + 1
    return z if reached else start
