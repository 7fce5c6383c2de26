"""What the data say about failure: frozen Gaussian processes, joined by cut sets."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss.ops.moving import CPU, moved
from torchbss.ops.process import Stack
from torchbss.ops.reference.prediction import tile_rows
from torchbss.problem.space import Space
from torchbss.smc import structure
from torchbss.smc.likelihood import FusedLadder, Ladder, Prediction
from torchbss.smc.structure import Cuts
from torchbss.surrogate.component import Component
from torchbss.surrogate.posterior import Posterior


@dataclass(frozen=True)
class Output:
    """How the components make up one output's finite values."""

    number: int  # as `Component.output`
    rules: Cuts  # it is the largest, over these sets, of the least piece in each whose seams hold
    found: str = ""  # what the user is told of its pieces, pole or rounding
    members: tuple[np.ndarray, ...] = ()  # the points of each piece
    unexplained: tuple[np.ndarray, ...] = ()  # the points of pieces too small for a process yet
    step: float = 0.0  # to which it is rounded


def _changed(
    change: Callable[[Component], Component], survey: Callable[[], tuple[Component, ...]]
) -> tuple[Component, ...]:
    return tuple(map(change, survey()))


@dataclass(frozen=True)
class Belief:
    components: tuple[Component, ...]
    cuts: Cuts
    called: Tensor  # (n, d) the points that it has learnt from
    widths: tuple[float, ...] | None = None  # factors on each component's standard deviation
    outputs: tuple[Output, ...] = ()
    space: Space | None = None  # if the inputs' laws have atoms
    aside: Tensor | None = None  # (n,) calls that a fit may have left out, or of other laws
    stochastic: bool = False  # whether a second call at a point would give another value
    # Shared models of the limits that have none to themselves. They are made when asked for.
    survey: Callable[[], tuple[Component, ...]] = tuple
    alone: Any = ()  # the numbers of the limits that can fail the system alone

    def snapped(self, z: Tensor) -> Tensor:
        """The points as they will stand among the calls."""
        return z if self.space is None else self.space.snapped(z)

    @property
    def device(self) -> torch.device:
        return self.called.device

    @property
    def dimension(self) -> int:
        return self.called.shape[1]

    @property
    def backend(self) -> str:
        return self.components[0].posterior.backend

    @property
    def has_values(self) -> bool:
        """Whether it serves any threshold. A model of sides alone serves one."""
        return all(c.warp is not None or c.valueless or c.seam for c in self.components)

    def width(self, index: int) -> float:
        return 1.0 if self.widths is None else self.widths[index]

    @cached_property
    def _fused(self) -> FusedLadder | None:
        posteriors = [part.posterior for part in self.components]
        known = [p for p in posteriors if isinstance(p, Posterior) and p.fused]
        if len(known) < len(posteriors):
            return None
        levels = tuple(part.level for part in self.components)
        deviations = tuple(self.width(j) * p.variance**0.5 for j, p in enumerate(known))
        stack = Stack(tuple(p.latent for p in known), levels, deviations)
        return FusedLadder(stack, self.cuts, known[0].backend)

    @property
    def ladder(self) -> Ladder:
        return self._fused or self

    @torch.no_grad()
    def __call__(self, z: Tensor) -> Prediction:
        if self._fused:
            return self._fused(z)
        both = z.new_empty(2, len(self.components), len(z))
        rows = max(1 << 14, tile_rows(z, z.shape[1]))
        for tile, out in zip(z.split(rows), both.split(rows, 2), strict=True):
            for j, part in enumerate(self.components):
                mean, variance = part.posterior.moments(tile)
                out[0, j], out[1, j] = mean - part.level, variance.sqrt() * self.width(j)
        return Prediction(both[0].T, both[1].T, self.cuts, self.backend)

    def only(self, kept: list[int], cuts: Cuts) -> "Belief":
        """Of these components, which `cuts` number from 0."""
        parts, widths = zip(*((self.components[j], self.width(j)) for j in kept), strict=True)
        return Belief(parts, cuts, self.called, widths)

    def of_cut(self, cut: list[int]) -> "Belief":
        """In which only this cut set fails."""
        return self.only(cut, structure.minimal([range(len(cut))]))

    def errors(self, z: Tensor, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each modelled output's value at one point lies from its mean, on the model's
        scale; and the standard deviations. `values` `(m,)` are those of the event's `Limits`.
        """
        prediction, nearest = self(z[None]), dict[Any, tuple[float, float]]()
        means, sds = torch.cat([prediction.mean, prediction.sd]).tolist()
        for part, mean, sd in zip(self.components, means, sds, strict=True):
            if part.warp is not None:  # of an output's pieces, the one that explains it best
                error = float(part.observed(values)) - part.level - mean
                sd += part.posterior.noise**0.5
                best = nearest.setdefault(part.output, (error, sd))
                if abs(error) / sd < abs(best[0]) / best[1]:
                    nearest[part.output] = error, sd
        rows = list(nearest.values())
        errors, deviations = np.array(rows).reshape(-1, 2).T
        return errors, deviations

    def pieces(self, output: int | None) -> list[int]:
        """The components that model an output's values, one for each process."""
        parts = reversed(list(enumerate(self.components)))
        return sorted(
            {id(c.solution): j for j, c in parts if c.warp and c.output == output}.values()
        )

    def ruling(self, output: Output, z: Tensor) -> Tensor:
        """`(m,)`: the component whose median is the output's at each point."""
        if len(pieces := self.pieces(output.number)) == 1:
            return torch.full((len(z),), pieces[0], device="cpu")
        means = self(z).mean.unbind(1)
        # A switch that holds is no limit. Where none does, the one that comes nearest decides.
        values = torch.stack(
            [
                part.warp.excess(mean + part.level)
                if part.warp
                else torch.where(mean > 0, torch.inf, 1e200 * mean)
                for part, mean in zip(self.components, means, strict=True)
            ]
        )
        cuts = [torch.tensor(sorted(cut), device="cpu") for cut in output.rules]
        own = [cut[torch.isin(cut, torch.tensor(pieces, device="cpu"))] for cut in cuts]
        least = torch.stack([cut[values[cut].argmin(0)] for cut in own])
        return least.gather(0, torch.stack([values[cut].amin(0) for cut in cuts]).argmax(0)[None])[
            0
        ]

    def widened(self, factor: float) -> "Belief":
        """With each standard deviation calibrated, then multiplied by `factor`."""
        return replace(self, widths=tuple(factor * c.inflation for c in self.components))

    def at(self, threshold: float) -> "Belief":
        """The same processes, for another threshold (taken with the event's sign)."""
        return self.mapped(partial(Component.at, threshold=threshold))

    def mapped(self, change: Callable[[Component], Component]) -> "Belief":
        """With each component changed, and those of the survey too."""
        survey = partial(_changed, change, self.survey)
        return replace(self, components=tuple(map(change, self.components)), survey=survey)

    def surveyed(self) -> "Belief":
        """With the survey made, so that it holds no reference to the run."""
        return replace(self, survey=partial(tuple, self.survey()))

    def within(self, kept: list[int]) -> "Belief":
        """With only these components and the cut sets among them, and without the survey."""
        places = {index: place for place, index in enumerate(kept)}

        def renumbered(cuts: Cuts) -> Cuts:
            return structure.minimal(map(places.__getitem__, c) for c in cuts if c <= places.keys())

        parts = tuple(self.components[j] for j in kept)
        own = (replace(output, rules=renumbered(output.rules)) for output in self.outputs)
        outputs, cuts = tuple(output for output in own if output.rules), renumbered(self.cuts)
        return replace(
            self, components=parts, cuts=cuts, widths=None, outputs=outputs, survey=tuple
        )

    def of_limits(self, numbers: Collection[int]) -> "Belief | None":
        """The part of a series system that these limits make fail; None if they never do."""
        kept = [j for j, part in enumerate(self.components) if part.output in (*numbers, None)]
        return own if (own := self.within(kept)).cuts else None

    def on_host(self) -> "Belief":
        """A copy that opens on a machine without a GPU."""
        return self if self.device.type == "cpu" else moved(self, CPU, "numba")
