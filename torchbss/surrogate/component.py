"""One frozen Gaussian process, and what it stands for.

In a series system it may stand for several limits, as their `Envelope` or as `Columns`. Either way
the largest of their margins decides, so outputs that err alike are not counted as separate chances
to fail.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchbss.surrogate import tuning
from torchbss.surrogate.posterior import Posterior, Process
from torchbss.surrogate.solution import Solution
from torchbss.surrogate.warping import Warp


@dataclass(frozen=True, eq=False)
class Envelope:
    """The process models the largest of the values, in the units of the first."""

    numbers: np.ndarray  # (c,) of the limits
    scales: Any = 1.0  # with the offsets, they bring each limit to that of the first
    offsets: Any = 0.0

    @property
    def first(self) -> int:
        return int(self.numbers[0])

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.numbers] * self.scales + self.offsets

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From the values of all limits `(..., m)`."""
        return self._scaled(values).max(-1)

    def gradients(self, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """`(n, d)`, from the values `(n, m)` and the gradients `(n, m, d)` of all limits."""
        largest = self._scaled(values).argmax(1)
        scales = np.broadcast_to(self.scales, len(self.numbers))[largest, None]
        return gradients[np.arange(len(values)), self.numbers[largest]] * scales


@dataclass(frozen=True, eq=False)
class Columns:
    """The process has a mean for each, and one variance for all."""

    numbers: np.ndarray  # (c,) of the limits
    warp: Warp  # it gives each that variance
    levels: np.ndarray  # (c,) of another threshold than the warp's; the means are less these

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The largest on the model's scale, from the values of all limits `(..., m)`."""
        return (self.warp(values[..., self.numbers]) - self.levels).max(-1)


class Fit(Protocol):
    """The values that a process was given, and how well it predicts each without it."""

    @property
    def y(self) -> np.ndarray: ...
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The `Fit` of a saved process. Components with the same `number` share that process."""

    y: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    number: int

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.sd

    def of_outputs(self, rows: Any) -> "LeftOut":
        return replace(self, y=self.y[rows], mean=self.mean[rows])


@dataclass(frozen=True)
class Component:
    """One latent process, which fails where it exceeds `level`.

    It models a warped output or, without a warp, only the side on which each call fell.
    """

    posterior: Process
    solution: Fit
    description: str
    warp: Warp | None = None
    output: int | None = None  # its place among the event's `Limits`; None for crashes
    level: float = 0.0
    inflation: float = 1.0  # recent prediction errors over their predicted size
    valueless: int = 0  # +1 or -1 if calls on that side of `level` give no finite value
    noisy: bool = False
    by_signs: bool = False  # whether it is a classifier
    seam: bool = False  # whether it marks a switch or a pole, which no threshold moves
    model: Any = None  # the user's own, if this is its posterior
    misfit: float = 0.0  # how far the user's kernel or model usually stays from exact values
    scatter: float = 0.0  # the variance that it leaves unexplained, which counts towards failure
    turned: bool = False  # whether its axes were learnt
    censored: bool = False  # whether a failed call's value is only a bound
    envelope: Envelope | None = None  # with one of these, `output` and `warp` are the first's
    columns: Columns | None = None

    @property
    def numbers(self) -> np.ndarray:
        """Of all the limits that it stands for."""
        if members := self.envelope or self.columns:
            return members.numbers
        return np.array([] if self.output is None else [self.output], int)

    def observed(self, values: np.ndarray) -> np.ndarray:
        """On the model's scale, from the values of all limits `(..., m)`."""
        if self.columns:
            return self.columns(values)
        assert self.warp is not None
        return self.warp(self.envelope(values) if self.envelope else values[..., self.output])

    @property
    def shared(self) -> Posterior:
        assert self.columns and isinstance(self.posterior, Posterior)
        return self.posterior

    def distances(self, z: Tensor) -> Tensor:
        """`(m, c)`: each column's mean, in standard deviations. The points may lie on the host."""
        own, there = self.shared, z.to(self.shared.factors.triangle.device)
        means = own.factors.means(own.project(there).v)
        return (means / own.moments(there)[1].sqrt().unsqueeze(1)).to(z.device)

    def _with(self, coefficients: Any) -> Posterior:
        return replace(self.shared, factors=replace(self.shared.factors, coefficients=coefficients))

    def _rows(self, rows: Any) -> "Component":
        assert self.columns and isinstance(self.solution, Solution | LeftOut)
        solution = self.solution.of_outputs(rows)
        posterior, first = self._with(self.shared.factors.coefficients[rows]), np.ravel(rows)[0]
        warp, number = self.columns.warp.of(first), int(self.columns.numbers[first])
        return replace(self, posterior=posterior, solution=solution, warp=warp, output=number)

    def of_columns(self, kept: np.ndarray) -> "Component":
        """`kept` is a mask `(c,)`."""
        assert (old := self.columns)
        rows = np.flatnonzero(kept)
        columns = Columns(old.numbers[rows], old.warp.of(rows), old.levels[rows])
        return replace(self._rows(rows.tolist()), columns=columns)

    def column(self, index: int) -> "Component":
        """An ordinary component."""
        assert self.columns
        own, level = replace(self._rows(index), columns=None), float(self.columns.levels[index])
        factors = self.shared.factors
        means = factors.coefficients[index] + level * factors.triangle[len(factors.design)]
        return replace(own, posterior=self._with(means), level=level)

    def at(self, threshold: Any) -> "Component":
        """Columns may have a `threshold` each."""
        if old := self.columns:  # the first term of the trend is the constant
            levels = old.warp(np.array(threshold)).clip(-tuning.UNREACHED, tuning.UNREACHED)
            factors = self.shared.factors
            rise = factors.triangle.new_tensor(levels - old.levels)
            means = factors.coefficients - rise.outer(factors.triangle[len(factors.design)])
            return replace(self, posterior=self._with(means), columns=replace(old, levels=levels))
        if self.warp is not None:
            return replace(
                self,
                level=float(
                    self.warp(np.array(threshold)).clip(-tuning.UNREACHED, tuning.UNREACHED)
                ),
            )
        if self.valueless or self.seam:
            return self
        raise ValueError(
            "the output jumps at the threshold, so the surrogate knows only on which side each "
            "call fell: run estimate with the other threshold and data=result"
        )
