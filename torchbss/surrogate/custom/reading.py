"""The posterior of a fitted model of the user's, on the scale on which failure is above 0.

An exact GP is taken apart into its prior mean, its kernel and its noise, and conditioned as our own
models are: that is its posterior, at a fraction of the cost. The result is compared with its own
predictions. Any other model, or one that differs, is asked for every prediction.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from torchbss.ops.moving import moved
from torchbss.problem.space import Space
from torchbss.surrogate.custom.building import exactly, predict
from torchbss.surrogate.features import Features
from torchbss.surrogate.posterior import Posterior, Projection, defined
from torchbss.surrogate.prior import Prior, trend_terms, with_exact_distances
from torchbss.surrogate.solution import Solution, condition

_BLOCK = 256  # points per joint posterior, whose cost is their square
_PRIOR_BLOCK = 2**14  # and per prior, whose covariance stays unevaluated
NO_TREND = 1e40  # the precision of a constant that is not there
_UNDEFINED = "model's mean, or its map of the inputs, has no finite value where the run needs one"


@dataclass(frozen=True, kw_only=True)
class UsersUnits(Features):
    space: Space

    def __call__(self, z: Tensor) -> Tensor:
        return self.space.from_normal(z.reshape(-1, z.shape[-1])).reshape(*z.shape[:-1], -1)


@dataclass(frozen=True, kw_only=True)
class _KernelInputs(Features):
    """What the model's `forward` hands to its kernel, and its mean on our scale."""

    units: UsersUnits
    model: Any
    slope: float
    intercept: float

    def prior(self, z: Tensor) -> Any:
        x = self.units(z)
        with gpytorch.settings.lazily_evaluate_kernels(True):
            return self.model.forward(getattr(self.model, "transform_inputs", lambda x: x)(x))

    def with_mean(self, z: Tensor) -> tuple[Tensor, Tensor]:
        priors = [self.prior(block) for block in z.reshape(-1, z.shape[-1]).split(_PRIOR_BLOCK)]
        x = torch.cat([prior.lazy_covariance_matrix.x1 for prior in priors])
        mean = self.slope * torch.cat([prior.mean for prior in priors]) + self.intercept
        unmapped = ~x.isfinite().all(-1)  # then there is no prediction either
        x, mean = x.masked_fill(unmapped[:, None], 0.0), mean.masked_fill(unmapped, np.nan)
        return x.reshape(*z.shape[:-1], -1), mean.reshape(z.shape[:-1])

    def __call__(self, z: Tensor) -> Tensor:
        return self.with_mean(z)[0]


@dataclass(frozen=True)
class Opaque:
    """A `Process` that knows the model by its predictions alone."""

    features: Features
    model: Any
    slope: float
    intercept: float
    noise: float
    backend: str
    smallest_variance: float = 1e-13

    def _joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with exactly():
            law = predict(self.model, x)
            # A kernel may centre its points, so that one without a value spoils them all.
            if not (covariance := law.covariance_matrix).isfinite().all():
                raise FloatingPointError(_UNDEFINED)
            return defined(self.slope * law.mean + self.intercept), self.slope**2 * covariance

    def project(self, z: Tensor) -> Projection:
        return Projection(self.features(z), z[..., :0])

    def mean(self, a: Projection) -> Tensor:
        return torch.cat([self._joint(block)[0] for block in a.x.split(_BLOCK, -2)], -1)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        def block(left: Tensor, right: Tensor) -> Tensor:
            return self._joint(torch.cat([left, right], -2))[1][
                ..., : left.shape[-2], left.shape[-2] :
            ]

        rows, columns = a.x.split(_BLOCK, -2), b.x.split(_BLOCK, -2)
        return torch.cat([torch.cat([block(r, c) for c in columns], -1) for r in rows], -2)

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        joints = (self._joint(block) for block in self.features(z).split(_BLOCK))
        mean, variance = torch.cat([torch.stack([m, c.diagonal()]) for m, c in joints], 1)
        return mean, variance.clamp_min(self.smallest_variance)


@dataclass(frozen=True)
class Shifted:
    """A `Fit` of values less their prior mean, with that mean put back."""

    solution: Solution
    y: np.ndarray

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = self.solution.leave_one_out()
        return mean + self.y - self.solution.y, sd


def opaque(
    model: Any, units: UsersUnits, z: Tensor, slope: float, intercept: float, backend: str
) -> Opaque:
    try:
        with exactly():
            x = units(z[:8])
            laws = [predict(model, x, noise) for noise in (True, False)]
            noisy, exact = (law.covariance_matrix.diagonal() for law in laws)
    except NanError as error:
        raise FloatingPointError(_UNDEFINED) from error
    if not laws[1].mean.isfinite().all():
        raise FloatingPointError(_UNDEFINED)
    noise = max(slope**2 * (noisy - exact).min().item(), 1e-13)
    return Opaque(units, model, slope, intercept, noise, backend)


def unscaled(kernel: Any) -> tuple[Any, float]:
    """A kernel's own copy, frozen on the host without its outer scales; and their product."""
    scale = 1.0
    while type(kernel) is gpytorch.kernels.ScaleKernel and kernel.active_dims is None:
        kernel, scale = kernel.base_kernel, scale * kernel.outputscale.item()
    return with_exact_distances(kernel).requires_grad_(False).cpu(), scale


def _taken_apart(
    own: Opaque, units: UsersUnits, z: Tensor, y: np.ndarray
) -> tuple[Posterior, Shifted]:
    model = own.model
    targets = model.train_targets.cpu().numpy()
    slope = np.cov(y, targets)[0, 1] / targets.var(ddof=1)  # undoes a linear outcome transform
    inputs = _KernelInputs(
        units=units, model=model, slope=slope, intercept=(y - slope * targets).mean()
    )
    law, (x, mean) = inputs.prior(z), inputs.with_mean(z)
    kernel, scale = unscaled(copy.deepcopy(law.lazy_covariance_matrix.kernel))
    if law.lazy_covariance_matrix.kernel.active_dims is not None:  # they were picked already
        kernel.active_dims = None
    prior = Prior(kernel, x.shape[1], trend_terms(x.shape[1], 0), np.array([NO_TREND]))
    ratios = model.likelihood.noise.expand(len(y)).cpu().numpy() / scale
    residuals = y - mean.cpu().numpy()
    solution = condition(prior, x.cpu().numpy(), residuals, ratios, scale * slope**2)
    frozen = moved(solution.freeze(Features(), own.backend), z.device, own.backend)
    return replace(frozen, features=inputs), Shifted(solution, y)


def transparent(
    own: Opaque, units: UsersUnits, z: Tensor, y: np.ndarray
) -> tuple[Posterior, Shifted] | None:
    """The same posterior as `own`, given the values `y` at `z`; None if it cannot be had so."""
    try:
        with exactly():
            posterior, fit = _taken_apart(own, units, z, y)
            between = torch.cat([z[-8:], (z[:8] + z[-8:]) / 2, -1.3 * z[-8:]])
            prior_mean = torch.as_tensor(posterior.features.with_mean(between)[1], device=z.device)
            between = between[prior_mean.isfinite()]
            (mean, variance), (own_mean, own_variance) = (
                p.moments(between) for p in (posterior, own)
            )
    except (AttributeError, RuntimeError, TypeError, ValueError):
        return None
    slack = 0.02 * (own_variance + own.noise) + 1e-9 * posterior.variance
    same = ((variance - own_variance).abs() <= slack) & ((mean - own_mean).square() <= slack / 4)
    return (posterior, fit) if same.all() else None
