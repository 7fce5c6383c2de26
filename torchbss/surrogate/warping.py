"""Increasing maps from an output to the scale on which it is modelled.

Outputs are taken with the event's sign, so that failure is always above. Each map sends the
threshold to 0 and gives the data a unit spread.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

# "asinh k" is linear within 10^-k of the data's usual deviation from the threshold, then log-like.
# "asinh median" is so round the data's median instead, and tames a heavy tail towards failure.
LADDER = ("plain", "asinh 0", "asinh 1", "asinh 2", "asinh 3")


@dataclass(frozen=True)
class Warp:
    name: str
    threshold: float
    scale: float
    centre: float
    spread: float = 1.0

    @property
    def _offset(self) -> float:
        return math.asinh((self.threshold - self.centre) / self.scale)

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
        raw = latent * self.spread
        if self.name == "plain":
            return self.scale * raw
        raw = raw.clamp(-300, 300)
        if self.name == "log":
            gap = self.threshold - self.centre
            return gap * torch.expm1(math.copysign(1, gap) * raw)
        return 2 * self.scale * torch.cosh(self._offset + raw / 2) * torch.sinh(raw / 2)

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


def allows(name: str, values: np.ndarray, threshold: float) -> bool:
    return name != "log" or bool(threshold != 0 and (np.sign(values) == np.sign(threshold)).all())


def make_warp(
    name: str, values: np.ndarray, threshold: float, early: int, origin: float = 0.0
) -> Warp:
    """The scale comes from the `early` values alone: later ones crowd round the threshold.

    A logarithm is that of the distance to `origin`.
    """
    median = float(np.median(values[:early]))
    deviations = np.abs(values[:early] - median)
    scale = float(np.median(deviations) or np.ptp(values) or abs(values[0] - threshold) or 1.0)
    if name in LADDER[1:]:
        scale *= 10.0 ** -LADDER[1:].index(name)
    warp = Warp(
        name, threshold, scale, {"asinh median": median, "log": origin}.get(name, threshold)
    )
    raw = warp(values)
    width = float(np.ptp(raw))
    return replace(warp, spread=float(np.std((raw - raw[0]) / width)) * width if width else 1.0)
