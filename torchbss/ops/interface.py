"""What a backend provides, and which one a run gets."""

import importlib
import importlib.util
import os
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol, cast

import torch
from torch import Tensor

_MODULES = {"torch": "reference", "numba": "cpu.launch", "triton": "cuda.launch"}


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
    v = triangle⁻¹ f. The mean is v · coefficients and the variance 1 - |v[:n]|² + |v[n:]|².
    """

    family: Family
    stretch: Tensor  # (d,) STRETCH over the length scales
    design: Tensor  # (n, d), not stretched
    terms: Tensor  # (p, 2) int64: each term is the product of two entries of (1, x_1, ..., x_d)
    triangle: Tensor  # (n + p, n + p) lower triangular
    coefficients: Tensor  # (n + p,)


class Backend(Protocol):
    """All tensors are float64 and on one device."""

    def moments(self, points: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
        """Mean and variance `(m,)` at `points` `(m, d)`."""

    def sur_sum(self, rho2: Tensor, h: Tensor, weights: Tensor, criterion: str) -> Tensor:
        """The expected drop of "J3" or "J4" `(c,)`, summed over weighted particles.

        `rho2` `(c, m)` holds squared correlations in [0, 1], and `h` `(m,)` the unsigned
        distances to the threshold in standard deviations.
        """

    def pair_sum(self, rho: Tensor, h: Tensor, weights: Tensor) -> Tensor:
        """The variance `()` of the weighted sum of failure indicators.

        `rho` `(m, m)` holds correlations in [-1, 1], and `h` `(m,)` signed distances.
        """


def choose_backend(name: str, device: torch.device) -> str:
    """Turn the user's `backend` into the name of one that runs on `device`."""
    has_triton = importlib.util.find_spec("triton") is not None
    if name == "auto":
        if device.type == "cuda":
            return "triton" if has_triton else "torch"
        return "numba" if device.type == "cpu" else "torch"
    if name not in _MODULES:
        raise ValueError(f"backend must be 'auto', 'torch', 'numba' or 'triton', not {name!r}")
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, not on {device}: use backend='auto'")
    if name == "triton" and not has_triton:
        raise ValueError("backend='triton' needs the triton package: install it, or use 'auto'")
    if name == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"backend='triton' needs a CUDA device, not {device}: use backend='auto'")
    return name


def load_backend(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"torchbss.ops.{_MODULES[name]}"))
