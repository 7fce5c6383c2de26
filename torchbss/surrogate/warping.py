"""Increasing maps from an output to the scale on which it is modelled.

Outputs are taken with the event's sign, so that failure is always above. Each map sends the
threshold to 0 and gives the data a unit spread.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

# "asinh k" is linear within 10^-k of the data's usual deviation from the threshold, then log-like.
# "asinh median" is so round the data's median instead, and tames a heavy tail towards failure.
LADDER = ("plain", "asinh 0", "asinh 1", "asinh 2", "asinh 3")


@dataclass(frozen=True)
class Warp:
    """The numbers are `(c,)` for the columns of several outputs."""

    name: str
    threshold: Any
    scale: Any
    centre: Any
    spread: Any = 1.0

    @property
    def _offset(self) -> Any:
        return np.arcsinh((self.threshold - self.centre) / self.scale)

    def of(self, columns: int | np.ndarray) -> "Warp":
        numbers = np.broadcast_arrays(self.threshold, self.scale, self.centre, self.spread)
        return Warp(self.name, *(own[columns] for own in numbers))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.name == "log":
            gap = self.threshold - self.centre
            with np.errstate(divide="ignore"):
                return (
                    np.sign(gap) * np.log(np.maximum((values - self.centre) / gap, 0)) / self.spread
                )
        excess = (values - self.centre) / self.scale
        return (excess if self.name == "plain" else np.arcsinh(excess) - self._offset) / self.spread

    def excess(self, latent: Tensor) -> Tensor:
        """The inverse, less the threshold; differentiable."""
        numbers = self.spread, self.scale, self.threshold - self.centre, self._offset
        spread, scale, gap, offset = (latent.new_tensor(a) if np.ndim(a) else a for a in numbers)
        raw = latent * spread
        if self.name == "plain":
            return raw * scale
        raw = raw.clamp(-300, 300)
        if self.name == "log":
            return torch.expm1(raw * (gap / abs(gap))) * gap
        return torch.cosh(raw / 2 + offset) * (2 * scale) * torch.sinh(raw / 2)

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        return (
            self.threshold
            + self.excess(torch.tensor(latent, dtype=torch.float64, device="cpu")).numpy()
        )

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The log Jacobian, which makes likelihoods comparable across warps."""
        if self.name == "log":
            return -np.log(np.abs(values - self.centre) * self.spread)
        bend = 0.0 if self.name == "plain" else values - self.centre
        return -np.log(np.hypot(bend, self.scale) * self.spread) + np.zeros_like(values)


@dataclass(frozen=True)
class Reciprocal(Warp):
    """`inner` of 1 / (centre - value), for the values on one side of the centre."""

    inner: Warp | None = None
    side: int = -1

    def __call__(self, values: np.ndarray) -> np.ndarray:
        assert self.inner is not None
        own = self.side * (values - self.centre) > 0
        return np.where(own, self.inner(1 / (self.centre - values)), -self.side * np.inf)

    def excess(self, latent: Tensor) -> Tensor:
        assert self.inner is not None
        return self.centre - self.threshold - 1 / (self.inner.threshold + self.inner.excess(latent))


def allows(name: str, values: np.ndarray, threshold: Any) -> bool:
    return name != "log" or bool((np.sign(values) * np.sign(threshold) > 0).all())


def make_warp(
    name: str, values: np.ndarray, threshold: Any, early: int, origin: float = 0.0
) -> Warp:
    """The scale comes from the `early` values alone: later ones crowd round the threshold.

    A logarithm is that of the distance to `origin`.
    """
    median = np.median(values[:early], axis=0)
    scale = np.median(np.abs(values[:early] - median), axis=0)
    for otherwise in (np.ptp(values, axis=0), np.abs(values[0] - threshold), 1.0):
        scale = np.where(scale > 0, scale, otherwise)
    if name in LADDER[1:]:
        scale = scale * 10.0 ** -LADDER[1:].index(name)
    centre = {"asinh median": median, "log": origin}.get(name, threshold)
    raw = Warp(name, threshold, scale, centre)(values)
    width = np.ptp(raw, axis=0)
    spread = np.std((raw - raw[0]) / (width + (width == 0)), axis=0) * width + (width == 0)
    numbers: list[Any] = [threshold, scale, centre, spread]
    return Warp(name, *(map(float, numbers) if values.ndim == 1 else numbers))
