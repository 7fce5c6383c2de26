"""The separate ways to fail: local design points of the surrogate, their shares and factors."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy import special

from torchbss import arguments
from torchbss.analysis.findings import Findings
from torchbss.integration.columns import column_modes
from torchbss.integration.nearest import nearest_failure
from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.space import Space
from torchbss.records import Mode
from torchbss.smc.mixture import cluster

_STARTS, _WORK = (2, 12), 2**24  # their fewest and most; and the coordinates of all their gradients
_MOST_MODES = 24  # of outputs that share a process
_SAME_MODE = 1.0  # design points nearer than this, in standard deviations, are one
_SMALLEST_SHARE = 0.002
_UNMOVED = 0.02  # in standard deviations: an input this near its median has no side of its own


def find_modes(findings: Findings) -> tuple[Mode, ...]:
    belief, samples = findings.surrogate("modes"), findings.failures
    if not len(samples):
        return ()
    norms = np.linalg.norm(samples, axis=1)
    count = int(np.clip(_WORK // belief.dimension**2, *_STARTS))
    groups = cluster(torch.from_numpy(samples.copy()), count).bool().numpy()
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


def partial_factors(
    space: Space, point: np.ndarray | None, quantiles: Mapping[str, float]
) -> dict[str, float]:
    """An input is a load if failure raises it above its median, and a resistance otherwise."""
    if not hasattr(quantiles, "items"):
        raise TypeError(
            "partial_factors takes a dict from input names to the quantiles of their "
            f"characteristic values, such as {{'strength': 0.05}}, not {quantiles!r:.200}"
        )
    if point is None:
        raise ValueError(
            "partial_factors needs a design point, and this result has none: use estimate or form"
        )
    factors = {}
    for name, given in quantiles.items():
        law = space.laws[column := space.outline.random_column(name)]
        quantile = arguments.fraction(f"the quantile of {name!r}", given)
        if isinstance(law, Conditional):
            raise ValueError(f"the law of {name!r} is conditional, so it has no one quantile")
        scores = torch.tensor([special.ndtri(quantile), -_UNMOVED, _UNMOVED], device="cpu")
        characteristic, low, high = law.from_normal(scores).tolist()
        design = float(point[column])
        load = quantile >= 0.5 if low <= design <= high else design > high
        over, under = (design, characteristic) if load else (characteristic, design)
        if not over * under > 0:
            raise ValueError(
                f"{name!r} has the characteristic value {characteristic:.6g} and the design value "
                f"{design:.6g}, so no factor leads from one to the other: use design_point"
            )
        factors[name] = over / under
    return factors
