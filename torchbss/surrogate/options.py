"""What the user has fixed about the surrogate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchbss.problem.inputs import InputSpace
from torchbss.surrogate.features import Features


@dataclass(frozen=True)
class ModelOptions:
    spaces: dict[str, Features]  # the first is the plain choice
    device: torch.device
    backend: str
    noise: float | str | None = None
    kernel: Any = None  # the user's GPyTorch kernel
    trend: str = "constant"
    choose: bool = False  # whether the rest of the model is chosen from the data
    jumps: bool = False  # whether an output that jumps at the threshold is modelled by its signs
    pieces: bool = False  # whether pieces are looked for, which needs a method that follows them up
    model: Any = None  # builds the user's own model, which then takes the place of all the above
    inputs: InputSpace | None = None  # for that model, which works in the user's units

    def on_host(self, features: Features, z: np.ndarray) -> np.ndarray:
        return features(torch.as_tensor(z, device=self.device)).cpu().numpy()
