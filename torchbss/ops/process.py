"""Frozen Gaussian processes, as the fused kernels read them."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import torch
from torch import Tensor

ROUNDING = 1e-13  # the share of the prior variance that rounding may hide; none goes below it
REACH, INTERVALS = 12.0, 768  # the spline of each quantile function is right to about 1e-7


class Family(IntEnum):
    """The stationary correlations that the fused kernels know."""

    MATERN12 = 0
    MATERN32 = 1
    MATERN52 = 2
    GAUSSIAN = 3


# With the inputs stretched by this much, each family is a function of the plain distance r:
# exp(-r), (1 + r) exp(-r), (1 + r + r²/3) exp(-r) and exp(-r²).
STRETCH = (1.0, 3**0.5, 5**0.5, 0.5**0.5)


@dataclass(frozen=True)
class Factors:
    """Universal kriging with n observations and p trend terms, as one triangular system.

    Let f stack the correlations of a point with the design, then its trend terms, and let
    v = triangle⁻¹ f. The mean is v · coefficients, and the variance is
    1 + scatter - |v[:n]|² + |v[n:]|². The trend has the `terms` first, and then the `curves`.

    Several outputs may share the system, with a row of coefficients each. The mean is then the
    largest of theirs.
    """

    family: Family
    stretch: Tensor  # (a,) STRETCH over the length scales
    design: Tensor  # (n, a), not stretched
    terms: Tensor  # (t, 2) int64: each term is the product of two entries of (1, x_1, ..., x_d)
    triangle: Tensor  # (n + p, n + p) lower triangular
    coefficients: Tensor  # (n + p,) or (c, n + p)
    axes: Tensor | None = None  # (a,) int64: the coordinates that the correlation sees, if not all
    # (p - t, 6): a coordinate, then a polynomial's coefficients from x⁰ to x⁴. The term is that
    # polynomial of the coordinate or, for the coordinate d, its sum over all of them.
    curves: Tensor | None = None
    scatter: float = 0.0  # the variance that no call explains, and that counts towards failure

    def means(self, v: Tensor) -> Tensor:
        """`(..., c)`: each output's, for `v` `(..., n + p)`."""
        return v @ self.coefficients.reshape(-1, len(self.triangle)).T

    def mean(self, v: Tensor) -> Tensor:
        return v @ self.coefficients if self.coefficients.ndim == 1 else self.means(v).amax(-1)

    def seen(self, x: Tensor) -> Tensor:
        """`(..., a)`: the coordinates that the correlation sees."""
        return x if self.axes is None else x.index_select(-1, self.axes)


@dataclass(frozen=True)
class Coordinates:
    """From standard normal points to those that a process sees. Each step is optional."""

    mixing: Tensor | None = None  # (d, d) to correlated scores
    spline: Tensor | None = None  # (d * INTERVALS, 4) cubics, to users' units centred and scaled
    rotation: Tensor | None = None  # (d, d) learnt axes, in columns

    def __call__(self, z: Tensor) -> Tensor:
        x = self._unrotated(z)
        return x if self.rotation is None else x @ self.rotation

    def _unrotated(self, z: Tensor) -> Tensor:
        scores = z if self.mixing is None else z @ self.mixing.T
        if self.spline is None:
            return scores
        position = (scores + REACH) * (INTERVALS / (2 * REACH))
        interval = position.detach().clamp(0, INTERVALS - 1).long()
        offsets = torch.arange(0, len(self.spline), INTERVALS, device=scores.device)
        rows = self.spline.index_select(0, (interval + offsets).reshape(-1))
        a, b, c, d = rows.reshape(*scores.shape, 4).unbind(-1)
        t = position - interval
        return d.addcmul(c.addcmul(b.addcmul(a, t), t), t)


# The header of a packed `Latent`: seven numbers, then where each array starts (0 if absent).
FAMILY, CALLS, TERM_COUNT, CURVE_COUNT, AXIS_COUNT, OUTPUT_COUNT, SCATTER = range(7)
MIXING, SPLINE, ROTATION, LOCAL, CURVES = range(7, 12)
AXES, STRETCHES, DESIGN, TERMS, TRIANGLE, PIVOTS, COEFFICIENTS = range(12, 19)


@dataclass(frozen=True)
class Latent:
    """One process of unit prior variance."""

    factors: Factors
    coordinates: Coordinates = Coordinates()
    local: Tensor | None = None  # (n,) factors on the variance near each design point

    @cached_property
    def packed(self) -> Tensor:
        own, to = self.factors, self.coordinates
        (n, a), device = own.design.shape, own.design.device
        axes = torch.arange(a, device=device) if own.axes is None else own.axes
        arrays = [to.mixing, to.spline, to.rotation, self.local, own.curves, axes, own.stretch]
        arrays += [own.design * own.stretch, own.terms, own.triangle]
        arrays += [own.triangle.diagonal().reciprocal(), own.coefficients]
        curves = len(own.triangle) - n - len(own.terms)
        outputs, end = own.coefficients.numel() // len(own.triangle), COEFFICIENTS + 1
        header = [own.family, n, len(own.terms), curves, a, outputs, own.scatter]
        for array in arrays:
            header.append(0 if array is None else end)
            end += 0 if array is None else array.numel()
        present = (array.detach().flatten().double() for array in arrays if array is not None)
        return torch.cat([own.stretch.new_tensor(header), *present])


START, LEVEL, DEVIATION, FIELDS = range(4)  # what a packed `Stack` says first of each process


@dataclass(frozen=True)
class Stack:
    """Processes that one launch predicts together: each less a level, and with its own scale."""

    latents: tuple[Latent, ...]
    levels: tuple[float, ...]
    deviations: tuple[float, ...]  # of the priors

    def __len__(self) -> int:
        return len(self.latents)

    @cached_property
    def size(self) -> int:
        """The largest n + p."""
        return max(len(latent.factors.triangle) for latent in self.latents)

    @cached_property
    def packed(self) -> Tensor:
        parts, header, end = [latent.packed for latent in self.latents], [], FIELDS * len(self)
        for part, level, deviation in zip(parts, self.levels, self.deviations, strict=True):
            header += [end, level, deviation]
            end += len(part)
        return torch.cat([parts[0].new_tensor(header), *parts])
