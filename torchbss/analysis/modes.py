"""The separate ways to fail: local design points of the surrogate, and their shares."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.optimize import minimize

from torchbss.records import Mode
from torchbss.smc.mixture import cluster
from torchbss.surrogate.belief import Belief

if TYPE_CHECKING:
    from torchbss.result import Result

_STARTS = 12
_SAME_MODE = 1.0  # design points nearer than this, in standard deviations, are one
_SMALLEST_SHARE = 0.002
_STEP = 1e-3


def _descend(belief: Belief, start: np.ndarray) -> np.ndarray:
    """The nearest point to the origin, locally, of the cut set that fails at `start`."""

    def means(z: np.ndarray) -> np.ndarray:
        return belief(torch.from_numpy(np.atleast_2d(z))).mean.numpy()

    first = means(start)[0]
    cut = sorted(max(belief.cuts, key=lambda cut: first[sorted(cut)].min()))

    def slopes(z: np.ndarray) -> np.ndarray:
        offsets = _STEP * np.eye(len(z))
        return (means(z + offsets) - means(z - offsets))[:, cut].T / (2 * _STEP)

    scale = np.linalg.norm(slopes(start), axis=1) + 1e-12
    failing = {
        "type": "ineq",
        "fun": lambda z: means(z)[0, cut] / scale,
        "jac": lambda z: slopes(z) / scale[:, None],
    }
    z = minimize(
        lambda z: (0.5 * z @ z, z), start, jac=True, method="SLSQP", constraints=failing, tol=1e-8
    ).x
    reached = (means(z)[0, cut] / scale > -0.01).all() and z @ z <= start @ start + 1
    return z if reached else start


def find_modes(result: "Result") -> tuple[Mode, ...]:
    belief, samples = result._surrogate("modes"), result._failures
    if not len(samples):
        return ()
    norms = np.linalg.norm(samples, axis=1)
    groups = cluster(torch.from_numpy(samples.copy()), _STARTS).bool().numpy()
    starts = [samples[group][norms[group].argmin()].copy() for group in groups if group.any()]
    distinct: list[np.ndarray] = []
    for z in sorted((_descend(belief, start) for start in starts), key=np.linalg.norm):
        if all(np.linalg.norm(z - other) > _SAME_MODE for other in distinct):
            distinct.append(z)
    points = np.array(distinct)
    radii = np.linalg.norm(points, axis=1)
    # A sample belongs to the mode beyond whose tangent plane it lies deepest.
    owners = (samples @ points.T / np.maximum(radii, 1e-9) - radii).argmax(1)
    shares = np.bincount(owners, minlength=len(points)) / len(samples)
    x = result._space.to_user(torch.from_numpy(points))
    kept = [j for j in np.argsort(-shares) if shares[j] >= _SMALLEST_SHARE]
    return tuple(Mode(x[j], float(shares[j] / shares[kept].sum()), float(radii[j])) for j in kept)
