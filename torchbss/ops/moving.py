"""Copies of frozen models on another device."""

import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")


def moved(value: Any, device: torch.device, backend: str | None = None) -> Any:
    """Through tuples and dataclasses, whose tensors, modules and `backend` it replaces."""
    if isinstance(value, tuple):
        return tuple(moved(entry, device, backend) for entry in value)
    if is_dataclass(value) and not isinstance(value, type):
        own = {f.name: moved(getattr(value, f.name), device, backend) for f in fields(value)}
        return replace(value, **own | ({"backend": backend} if "backend" in own else {}))
    if isinstance(value, torch.nn.Module):
        return copy.deepcopy(value).to(device)
    return value.to(device) if isinstance(value, Tensor) else value
