"""What the user has fixed about the surrogate."""

import math
import time
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbss.problem.space import Space
from torchbss.surrogate import tuning
from torchbss.surrogate.features import Features


class Aid(Protocol):
    """One more coordinate, from the model of a coarse simulator."""

    def __call__(self, z: Tensor) -> Tensor: ...
    def weights(self, usual: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class ModelOptions:
    spaces: dict[str, Features]  # on the host; the first is the plain choice
    device: torch.device
    backend: str
    noise: float | str | None = None
    kernel: Any = None  # the user's GPyTorch kernel
    trend: str = "constant"
    choose: bool = False  # whether the rest of the model is chosen from the data
    jumps: bool = False  # whether an output that jumps at the threshold is modelled by its signs
    pieces: bool = False  # whether pieces are looked for, which needs a method that follows them up
    model: Any = None  # builds the user's own model, which then takes the place of all the above
    inputs: Space | None = None  # for that model, which works in the user's units
    light: bool = False  # whether all large work is in the fused CPU kernels
    stochastic: bool = False  # whether the simulator draws random numbers of its own
    gradients: bool = False  # whether the simulator's gradients are observations
    apart: bool = False  # whether each output needs a model of its own, unless it is far
    moving: bool = False  # whether the threshold differs between the members of a family
    depth: float | None = None  # for a family: how far out a failure may matter
    named_device: bool = True  # whether the user chose it
    deadline: float = math.inf  # on the monotonic clock

    @property
    def late(self) -> bool:
        """Whether the run's time is up, so that work which only refines is left out."""
        return time.monotonic() > self.deadline

    @property
    def countable(self) -> bool:
        """Whether every input has atoms, so that the same points come up again and again."""
        inputs = self.inputs
        return inputs is not None and len(inputs.stepped) == inputs.dimension <= tuning.FEW_INPUTS

    @property
    def host_backend(self) -> str:
        """Models are fitted and compared on the host, and then sent to the device."""
        return "numba" if self.backend == "triton" and self.device.type != "cpu" else self.backend
