"""Questions to the shared processes of many outputs."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchbss.smc.structure import minimal
from torchbss.surrogate.belief import Belief, Output
from torchbss.surrogate.outputs.design_points import design_points
from torchbss.surrogate.tuning import SURE

_MOST_MODES, _MOST_COMPARED = 200, 3000  # more cost time and memory
_SAME_MODE = 0.7  # in standard deviations: nearer design points count as one
_REACH = 10.0  # in the same: a limit that lies farther out adds less than 1e-23
_NEGLIGIBLE = 1e-3  # the share of the probability that may be left without a mode


@dataclass(frozen=True)
class Modes:
    points: Tensor  # (r, d) on the host, the likeliest first
    weights: np.ndarray  # (r,) minor modes get more than their share
    complete: bool  # false if there are too many


def column_modes(belief: Belief) -> Modes | None:
    """None without a shared process.

    Fifty outputs may fail in fifty places, which a few clusters of particles cannot follow. But the
    design point of each is at hand, and a Gaussian at each samples their union well.
    """
    own = [(c, belief.width(j)) for j, c in enumerate(belief.components) if c.columns]
    if not own:
        return None
    found = [design_points(part.shared, belief.called, width / 2) for part, width in own]
    points, distances = (torch.cat(column).cpu() for column in zip(*found, strict=True))
    distances, order = distances.sort()
    masses = special.ndtr(-distances.numpy())
    count = 1 + int(np.searchsorted(masses.cumsum(), (1 - _NEGLIGIBLE) * masses.sum()))
    points = points[order[: min(count, _MOST_COMPARED)]]
    close, free = (torch.cdist(points, points) < _SAME_MODE).numpy(), np.ones(len(points), bool)
    rows: list[int] = []
    while free.any() and len(rows) < _MOST_MODES:
        rows.append(int(free.argmax()))
        free &= ~close[rows[-1]]
    # Failures lie a little beyond their design point.
    beyond = 1 + 1 / distances[rows].square().clamp_min(1).unsqueeze(1)
    complete = not free.any() and count <= _MOST_COMPARED
    return Modes(points[rows] * beyond, masses[rows] ** 0.75, complete)


def whole(belief: Belief, by_column: bool = False) -> Belief:
    """With the limits that the run found too far to model, as another question may bring them near.

    With `by_column`, an envelope also gives way to a column for each of its limits.
    """
    if not (survey := belief.survey()):
        return belief
    gone = [part.output for part in belief.components if by_column and part.envelope]
    own = belief.within([j for j, c in enumerate(belief.components) if c.output not in gone])
    parts, cuts, outputs = list(own.components), set(own.cuts), list(own.outputs)
    wanted = np.setdiff1d(belief.alone, [number for part in parts for number in part.numbers])
    # Where a crash means safety, every cut set needs a call that works.
    works = {j for j, part in enumerate(parts) if part.output is None and part.valueless < 0}
    for part in survey:
        if not (new := np.isin(part.numbers, wanted)).any():
            continue
        new[new] = design_points(part.of_columns(new).shared, own.called, SURE)[1].numpy() < _REACH
        if new.any():
            cuts.add(frozenset({len(parts)} | works))
            outputs.append(Output(int(part.numbers[new][0]), minimal([[len(parts)]])))
            parts.append(part.of_columns(new))
    own = replace(own, components=tuple(parts), cuts=frozenset(cuts), outputs=tuple(outputs))
    return replace(own, survey=belief.survey)
