"""The separate ways to fail: local design points of the surrogate, and their shares."""

import numpy as np
import torch

from torchbss.analysis.findings import Findings
from torchbss.integration.columns import column_modes
from torchbss.integration.nearest import nearest_failure
from torchbss.records import Mode
from torchbss.smc.mixture import cluster

_STARTS = 12
_MOST_MODES = 24  # of outputs that share a process
_SAME_MODE = 1.0  # design points nearer than this, in standard deviations, are one
_SMALLEST_SHARE = 0.002


def find_modes(findings: Findings) -> tuple[Mode, ...]:
    belief, samples = findings.surrogate("modes"), findings.failures
    if not len(samples):
        return ()
    norms = np.linalg.norm(samples, axis=1)
    groups = cluster(torch.from_numpy(samples.copy()), _STARTS).bool().numpy()
    starts = [samples[group][norms[group].argmin()].copy() for group in groups if group.any()]
    if (shared := column_modes(belief)) is not None:
        starts += list(shared.points[:_MOST_MODES].numpy())
    distinct: list[np.ndarray] = []
    for z in sorted((nearest_failure(belief, start) for start in starts), key=np.linalg.norm):
        if all(np.linalg.norm(z - other) > _SAME_MODE for other in distinct):
            distinct.append(z)
    points = np.array(distinct)
    radii = np.linalg.norm(points, axis=1)
    # A sample belongs to the mode beyond whose tangent plane it lies deepest.
    owners = (samples @ points.T / np.maximum(radii, 1e-9) - radii).argmax(1)
    shares = np.bincount(owners, minlength=len(points)) / len(samples)
    x = findings.space.to_user(torch.from_numpy(points))
    kept = [j for j in np.argsort(-shares) if shares[j] >= _SMALLEST_SHARE]
    return tuple(Mode(x[j], float(shares[j] / shares[kept].sum()), float(radii[j])) for j in kept)
