"""The surrogate on a grid, for a problem with two random inputs."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from torchbss.analysis.findings import Findings
from torchbss.answer import Answer

_SIDE = 200  # points along each axis
MARGIN = 0.08  # of the range of the points, on either side


@dataclass(frozen=True, eq=False)
class Plane:
    """The grids have a row for each value of the second input."""

    axes: np.ndarray  # (2, s)
    margins: np.ndarray  # (stages + 1, s, s) 0 on each level, then on the limit state; or NaN
    rulings: np.ndarray  # (o, s, s) for each output in pieces, the number of the one that rules


def _near_zero(margin: np.ndarray) -> np.ndarray:
    """A contour needs only the signs elsewhere, and those take little room in a file."""
    signs = np.sign(np.nan_to_num(margin))
    near = ndimage.maximum_filter(signs, 3) != ndimage.minimum_filter(signs, 3)
    return np.where(near, margin.clip(-1e30, 1e30), np.sign(margin)).astype(np.float32)


def plane_of(answer: Answer, findings: Findings) -> Plane | None:
    if (belief := findings.belief) is None or belief.dimension != 2 or findings.space.fields:
        return None
    space, columns = findings.space, list(findings.outline.random)
    points = np.vstack([answer.x, answer.samples, *(stage.particles for stage in answer.stages)])
    if len(points) < 2:
        return None
    low, high = points[:, columns].min(0), points[:, columns].max(0)
    axes = np.linspace(low - MARGIN * (high - low), high + MARGIN * (high - low), _SIDE).T
    x = np.tile(points[0], (_SIDE**2, 1))
    x[:, columns] = np.stack([grid.ravel() for grid in np.meshgrid(*axes)], axis=1)
    z = torch.from_numpy(space.to_normal(space.nearest_possible(x) if space.stepped else x))
    impossible, z = z.isnan().any(1), z.nan_to_num()
    margins = np.full((len(answer.stages) + 1, _SIDE, _SIDE), np.nan, np.float32)
    for index, threshold in enumerate([*(s.threshold for s in answer.stages), answer.threshold]):
        own = index == len(answer.stages) or threshold == answer.threshold
        if own or np.isfinite(threshold):
            moved = belief if own else belief.at(findings.event.oriented(threshold))
            flat = moved(z).margin().masked_fill(impossible, torch.nan)
            margins[index] = _near_zero(flat.reshape(_SIDE, _SIDE).numpy())
    rulings = [
        np.searchsorted(pieces, belief.ruling(output, z).numpy())
        for output in belief.outputs
        if len(pieces := belief.pieces(output.number)) > 1
    ]
    return Plane(axes, margins, np.array(rulings, np.int16).reshape(-1, _SIDE, _SIDE))
