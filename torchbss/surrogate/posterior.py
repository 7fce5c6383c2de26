"""The frozen posterior of one Gaussian process, which the fused kernels read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from torchbss.ops.interface import load_backend
from torchbss.ops.moving import moved
from torchbss.ops.pairs import MEAN
from torchbss.ops.process import FIELDS, ROUNDING, Coordinates, Factors, Latent, Stack
from torchbss.ops.reference import prediction as reference
from torchbss.surrogate.features import Features


@dataclass(frozen=True)
class Projection:
    """Points prepared for covariances: the features that the kernel sees, and `Factors`' v."""

    x: Tensor  # (..., m, a)
    v: Tensor  # (..., m, n + p)
    scale: Tensor | None = None  # (..., m) local factors on the standard deviation
    offset: Tensor | float = 0.0  # (..., m) the prior mean


def defined(mean: Tensor) -> Tensor:
    """The user's prior mean, or map of the inputs, may have no value at some points. There the
    model knows nothing, so it gets the threshold, at which failure has even odds.
    """
    return mean.nan_to_num(0.0, 0.0, 0.0)


def _plus(mean: Tensor, offset: Tensor | float) -> Tensor:
    return defined(mean + offset) if isinstance(offset, Tensor) else mean


class Process(Protocol):
    """A frozen Gaussian posterior, as the particles and the criteria see it.

    The variance of `moments` includes any scatter. That is independent from point to point, so
    `covariance` leaves it out.
    """

    @property
    def features(self) -> Features: ...
    @property
    def noise(self) -> float: ...
    @property
    def backend(self) -> str: ...
    @property
    def smallest_variance(self) -> float: ...
    def project(self, z: Tensor) -> Projection: ...
    def mean(self, a: Projection) -> Tensor: ...
    def covariance(self, a: Projection, b: Projection) -> Tensor: ...
    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class Posterior:
    """All methods take points z in standard normal space."""

    features: Features
    factors: Factors
    kernel: Any  # a GPyTorch kernel that the fused kernels do not know, or None
    variance: float  # of the process
    noise: float  # the variance of one observation's noise, with the nugget and without scatter
    backend: str
    local: Tensor | None = None  # (n,) factors on the variance near each design point

    @property
    def smallest_variance(self) -> float:
        return ROUNDING * self.variance

    @property
    def fused(self) -> bool:
        """Whether the kernels can go all the way from z."""
        return self.kernel is None and self.features.fused

    @cached_property
    def latent(self) -> Latent:
        return Latent(self.factors, self.features if self.fused else Coordinates(), self.local)

    @cached_property
    def stack(self) -> Stack:
        return Stack((self.latent,), (0.0,), (self.variance**0.5,))

    def sent_to(self, device: torch.device, backend: str) -> "Posterior":
        """The same copy each time, by which a cloud knows that nothing has changed."""
        if self.factors.design.device.type == device.type:
            return self
        if "_copy" not in vars(self):
            copy, packed = moved((self, self.stack.packed), device, backend)
            vars(copy.stack)["packed"], vars(copy.latent)["packed"] = packed, packed[FIELDS:]
            vars(self)["_copy"] = copy
        return vars(self)["_copy"]

    def _correlation(self, a: Tensor, b: Tensor) -> Tensor:
        if self.kernel is None:
            stretch = self.factors.stretch
            return reference.correlation(a * stretch, b * stretch, self.factors.family)
        return self.kernel(a, b.expand(*a.shape[:-2], *b.shape[-2:])).to_dense()

    def project(self, z: Tensor) -> Projection:
        (x, offset), factors, local = self.features.with_mean(z), self.factors, self.local
        correlations = self._correlation(seen := factors.seen(x), factors.design)
        scale = None if local is None else reference.local_variance(seen, factors, local).sqrt()
        return Projection(seen, reference.whiten(x, correlations, factors), scale, offset)

    def mean(self, a: Projection) -> Tensor:
        return _plus(self.factors.mean(a.v), a.offset)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """`(..., i, j)`."""
        signed = a.v * reference.signs(self.factors)
        covariance = (signed @ b.v.mT).add_(self._correlation(a.x, b.x)).mul_(self.variance)
        if a.scale is None or b.scale is None:
            return covariance
        return covariance * a.scale.unsqueeze(-1) * b.scale.unsqueeze(-2)

    def tabulate(self, z: Tensor) -> Tensor:
        """The table of `Pairs`, if the kernels know the prior."""
        x, offset = (z, 0.0) if self.fused else self.features.with_mean(z)
        table = load_backend(self.backend).tabulate(x, self.stack)
        if isinstance(offset, Tensor):
            table[MEAN] = defined(table[MEAN] + offset)
        return table

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance `(m,)`, in memory linear in m."""
        if self.kernel is None:
            x, offset = (z, 0.0) if self.fused else self.features.with_mean(z)
            (mean,), (sd,) = load_backend(self.backend).moments(x, self.stack)
            return _plus(mean, offset), sd.square()
        means, shares = [], []
        for tile in z.split(max(1024, reference.tile_rows(z, len(self.factors.triangle)))):
            a = self.project(tile)
            share = self.kernel(a.x, diag=True) + a.v.square() @ reference.signs(self.factors)
            share = share + self.factors.scatter
            means.append(self.mean(a))
            shares.append(share if a.scale is None else share * a.scale.square())
        return torch.cat(means), torch.cat(shares).clamp_min(ROUNDING) * self.variance
