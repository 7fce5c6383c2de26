"""The GPyTorch model. It owns the hyperparameters, with their priors and constraints."""

import copy
import math
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from torchbss.ops.interface import STRETCH, Family
from torchbss.surrogate.prior import Prior, trend_terms

TRENDS = ("constant", "linear", "quadratic")
_SMOOTHNESS = {Family.MATERN12: 0.5, Family.MATERN32: 1.5, Family.MATERN52: 2.5}

# Log length scales share a common level, which keeps a hundred of them sane on few data.
_TYPICAL_LENGTH = 3.0  # times √d, in standard deviations of the inputs
_COMMON_SD, _OWN_SD = 1.5, 1.0

MOST_INPUTS_WITH_CROSS_TERMS = 10  # their number is quadratic in d
_NUGGET = 1e-13  # times n, relative to the process variance
_FLAT = 1e7  # stands for a flat prior in GPyTorch's own predictions


def _logarithmic() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


def stock_kernel(family: Family, dimension: int) -> Any:
    """An anisotropic kernel whose raw parameters are its log length scales."""
    options = {"ard_num_dims": dimension, "lengthscale_constraint": _logarithmic()}
    if family == Family.GAUSSIAN:
        kernel = RBFKernel(**options).double()
    else:
        kernel = MaternKernel(_SMOOTHNESS[family], **options).double()
    centre = math.log(_TYPICAL_LENGTH * math.sqrt(dimension))
    kernel.raw_lengthscale.data.fill_(centre)
    covariance = _COMMON_SD**2 + _OWN_SD**2 * torch.eye(dimension, dtype=torch.float64)
    prior = gpytorch.priors.MultivariateNormalPrior(
        torch.full((dimension,), centre, dtype=torch.float64), covariance, validate_args=False
    )
    kernel.register_prior("log_length_prior", prior, "raw_lengthscale")
    return kernel


def adopt_kernel(kernel: Any, dimension: int) -> Any:
    """A float64 copy of the user's kernel. An outer scale goes, as the variance is profiled."""
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        raise TypeError(f"kernel must be an instance of a GPyTorch kernel, not {kernel!r}")
    kernel = copy.deepcopy(kernel).to("cpu", torch.float64)
    try:
        shape = kernel(torch.eye(3, dimension, dtype=torch.float64)).to_dense().shape
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"kernel does not work on {dimension} random inputs: {error}") from error
    if shape != (3, 3):
        raise ValueError("kernel must have one output and no batch shape")
    if type(kernel) is ScaleKernel and kernel.active_dims is None:
        return kernel.base_kernel
    return kernel


def fused_family(kernel: Any) -> Family | None:
    if kernel.active_dims is not None:
        return None
    if type(kernel) is MaternKernel:
        return next(family for family, nu in _SMOOTHNESS.items() if nu == kernel.nu)
    return Family.GAUSSIAN if type(kernel) is RBFKernel else None


class Kriging(gpytorch.models.ExactGP):
    """An exact GP of unit process variance, with its polynomial trend integrated out.

    The named trends have flat priors: this is universal kriging. The "learned" trend has a flat
    constant, and linear, square and cross terms whose prior variances are hyperparameters. It works
    with fewer data than terms, and fades where it explains nothing.
    """

    def __init__(self, kernel: Any, dimension: int, trend: str, noisy: bool = False) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_logarithmic())
        super().__init__(None, None, likelihood.double())
        self.covar_module, self.dimension, self.noisy = kernel, dimension, noisy
        self.stock = hasattr(kernel, "log_length_prior")
        likelihood.raw_noise.data.fill_(math.log(1e-2))
        if trend == "learned":
            self.terms = trend_terms(dimension, 2, dimension <= MOST_INPUTS_WITH_CROSS_TERMS)
        else:
            self.terms = trend_terms(dimension, TRENDS.index(trend))
        first, second = self.terms.T
        groups = [(first == 0) & (second > 0), (first > 0) & (first == second)]
        groups = [*groups, (first > 0) & (first < second)] if trend == "learned" else []
        # Row j gives term j's log prior variance from the log variances and log length scales.
        self.grouping = np.array([g for g in groups if g.any()], float).reshape(-1, len(first)).T
        powers = np.eye(dimension + 1)[self.terms].sum(1)[:, 1:]
        self.scaling = -2 * powers * (first > 0)[:, None]
        self.log_trend = torch.nn.Parameter(torch.zeros(self.grouping.shape[1]).double())

    def precisions(self, log_trend: np.ndarray, log_lengths: np.ndarray) -> np.ndarray:
        log_variances = self.grouping @ log_trend + self.scaling @ log_lengths
        return np.exp(-log_variances) * self.grouping.any(1)

    def noise_ratio(self, n: int) -> float:
        """The variance on the diagonal, relative to the process variance."""
        return _NUGGET * n + (self.likelihood.noise.item() if self.noisy else 0.0)

    def _lengths_and_precisions(self) -> tuple[np.ndarray, np.ndarray]:
        lengths = np.ones(self.dimension)
        if fused_family(self.covar_module) is not None:
            lengths = lengths * self.covar_module.lengthscale.detach().cpu().numpy().ravel()
        # Only with a stock kernel does the fit tie the trend's prior to the length scales.
        log_lengths = np.log(lengths) * self.stock
        return lengths, self.precisions(self.log_trend.detach().cpu().numpy(), log_lengths)

    def prior(self) -> Prior:
        """The hyperparameters as they stand, detached from the model."""
        kernel, family = self.covar_module, fused_family(self.covar_module)
        lengths, precisions = self._lengths_and_precisions()
        if family is None:
            frozen = copy.deepcopy(kernel).requires_grad_(False)
            return Prior(Family.GAUSSIAN, lengths, self.terms, precisions, frozen)
        return Prior(family, STRETCH[family] / lengths, self.terms, precisions)

    def forward(self, x: Tensor) -> Any:
        """The prior, for GPyTorch's own predictions; the runs use the frozen posterior."""
        precisions = self._lengths_and_precisions()[1]
        sds = torch.as_tensor(np.maximum(precisions, 1 / _FLAT) ** -0.5, device=x.device)
        trend = torch.nn.functional.pad(x, (1, 0), value=1.0)[..., self.terms].prod(-1) * sds
        covariance = self.covar_module(x) + RootLinearOperator(trend)
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), covariance)
