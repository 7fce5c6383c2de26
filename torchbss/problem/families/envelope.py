"""A stand-in law for an input that differs between members. It only sets a scale for the model."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchbss.problem.marginals.continuous import Marginal

USUAL, FAR = 2.0, 6.0  # the scores at which the members' laws are looked at
_WIDE = 10.0  # a positive input that spans this factor is taken in logarithms


@dataclass(frozen=True, eq=False, kw_only=True)
class Envelope(Marginal):
    """Normal or log-normal. Values are rounded, so that a constant of 3 comes back as 3."""

    def scores(self, x: Tensor) -> Tensor:
        if self.family == "norm":
            return (x - self.loc) / self.scale
        return (x / self.scale).clamp_min(1e-300).log() / self.shapes[0]

    def from_normal(self, z: Tensor) -> Tensor:
        x = self._closed_form(z.clamp(*self.reach))
        size = x.abs() if self.shapes else torch.full_like(x, abs(self.loc) + self.scale)
        shift = 10 ** (13 - size.log10().ceil()).clamp(-22, 22)
        return torch.where(shift.log10().abs() < 22, (x * shift).round() / shift, x)


def envelope(usual: np.ndarray, far: np.ndarray, positive: bool) -> Envelope:
    """From the values that the members take within the scores USUAL, and FAR."""
    if logarithmic := positive and far.min() > 0 and far.max() > _WIDE * far.min():
        usual, far = np.log(usual), np.log(far)
    centre = float(usual.min() + usual.max()) / 2
    spread = float(max(np.ptp(usual) / (2 * USUAL), np.abs(far - centre).max() / (FAR + 2)))
    if logarithmic:
        median = math.exp(centre)
        law = stats.lognorm(spread, scale=median)
        return Envelope(law, (0.0, math.inf), "lognorm", (spread,), 0.0, median)
    return Envelope(stats.norm(centre, spread), (-math.inf, math.inf), "norm", (), centre, spread)
