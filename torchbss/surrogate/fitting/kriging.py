"""The GPyTorch model. It owns the hyperparameters, with their priors and constraints."""

import copy
import math
from functools import cache
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import ScaleKernel
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from torchbss.ops.process import Family
from torchbss.surrogate.fitting.curves import CurveKernel
from torchbss.surrogate.gradients.tangents import STEP
from torchbss.surrogate.prior import (
    SMOOTHNESS,
    ExactMatern,
    ExactRBF,
    Prior,
    trend_terms,
    with_exact_distances,
)

TRENDS = ("constant", "linear", "quadratic")

# Log length scales share a common level, which keeps a hundred of them sane on few data.
_TYPICAL_LENGTH = 3.0  # times √d, in standard deviations of the inputs
_COMMON_SD, _OWN_SD = 1.5, 1.0

MOST_INPUTS_WITH_CROSS_TERMS = 10  # their number is quadratic in d
_NUGGET = 1e-13  # times n, relative to the process variance
FIRST_SCATTER = -4.0  # in logs, and relative too; also the centre of its weak prior
_FLAT = 1e7  # stands for a flat prior in GPyTorch's own predictions


@cache
def _logarithmic() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


@cache
def length_prior(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the precision matrix of the log length scales."""
    centre = np.full(dimension, math.log(_TYPICAL_LENGTH * math.sqrt(dimension)))
    return centre, np.linalg.inv(_COMMON_SD**2 + _OWN_SD**2 * np.eye(dimension))


@cache
def _registered_prior(dimension: int) -> Any:
    centre, precision = map(torch.from_numpy, length_prior(dimension))
    return gpytorch.priors.MultivariateNormalPrior(centre, precision.inverse(), validate_args=False)


def stock_kernel(family: Family, dimension: int) -> Any:
    """An anisotropic kernel whose raw parameters are its log length scales."""
    options = {"ard_num_dims": dimension, "lengthscale_constraint": _logarithmic()}
    gaussian = family == Family.GAUSSIAN
    kernel = ExactRBF(**options) if gaussian else ExactMatern(SMOOTHNESS[family], **options)
    kernel.to("cpu", torch.float64).raw_lengthscale.data.fill_(length_prior(dimension)[0][0])
    kernel.register_prior("log_length_prior", _registered_prior(dimension), "raw_lengthscale")
    return kernel


def adopt_kernel(kernel: Any, dimension: int) -> Any:
    """A float64 copy of the user's kernel. An outer scale goes, as the variance is profiled."""
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        raise TypeError(f"kernel must be an instance of a GPyTorch kernel, not {kernel!r}")
    kernel = with_exact_distances(copy.deepcopy(kernel).to("cpu", torch.float64))
    try:
        shape = kernel(torch.eye(3, dimension, dtype=torch.float64, device="cpu")).to_dense().shape
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"kernel does not work on {dimension} random inputs: {error}") from error
    if shape != (3, 3):
        raise ValueError("kernel must have one output and no batch shape")
    if type(kernel) is ScaleKernel and kernel.active_dims is None:
        return kernel.base_kernel
    return kernel


