"""A user's BoTorch model, read through `posterior` alone so that all its transforms apply."""

import itertools
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.transforms import is_ensemble, match_batch_shape
from linear_operator import settings
from torch import Tensor

from torchbss import arguments

_BLOCK = 256  # points per joint posterior, whose cost is their square


class Gaussian:
    """Results are float64, whatever the model's precision."""

    def __init__(self, model: Any, posterior_transform: Any = None) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a BoTorch Model, not {type(model).__name__}")
        if model.num_outputs != 1 and posterior_transform is None:
            raise UnsupportedError(
                f"the model has {model.num_outputs} outputs: pick one with posterior_transform"
            )
        if is_ensemble(model) or len(getattr(model, "_input_batch_shape", ())):
            raise UnsupportedError("batched and fully Bayesian models are not one Gaussian process")
        self.model, self.transform = model, posterior_transform
        tensors = itertools.chain(model.parameters(), model.buffers())
        like = next(
            (t for t in tensors if t.is_floating_point()),
            torch.zeros((), dtype=torch.float64, device="cpu"),
        )
        self.dtype, self.device = like.dtype, like.device
        self.resolution = 100 * torch.finfo(self.dtype).eps

    def _posterior(self, x: Tensor, noise: bool = False) -> Any:
        # Iterative solvers make variances far too large, whatever the global settings say.
        with settings.fast_computations(False, False, False):
            posterior = self.model.posterior(
                x.to(self.device, self.dtype),
                observation_noise=noise,
                posterior_transform=self.transform,
            )
            if not isinstance(posterior, GPyTorchPosterior) or posterior.mean.shape != (
                *x.shape[:-1],
                1,
            ):
                raise UnsupportedError(
                    f"the model's posterior must be one Gaussian per point, not this "
                    f"{type(posterior).__name__}. For a non-linear outcome transform such as Log, "
                    "fit the transformed values and transform the threshold"
                )
            return posterior.distribution

    def joint(self, x: Tensor, noise: bool = False) -> tuple[Tensor, Tensor]:
        """The mean `(..., n)` and covariance `(..., n, n)` at `x` `(..., n, d)`."""
        law = self._posterior(x, noise)
        with settings.fast_computations(False, False, False):
            return law.mean.double(), law.lazy_covariance_matrix.to_dense().double()

    def marginal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation `(m,)` at `x` `(m, d)`, in bounded memory."""
        means, variances = [], []
        with torch.no_grad():
            for block in x.split(_BLOCK):
                mean, covariance = self.joint(block)
                means.append(mean)
                variances.append(covariance.diagonal().clone())
        mean, variance = torch.cat(means), torch.cat(variances)
        return mean, self.floored(variance, mean).sqrt()

    def floored(self, variance: Tensor, mean: Tensor) -> Tensor:
        """Rounding can leave a variance at or below 0."""
        floor = (torch.finfo(self.dtype).eps * mean.detach().abs()).square() + 1e-60
        return torch.maximum(variance, floor)

    def root(self, covariance: Tensor) -> Tensor:
        """A Cholesky factor that exists even at repeated points of a model without noise."""
        diagonal = covariance.diagonal(dim1=-2, dim2=-1).abs()
        with torch.no_grad():
            deficit = (-torch.linalg.eigvalsh(covariance)[..., :1]).clamp_min(0)
        jitter = self.resolution * diagonal.amax(-1, keepdim=True) + 2 * deficit + 1e-60
        return torch.linalg.cholesky(covariance + torch.diag_embed(jitter.expand_as(diagonal)))


class ThresholdAcquisition(AcquisitionFunction):
    """What all the criteria share."""

    _log = True

    def __init__(
        self, model: Any, threshold: float, X_pending: Tensor | None, posterior_transform: Any
    ) -> None:
        gaussian = Gaussian(model, posterior_transform)
        super().__init__(model)
        self._gaussian, self.threshold = gaussian, arguments.finite("threshold", threshold)
        self.set_X_pending(X_pending)

    def _with_pending(self, X: Tensor) -> Tensor:
        """The pending points first."""
        if self.X_pending is None or not self.X_pending.numel():
            return X
        return torch.cat([match_batch_shape(self.X_pending.to(X), X), X], dim=-2)
