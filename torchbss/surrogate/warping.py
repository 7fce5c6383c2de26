"""Increasing maps from an output to the scale on which it is modelled.

Outputs are taken with the event's sign, so that failure is always above. Each map sends the
threshold to 0 and gives the data a unit spread.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

# "asinh k" is linear within 10^-k of the data's usual deviation from the threshold, then log-like.
LADDER = ("plain", "asinh 0", "asinh 1", "asinh 2", "asinh 3")


@dataclass(frozen=True)
class Warp:
    name: str
    threshold: float
    scale: float
    spread: float = 1.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.name == "log":
            side = math.copysign(1, self.threshold)
            with np.errstate(divide="ignore"):
                return side * np.log(np.maximum(values / self.threshold, 0)) / self.spread
        excess = (values - self.threshold) / self.scale
        return (excess if self.name == "plain" else np.arcsinh(excess)) / self.spread

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        raw = latent * self.spread
        with np.errstate(over="ignore"):
            if self.name == "log":
                return self.threshold * np.exp(math.copysign(1, self.threshold) * raw)
            return self.threshold + self.scale * (raw if self.name == "plain" else np.sinh(raw))

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The log Jacobian, which makes likelihoods comparable across warps."""
        if self.name == "log":
            return -np.log(np.abs(values) * self.spread)
        bend = 0.0 if self.name == "plain" else values - self.threshold
        return -np.log(np.hypot(bend, self.scale) * self.spread) + np.zeros_like(values)


def allows(name: str, values: np.ndarray, threshold: float) -> bool:
    return name != "log" or bool(threshold != 0 and (np.sign(values) == np.sign(threshold)).all())


def make_warp(name: str, values: np.ndarray, threshold: float, early: int) -> Warp:
    """The scale comes from the `early` values alone: later ones crowd round the threshold."""
    deviations = np.abs(values[:early] - np.median(values[:early]))
    scale = float(np.median(deviations) or np.ptp(values) or abs(values[0] - threshold) or 1.0)
    if name.startswith("asinh"):
        scale *= 10.0 ** -int(name.split()[1])
    warp = Warp(name, threshold, scale)
    raw = warp(values)
    width = float(np.ptp(raw))
    return replace(warp, spread=float(np.std((raw - raw[0]) / width)) * width if width else 1.0)