class Kriging(gpytorch.models.ExactGP):
    """An exact GP of unit process variance, with its polynomial trend integrated out.

    The named trends have flat priors: this is universal kriging. The "learned" trend has a flat
    constant, and linear, square and cross terms whose prior variances are hyperparameters. It works
    with fewer data than terms, and fades where it explains nothing.

    The last `states` of the coordinates each mark one state of an input. Their terms are linear,
    with a prior variance of their own.

    Both noise and scatter lie on the diagonal. Only the scatter is part of the output.
    """

    def __init__(
        self,
        kernel: Any,
        dimension: int,
        trend: str,
        noisy: bool = False,
        scattered: bool = False,
        states: int = 0,
    ) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_logarithmic())
        super().__init__(None, None, likelihood.to("cpu", torch.float64))
        self.covar_module, self.dimension, self.noisy = kernel, dimension, noisy
        self.scattered, self.curved = scattered, isinstance(kernel, CurveKernel)
        self.log_scatter = torch.nn.Parameter(torch.tensor([FIRST_SCATTER], device="cpu").double())
        self.log_slope_noise = torch.nn.Parameter(self.log_scatter.detach().clone())
        self.stock = hasattr(kernel, "log_length_prior")
        likelihood.raw_noise.data.fill_(math.log(1e-2))
        self.inputs = inputs = dimension - states
        if trend == "learned":
            own = trend_terms(inputs, 2, inputs <= MOST_INPUTS_WITH_CROSS_TERMS)
            self.terms = np.vstack([own, trend_terms(dimension, 1)[1 + inputs :]])
        else:
            self.terms = trend_terms(dimension, TRENDS.index(trend))
        first, second = self.terms.T
        groups = [(first == 0) & (second > 0) & (second <= inputs), (first > 0) & (first == second)]
        groups += [(first > 0) & (first < second), second > inputs]
        groups = groups if trend == "learned" else []
        # Row j gives term j's log prior variance from the log variances and log length scales.
        self.grouping = np.array([g for g in groups if g.any()], float).reshape(-1, len(first)).T
        self.proper = self.grouping.any(1)  # the terms whose prior is not flat
        powers = (self.terms[:, :, None] == np.arange(1, dimension + 1)).sum(1)
        self.scaling = -2 * powers * (first > 0)[:, None]
        self.log_trend = torch.nn.Parameter(
            torch.zeros(self.grouping.shape[1], device="cpu").double()
        )

    def precisions(self, log_trend: np.ndarray, log_lengths: np.ndarray) -> np.ndarray:
        log_variances = self.grouping @ log_trend + self.scaling @ log_lengths
        return np.exp(-log_variances) * self.proper

    def noise_ratio(self, n: int) -> float:
        """The variance on the diagonal, relative to the process variance."""
        return _NUGGET * n + (self.likelihood.noise.item() if self.noisy else 0.0)

    def tangent_ratio(self, n: int) -> float:
        """The same for the rows of slopes, beside what they share with their calls."""
        return _NUGGET * n + STEP**2 * math.exp(self.log_slope_noise.item())

    def _precisions(self) -> np.ndarray:
        # Only with a stock kernel is the trend's prior tied to the length scales.
        logs = (
            self.covar_module.raw_lengthscale
            if self.stock
            else torch.zeros(self.dimension, device="cpu")
        )
        return self.precisions(self.log_trend.detach().numpy(), logs.detach().numpy().ravel())

    def prior(self) -> Prior:
        """The hyperparameters as they stand, detached from the model."""
        scatter = math.exp(self.log_scatter.item()) * self.scattered
        if self.curved:
            return self.covar_module.prior(scatter, len(self.train_inputs[0]))
        priors = {id(prior): None for _, _, prior, _, _ in self.covar_module.named_priors()}
        frozen = copy.deepcopy(self.covar_module, priors).requires_grad_(False)
        for part in frozen.modules():  # priors are slow to copy, and cannot be pickled
            vars(part)["_priors"] = {}
        return Prior(frozen, self.dimension, self.terms, self._precisions(), scatter=scatter)

    def forward(self, x: Tensor) -> Any:
        """The prior. Runs condition it with `solution.condition`, which keeps a trend flat."""
        precisions = self._precisions()
        sds = torch.as_tensor(np.maximum(precisions, 1 / _FLAT) ** -0.5, device=x.device)
        trend = torch.nn.functional.pad(x, (1, 0), value=1.0)[..., self.terms].prod(-1) * sds
        covariance = self.covar_module(x) + RootLinearOperator(trend)
        if self.scattered:
            covariance = covariance.add_diagonal(self.log_scatter.exp().to(x.device))
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), covariance)
