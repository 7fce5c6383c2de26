"""The frozen posterior of one Gaussian process, which the fused kernels read."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torchbss.ops import reference
from torchbss.ops.interface import Factors, load_backend
from torchbss.surrogate.features import Features
from torchbss.surrogate.local import interpolate

# The share of the prior variance that rounding may hide; variances never go below it.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Projection:
    """Points prepared for covariances: their features, and the vectors v of `Factors`."""

    x: Tensor  # (..., m, d)
    v: Tensor  # (..., m, n + p)
    scale: Tensor | None = None  # (..., m) local factors on the standard deviation
    offset: Tensor | float = 0.0  # (..., m) the prior mean


class Process(Protocol):
    """A frozen Gaussian posterior, as the particles and the criteria see it."""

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
    noise: float  # the variance of one observation's noise, the nugget included
    backend: str
    local: Tensor | None = None  # (n,) factors on the variance near each design point

    @property
    def smallest_variance(self) -> float:
        return _ROUNDING * self.variance

    def _correlation(self, a: Tensor, b: Tensor) -> Tensor:
        if self.kernel is None:
            return reference.correlation(a, b, self.factors)
        return self.kernel(a, b.expand(*a.shape[:-2], *b.shape[-2:])).to_dense()

    def _local_factors(self, x: Tensor, local: Tensor) -> Tensor:
        stretch = self.factors.stretch
        return interpolate(x * stretch, self.factors.design * stretch, local)

    def project(self, z: Tensor) -> Projection:
        x, offset = self.features.with_mean(z)
        correlations = self._correlation(x, self.factors.design)
        scale = None if self.local is None else self._local_factors(x, self.local).sqrt()
        return Projection(x, reference.whiten(x, correlations, self.factors), scale, offset)

    def mean(self, a: Projection) -> Tensor:
        return a.v @ self.factors.coefficients + a.offset

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """`(..., i, j)`."""
        signed = a.v * reference.signs(self.factors)
        covariance = (self._correlation(a.x, b.x) + signed @ b.v.mT) * self.variance
        if a.scale is None or b.scale is None:
            return covariance
        return covariance * a.scale.unsqueeze(-1) * b.scale.unsqueeze(-2)

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance `(m,)`, in memory linear in m."""
        x, offset = self.features.with_mean(z)
        if self.kernel is None:
            mean, share = load_backend(self.backend).moments(x, self.factors)
            mean = mean + offset if isinstance(offset, Tensor) else mean
        else:
            means, shares = [], []
            for tile in z.split(max(1024, reference.tile_rows(z, len(self.factors.triangle)))):
                a = self.project(tile)
                means.append(self.mean(a))
                shares.append(
                    self.kernel(a.x, diag=True) + a.v.square() @ reference.signs(self.factors)
                )
            mean, share = torch.cat(means), torch.cat(shares)
        if self.local is not None:
            share = share * self._local_factors(x, self.local)
        return mean, share.clamp_min(_ROUNDING) * self.variance
