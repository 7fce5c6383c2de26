"""The coordinates that a Gaussian process sees, computed on the device from standard normal z."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchbss.problem.inputs import InputSpace

_REACH, _INTERVALS = 12.0, 768  # the spline of each quantile function is right to about 1e-7
_HEAVY_TAIL = 300.0  # an input this many spreads out at 6 sigma keeps its normal scale
_SELDOM = 2.0  # an input that keeps its sign within so many sigma may enter a power law
_LINEAR = 0.01  # below this share of the median, its logarithm turns linear
_ALIKE = 1e-3  # in spreads: coordinates that differ by less are not tried twice
_TILE = 1 << 18


@dataclass(frozen=True)
class Features:
    """Correlated normal scores or, with a `spline`, users' units centred and scaled."""

    mixing: Tensor | None = None  # (d, d)
    spline: Tensor | None = None  # (d * _INTERVALS, 4) cubic coefficients
    rotation: Tensor | None = None  # (d, d) learnt axes, in columns

    def __call__(self, z: Tensor) -> Tensor:
        x = self._unrotated(z)
        return x if self.rotation is None else x @ self.rotation

    def with_mean(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """The features, and a prior mean that the trend does not hold."""
        return self(z), 0.0

    def _unrotated(self, z: Tensor) -> Tensor:
        scores = z if self.mixing is None else z @ self.mixing.T
        if self.spline is None:
            return scores
        if scores.ndim == 2 and scores.device.type == "cpu" and scores.numel() > _TILE:
            tiles = scores.split(_TILE // scores.shape[1])
            return torch.cat([_interpolate(self.spline, tile) for tile in tiles])
        return _interpolate(self.spline, scores)


def _interpolate(spline: Tensor, scores: Tensor) -> Tensor:
    position = (scores + _REACH) * (_INTERVALS / (2 * _REACH))
    interval = position.detach().clamp(0, _INTERVALS - 1).long()
    offsets = torch.arange(scores.shape[-1], device=scores.device) * _INTERVALS
    rows = spline.index_select(0, (interval + offsets).reshape(-1))
    a, b, c, d = rows.reshape(*scores.shape, 4).unbind(-1)
    t = position - interval
    return d.addcmul(c.addcmul(b.addcmul(a, t), t), t)


def _standardised(x: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """A quantile function on the `grid`, centred and scaled; the grid itself if it is too wild."""
    with np.errstate(all="ignore"):
        low, median, high = np.interp([-1, 0, 1], grid, x)
        x = (x - median) / ((high - low) / 2)
        usable = np.isfinite(x).all() and np.abs(x[np.abs(grid) <= 6]).max() < _HEAVY_TAIL
    return x if usable else grid


def _logarithm(x: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Of an input that seldom changes its sign. Close to 0 it is linear, and so goes on beyond."""
    low, median, high = np.interp([-_SELDOM, 0, _SELDOM], grid, x)
    return np.arcsinh(x / (_LINEAR * abs(median))) if np.sign(low) == np.sign(high) != 0 else x


def feature_spaces(space: InputSpace, device: torch.device) -> dict[str, Features]:
    """The "normal" features; and the "physical" and "logarithmic" ones, where they differ."""
    mixing = None if space.mixing is None else torch.as_tensor(space.mixing, device=device)
    grid = np.linspace(-_REACH, _REACH, _INTERVALS + 1)
    laws = [law.from_normal(torch.from_numpy(grid)).numpy() for law in space.marginals.values()]
    spaces, tables = {"normal": Features(mixing)}, [grid[:, None]]
    for name, columns in ("physical", laws), ("logarithmic", [_logarithm(x, grid) for x in laws]):
        table = np.stack([_standardised(x, grid) for x in columns], axis=1)
        if all(np.abs(table - known)[np.abs(grid) <= 4].max() > _ALIKE for known in tables):
            cubic = CubicSpline(np.arange(_INTERVALS + 1), table).c.transpose(2, 1, 0)
            spaces[name] = Features(mixing, torch.as_tensor(cubic.reshape(-1, 4), device=device))
            tables.append(table)
    return spaces
