"""What the data say about failure: frozen Gaussian processes, joined by cut sets."""

import copy
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbss.surrogate import structure
from torchbss.surrogate.posterior import Process
from torchbss.surrogate.structure import Cuts
from torchbss.surrogate.warping import Warp


class Fit(Protocol):
    """The values that a process was given, and how well it predicts each without it."""

    @property
    def y(self) -> np.ndarray: ...
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True)
class Component:
    """One latent process, which fails where it exceeds `level`.

    It models a warped output or, without a warp, only the side on which each call fell.
    """

    posterior: Process
    solution: Fit
    description: str
    warp: Warp | None = None
    output: int | None = None  # None for the region of crashes
    level: float = 0.0
    inflation: float = 1.0  # recent prediction errors over their predicted size
    valueless: int = 0  # +1 or -1 if calls on that side of `level` give no finite value
    noisy: bool = False
    model: Any = None  # the user's own, if this is its posterior
    rough: bool = False  # whether the errors have shown a kink or a jump


@dataclass(frozen=True)
class Prediction:
    """Each component's posterior at m points, with its level at 0."""

    mean: Tensor  # (m, k)
    sd: Tensor  # (m, k)
    cuts: Cuts

    @property
    def h(self) -> Tensor:
        return self.mean / self.sd

    def __getitem__(self, rows: Tensor | slice) -> "Prediction":
        if isinstance(rows, slice):
            return replace(self, mean=self.mean[rows], sd=self.sd[rows])
        return replace(self, mean=self.mean.index_select(0, rows), sd=self.sd.index_select(0, rows))

    def log_likelihood(self, level: float = 0.0) -> Tensor:
        """The log probability `(m,)` of failure, with all the levels raised by `level`."""
        return structure.log_probability(self.cuts, (self.mean - level) / self.sd)

    def extent(self) -> tuple[float, float]:
        """Levels at which every point surely fails, and surely does not.

        "Surely" lies beyond the smallest probability that SMC resolves.
        """
        reach = 13 * self.sd
        low, high = torch.stack([(self.mean - reach).min(), (self.mean + reach).max()]).tolist()
        return low, high

    def margin(self) -> Tensor:
        """`(m,)`, positive where the means put the system in failure."""
        columns = self.mean.unbind(1)
        weakest = [torch.stack([columns[j] for j in cut]).amin(0) for cut in self.cuts]
        return torch.stack(weakest).amax(0)

    def decisiveness(self) -> Tensor:
        return structure.decisiveness(self.cuts, self.h)

    def shifted(self, by: float | Tensor) -> "Prediction":
        return replace(self, mean=self.mean + by)


@dataclass(frozen=True)
class Belief:
    components: tuple[Component, ...]
    cuts: Cuts
    called: Tensor  # (n, d) the points that it has learnt from
    widths: tuple[float, ...] | None = None  # factors on each component's standard deviation

    @property
    def device(self) -> torch.device:
        return self.called.device

    @property
    def dimension(self) -> int:
        return self.called.shape[1]

    def width(self, index: int) -> float:
        return 1.0 if self.widths is None else self.widths[index]

    def __call__(self, z: Tensor) -> Prediction:
        means, sds = [], []
        for index, component in enumerate(self.components):
            mean, variance = component.posterior.moments(z)
            means.append(mean - component.level)
            sds.append(variance.sqrt_().mul_(self.width(index)))
        return Prediction(torch.stack(means, dim=1), torch.stack(sds, dim=1), self.cuts)

    def errors(self, z: Tensor, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each modelled output's value at one point lies from its mean, on the model's
        scale; and the standard deviations. `values` `(k,)` have the event's sign.
        """
        prediction, rows = self(z[None]), []
        means, sds = torch.cat([prediction.mean, prediction.sd]).tolist()
        for part, mean, sd in zip(self.components, means, sds, strict=True):
            if part.warp is not None:
                error = float(part.warp(values[part.output])) - part.level - mean
                rows.append((error, sd + part.posterior.noise**0.5))
        errors, deviations = np.array(rows).reshape(-1, 2).T
        return errors, deviations

    def widened(self, factor: float) -> "Belief":
        """With each standard deviation calibrated, then multiplied by `factor`."""
        return replace(self, widths=tuple(factor * c.inflation for c in self.components))

    def sharpened(self) -> "Belief":
        """For point estimates. The posterior mean of a rare probability is biased upwards, by the
        square of any excess in the deviations; the interval takes in the difference.
        """
        return replace(self, widths=(0.5,) * len(self.components))

    def at(self, threshold: float) -> "Belief":
        """The same processes, for another threshold (taken with the event's sign)."""
        moved = []
        for component in self.components:
            if component.warp is not None:
                level = float(component.warp(np.array(threshold)).clip(-1e6, 1e6))
                component = replace(component, level=level)
            elif not component.valueless:
                raise ValueError(
                    "the output jumps at the threshold, so the surrogate knows only on which side "
                    "each call fell: run estimate with the other threshold and data=result"
                )
            moved.append(component)
        return replace(self, components=tuple(moved))

    def on_host(self) -> "Belief":
        """A copy that opens on a machine without a GPU."""
        return self if self.device.type == "cpu" else _to_host(self)


def _to_host(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_to_host, value))
    if is_dataclass(value) and hasattr(value, "backend") and not isinstance(value, type):
        value = replace(value, backend="numba")
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{f.name: _to_host(getattr(value, f.name)) for f in fields(value)})
    if isinstance(value, torch.nn.Module):
        return copy.deepcopy(value).cpu()
    return value.cpu() if isinstance(value, Tensor) else value
