"""Shared models of many columns at once: how likely each is to fail, and where."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from torchbss.ops.cpu.threads import serial_blas
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Component
from torchbss.surrogate.component import Envelope
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.outputs.design_points import FARTHEST, design_points
from torchbss.surrogate.outputs.shared import Kernel, SharedFit, typical_errors
from torchbss.surrogate.outputs.table import Table


def relative_errors(kernels: Sequence[Kernel], table: Table, numbers: np.ndarray) -> np.ndarray:
    """`(kernels, c)`: how well each kernel predicts each column, over the column's range."""
    values = table.values[:, numbers]
    errors = [typical_errors(kernel.of(table, numbers), values) for kernel in kernels]
    return np.array(errors) / np.ptp(values, axis=0)


def surveyed(
    kernels: Sequence[Kernel], table: Table, numbers: np.ndarray, options: ModelOptions
) -> tuple[Component, ...]:
    """Models of these columns, each under the best of the `kernels`, or under a new one."""
    if not len(numbers := numbers[table.varied[numbers]]):
        return ()
    with serial_blas(), torch.no_grad():
        if not (kernels := [kernel.at(table) for kernel in kernels]):
            mixed = np.random.default_rng(0).permutation(numbers)
            kernels = [SharedFit(options, table.z.shape[1]).fit(table, mixed)]
        best = relative_errors(kernels, table, numbers).argmin(0) if kernels[1:] else 0 * numbers
        return tuple(kernels[k].of(table, numbers[best == k]) for k in np.unique(best))


@dataclass(frozen=True)
class Ranking:
    """First-order answers for some of the m columns. The others lie at the farthest distance."""

    active: np.ndarray  # the columns that might matter, the likeliest first
    distances: np.ndarray  # (m,) of their design points
    points: dict[int, np.ndarray]  # those, for the active
    radius: float  # a limit that is sure to lie farther out does not matter

    def shares(self, numbers: np.ndarray) -> np.ndarray:
        """Of each of these columns, in the sum of all the probabilities."""
        return special.ndtr(-self.distances[numbers]) / special.ndtr(-self.distances).sum()

    def foreseen(self, kernel: Kernel, table: Table, envelope: Envelope, allowed: float) -> bool:
        """Whether a model of the `envelope` would err at most `allowed` times as much as that of
        its likeliest column, and would see where each column is likely to fail. One may hide
        behind another.
        """
        members = self.active[np.isin(self.active, envelope.numbers)][: tuning.MOST_CHAINED]
        values = np.c_[envelope(table.values), table.values[:, members[0]]]
        both = np.array([envelope.first, members[0]])
        part = kernel.component(values, table.levels[both], both)
        errors = typical_errors(part, values) / np.ptp(values, axis=0)
        points = np.array([self.points[number] for number in members.tolist()])
        beyond, shares = torch.from_numpy(tuning.BEYOND * points), self.shares(members)
        hidden = part.distances(beyond)[:, 0] < -tuning.SURE
        hidden &= kernel.of(table, members).distances(beyond).diagonal() > 1
        missed = shares @ hidden.numpy() / shares.sum()
        return bool(errors[0] <= allowed * errors[1] and missed <= tuning.MINOR)


def ranked(parts: Sequence[Component], table: Table, depth: float | None) -> Ranking:
    """A column is active if it might fail within the distance `depth`; by default, nearly as often
    as the likeliest one does.
    """
    called, points = torch.from_numpy(table.z), dict[int, np.ndarray]()
    feared, distances = np.full((2, len(table.levels)), FARTHEST)
    for part in parts:
        feared[part.numbers] = design_points(part.shared, called, tuning.SURE)[1].numpy()

    def place(radius: float) -> None:
        for part in parts:
            new = (feared[part.numbers] <= radius) & ~np.isin(part.numbers, list(points))
            if new.any():
                z, found = design_points((own := part.of_columns(new)).shared, called)
                distances[own.numbers] = found.numpy()
                points.update(zip(own.numbers.tolist(), z.numpy(), strict=True))

    place(np.hypot(feared.min(), tuning.RARER))
    radius = min(max(depth or 0, np.hypot(distances.min(), tuning.RARER)), 0.99 * FARTHEST)
    place(radius)
    active = np.fromiter(points, np.int64)
    order = np.lexsort([feared[active], distances[active]])
    return Ranking(active[order], distances, points, float(radius))
