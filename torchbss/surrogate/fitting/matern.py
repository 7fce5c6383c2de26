"""A Matérn kernel of any regularity. GPyTorch's own has 1/2, 3/2 and 5/2 only."""

import math
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchbss import arguments

_LOWEST, _HIGHEST = 0.25, 50.0


class Matern(gpytorch.kernels.Kernel):
    """The Matérn kernel with regularity `nu`, for `kernel=`.

    Length scales follow GPyTorch's convention, so `Matern(2.5)` equals `MaternKernel(2.5)`.
    Prefer that for the regularities it has: this kernel is a quadrature, and is not fused.

    Args:
        nu: the regularity, between 0.25 and 50; the starting value if it is estimated.
        estimate: whether `nu` is fitted with the other hyperparameters.
        **kwargs: as for any GPyTorch kernel, such as `ard_num_dims`.
    """

    has_lengthscale = True

    def __init__(self, nu: float = 2.5, *, estimate: bool = False, **kwargs: Any) -> None:
        if not _LOWEST <= arguments.positive("nu", nu) <= _HIGHEST:
            raise ValueError(f"nu must lie between {_LOWEST} and {_HIGHEST:g}, not {nu!r}")
        super().__init__(**kwargs)
        raw = torch.tensor(math.log(nu), dtype=torch.float64, device="cpu")
        self.register_parameter("raw_nu", torch.nn.Parameter(raw, requires_grad=estimate))

    @property
    def nu(self) -> Tensor:
        return self.raw_nu.exp().clamp(_LOWEST, _HIGHEST)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = x1 / self.lengthscale, x2 / self.lengthscale
        if diag:
            squared = (a - b).square().sum(-1)
        else:
            squared = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square()
        # The kernel is E exp(-r² / 2s) for s ~ Gamma(ν, rate ν). The trapezoidal rule in log s
        # converges geometrically, is differentiable in ν, and stays positive definite.
        nu = self.nu.item()
        lowest, highest = -25 / nu - 4 / math.sqrt(nu), math.log(1 + 25 / nu + 8 / math.sqrt(nu))
        logs = torch.arange(
            lowest, highest, min(0.35, 0.6 / math.sqrt(nu)), dtype=torch.float64, device="cpu"
        )
        logs = logs.to(squared.device)
        weights = torch.softmax(self.nu * (logs - logs.exp()), dim=0).to(squared.dtype)
        total = torch.zeros_like(squared)
        for weight, rate in zip(weights, (-0.5 * (-logs).exp()).tolist(), strict=True):
            total = total + weight * (squared * rate).clamp_min(-200).exp()
        return total
