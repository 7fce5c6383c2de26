"""The public fields of a `Result`, as plain data that the layers below it can print and draw."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from torchbss.records import LeaveOneOut, Stage, Step


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answer:
    """`Result` documents the fields."""

    probability: float
    interval: tuple[float, float]
    threshold: float
    converged: bool
    message: str
    n_evaluations: int
    x: np.ndarray
    y: np.ndarray
    probes: np.ndarray
    names: tuple[str, ...]
    method: str
    stages: tuple[Stage, ...]
    history: tuple[Step, ...]
    samples: np.ndarray
    outputs: tuple[str, ...] | None = None
    diagnostics: tuple[LeaveOneOut, ...] = ()
    components: Mapping[int | str, float] = field(default_factory=dict)
    violations: Mapping[tuple[int | str, str], float] = field(default_factory=dict)
    times: tuple[float, ...] | None = None
    importance_factors: np.ndarray | None = None
    unexplained: float | None = None
    n_coarse: int = 0
    gradients: np.ndarray | None = None
    calls_needed: int | None = None
    design_point: Any = None

    @property
    def reliability_index(self) -> float:
        """-Φ⁻¹(probability)."""
        return float(-special.ndtri(self.probability))
