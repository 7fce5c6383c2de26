"""Which coordinates of standard normal space belong to which columns.

The single inputs have the first coordinates, then the vectors. The last are the fields' modes.
"""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchbss.problem.blocks.field import Field
from torchbss.problem.blocks.layout import Layout, Outline, columns_in
from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.discrete import Discrete

Law = Marginal | Discrete | Conditional


@dataclass(frozen=True, eq=False)
class Indexing(Layout):
    """Users' points x have a column for each value. Points z have a coordinate for each of the
    `marginals`, and for each mode of the `fields`.
    """

    constants: dict[int, float]  # by column, as are the marginals and the limits
    marginals: dict[int, Law]
    limits: dict[int, tuple[float, float]] = field(default_factory=dict, kw_only=True)  # on scores
    fields: dict[str, Field] = field(default_factory=dict, kw_only=True)

    @cached_property
    def modes(self) -> dict[str, slice]:
        """The coordinates of each field."""
        ranks = (own.rank for own in self.fields.values())
        ends = itertools.pairwise(itertools.accumulate(ranks, initial=len(self.marginals)))
        return dict(zip(self.fields, itertools.starmap(slice, ends), strict=True))

    @property
    def dimension(self) -> int:
        return len(self.marginals) + sum(own.rank for own in self.fields.values())

    @property
    def columns(self) -> list[int]:
        """For each coordinate, its own column; or the first of its field."""
        firsts = ([self.blocks[name].start] * own.rank for name, own in self.fields.items())
        return list(itertools.chain(self.marginals, *firsts))

    @cached_property
    def laws(self) -> dict[int, Law]:
        """Of the columns that are not constant, in their order."""
        own = {j: f.law for name, f in self.fields.items() for j in columns_in(self.blocks[name])}
        return dict(sorted((self.marginals | own).items()))

    @cached_property
    def outline(self) -> Outline:
        fields = {name: (own.points, own.places) for name, own in self.fields.items()}
        return Outline(self.names, self.named, tuple(self.laws), fields, blocks=self.blocks)

    @property
    def weights(self) -> np.ndarray:
        """For each coordinate 1; or its mode's variance, over that of the field's first mode."""
        sizes = [own.expansion.sizes for own in self.fields.values()]
        return np.concatenate([np.ones(len(self.marginals)), *(s / s[:1] for s in sizes)]) ** 2

    @cached_property
    def _runs(self) -> list[tuple[Law, slice, slice]]:
        """Neighbouring columns that have one law, with their places in x and in z."""

        def run(place: tuple[int, int]) -> tuple[int, int, tuple[float, float] | None]:
            index, column = place
            return id(self.marginals[column]), column - index, self.limits.get(column)

        runs = []
        for _, places in itertools.groupby(enumerate(self.marginals), run):
            (index, column), *others = places
            columns, indices = (slice(first, first + 1 + len(others)) for first in (column, index))
            runs.append((self.marginals[column], columns, indices))
        return sorted(runs, key=lambda run: run[1].start)  # parents first
