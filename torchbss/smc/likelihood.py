"""The likelihood that particles follow: the probability that a system of normal margins fails."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import torch
from torch import Tensor

from torchbss.ops.interface import Margins, load_backend
from torchbss.ops.process import Stack
from torchbss.smc.structure import Cuts, diagram

Level = float | Tensor  # a tensor `()` need not be waited for


@cache
def _zero(device: torch.device) -> Tensor:
    return torch.zeros((), dtype=torch.float64, device=device)


def on_device(level: Level, like: Tensor) -> Tensor:
    if isinstance(level, Tensor):
        return level
    return like.new_full((), level) if level else _zero(like.device)


@dataclass(frozen=True)
class Weighing:
    """Weighted points under the likelihood at one level."""

    log_likelihood: Tensor  # (m,)
    masses: Tensor  # (m,) the weights times the likelihood
    parts: Tensor  # of the sums, which are fetched together when the first is asked for
    at: Tensor  # () the level

    @cached_property
    def _totals(self) -> list[float]:
        if self.at is _zero(self.at.device):
            parts, level = self.parts.flatten().tolist(), 0.0
        else:
            *parts, level = torch.cat([self.parts.flatten(), self.at.reshape(1)]).tolist()
        if math.isnan(mass := sum(parts[0::3])):  # min() would let it pass for a probability
            raise FloatingPointError("the model's prediction is not a number at some inputs")
        return [mass, sum(parts[1::3]), sum(parts[2::3]), level]

    @property
    def mass(self) -> float:
        return self._totals[0]

    @property
    def effective_size(self) -> float:
        mass, squares = self._totals[:2]
        return max(1.0, mass * mass / squares) if squares > 0 else 1.0

    @property
    def misclassified(self) -> float:
        """The weight that is expected on the wrong side of the level."""
        return self._totals[2]

    @property
    def level(self) -> float:
        return self._totals[3]


@dataclass(frozen=True)
class Prediction:
    """Each component's posterior at m points, with its level at 0."""

    mean: Tensor  # (m, k)
    sd: Tensor  # (m, k)
    cuts: Cuts
    backend: str = "torch"

    @property
    def h(self) -> Tensor:
        return self.mean / self.sd

    @property
    def margins(self) -> Margins:
        return Margins(self.mean.T, self.sd.T, diagram(self.cuts))

    def __getitem__(self, rows: Tensor | slice) -> "Prediction":
        if isinstance(rows, slice):
            return replace(self, mean=self.mean[rows], sd=self.sd[rows])
        mean, sd = (column.T.index_select(1, rows).T for column in (self.mean, self.sd))
        return replace(self, mean=mean, sd=sd)

    def weigh(self, log_weights: Tensor, level: Level = 0.0) -> Weighing:
        """With all the components' levels raised by `level`."""
        at = on_device(level, log_weights)
        (values, masses), parts = load_backend(self.backend).weigh(self.margins, at, log_weights)
        return Weighing(values, masses, parts, at)

    def log_likelihood(self, level: Level = 0.0) -> Tensor:
        """The log probability `(m,)` of failure."""
        return self.weigh(self.mean.new_zeros(len(self.mean)), level).log_likelihood

    def stakes(self, log_weights: Tensor) -> Tensor:
        """`(3, m, k)`, as `Backend.stakes`."""
        return load_backend(self.backend).stakes(self.margins, log_weights).mT

    def decisiveness(self) -> Tensor:
        """Birnbaum's importance `(m, k)`: the probability that a component decides the outcome."""
        return self.stakes(self.mean.new_zeros(len(self.mean)))[0]

    def margin(self) -> Tensor:
        """`(m,)`, positive where the means put the system in failure."""
        columns = self.mean.unbind(1)
        weakest = [reduce(torch.minimum, [columns[j] for j in cut]) for cut in self.cuts]
        return reduce(torch.maximum, weakest)

    def shifted(self, by: float | Tensor) -> "Prediction":
        return replace(self, mean=self.mean + by)


Ladder = Callable[[Tensor], Prediction]  # from which the likelihood at any level follows cheaply


@dataclass(frozen=True)
class FusedLadder:
    """A `Ladder` that the kernels know, so that a whole move is one launch."""

    stack: Stack
    cuts: Cuts
    backend: str

    def __call__(self, z: Tensor) -> Prediction:
        mean, sd = load_backend(self.backend).moments(z, self.stack)
        return Prediction(mean.T, sd.T, self.cuts, self.backend)
