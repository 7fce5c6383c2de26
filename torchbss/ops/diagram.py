"""Binary decision diagrams, which give a system's probability of failure without cancellation."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

SAFE, FAILED, FIRST_BRANCH = range(3)  # the numbers of the nodes


@dataclass(frozen=True)
class Diagram:
    """Each branch is (component, next node if it fails, next node if not). The root comes last."""

    branches: tuple[tuple[int, int, int], ...]

    def table(self, device: torch.device) -> Tensor:
        return _table(self, device)


@cache
def _table(diagram: Diagram, device: torch.device) -> Tensor:
    return torch.tensor(diagram.branches, device=device)
