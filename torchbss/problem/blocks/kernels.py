"""The correlation of a field's normal scores: by name, or from GSTools or GPyTorch."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchbss import arguments

Correlation = Callable[[np.ndarray, np.ndarray], Tensor]  # of points (a, k) and (b, k): (a, b)

# Of the distance over the length.
PROFILES: dict[str, Callable[[Tensor], Tensor]] = {
    "exponential": lambda r: r.neg_().exp_(),
    "gaussian": lambda r: r.square_().div_(-2).exp_(),
    "matern32": lambda r: (1 + 3**0.5 * r) * torch.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r * r) * torch.exp(-(5**0.5) * r),
}


def _by_name(name: str, lengths: np.ndarray, a: np.ndarray, b: np.ndarray) -> Tensor:
    return PROFILES[name](torch.from_numpy(cdist(a / lengths, b / lengths)))


def _by_gstools(model: Any, a: np.ndarray, b: np.ndarray) -> Tensor:
    distances = cdist(model.isometrize(a.T).T, model.isometrize(b.T).T)
    covariances = model.covariance(distances.ravel()).reshape(distances.shape)
    return torch.from_numpy((covariances + model.nugget * (distances == 0)) / model.sill)


def _by_gpytorch(kernel: Any, a: np.ndarray, b: np.ndarray) -> Tensor:
    left, right = (torch.tensor(points, device="cpu") for points in (a, b))
    down, across = (kernel(points, diag=True).sqrt() for points in (left, right))
    return kernel(left, right).to_dense() / down.unsqueeze(-1) / across


def _lengths(length: Any, axes: int) -> np.ndarray:
    if length is None:
        raise ValueError("it needs a length, such as length=5, or one for each axis")
    own = [length] if np.ndim(length) == 0 else list(length)
    if len(own) not in (1, axes):
        raise ValueError(f"length has {len(own)} entries, but the points have {axes} coordinate(s)")
    return np.array([arguments.positive("length", value) for value in own])


def correlation_of(kernel: Any, length: Any, axes: int) -> Correlation:
    """The variance of a kernel is divided out, as the field's law sets that."""
    if isinstance(kernel, str):
        name = arguments.choice("kernel", kernel, PROFILES)
        return partial(_by_name, name, _lengths(length, axes))
    of_gstools = hasattr(kernel, "isometrize") and not isinstance(kernel, type)
    if not of_gstools and not (
        isinstance(kernel, torch.nn.Module) and hasattr(kernel, "ard_num_dims")
    ):
        raise TypeError(
            f"kernel must be one of {list(PROFILES)}, a GSTools covariance model or a GPyTorch "
            f"kernel, not {kernel!r:.200}"
        )
    if length is not None:
        raise ValueError("its kernel has lengths of its own: leave out length")
    if of_gstools:
        if kernel.field_dim != axes:
            raise ValueError(
                f"its kernel has dim={kernel.field_dim}, but the points have {axes} coordinate(s)"
            )
        return partial(_by_gstools, kernel)
    own = copy.deepcopy(kernel).to("cpu", torch.float64).requires_grad_(False)
    try:
        shape = _by_gpytorch(own, *[np.eye(3, axes)] * 2).shape
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"its kernel does not work on {axes} coordinate(s): {error}") from error
    if shape != (3, 3):
        raise ValueError("its kernel must have one output and no batch shape")
    return partial(_by_gpytorch, own)
