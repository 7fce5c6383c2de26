"""What the analyses, the bounds and the pictures know of a finished run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchbss.integration.sampled import Sampled
from torchbss.problem.blocks.layout import Outline
from torchbss.problem.event import Event, Limits
from torchbss.problem.problem import Problem
from torchbss.problem.space import Space
from torchbss.surrogate.belief import Belief

NO_PROBLEM = "this result was loaded without its problem: use torchbss.load(path, problem)"


@dataclass(frozen=True, eq=False)
class Findings:
    method: str
    outline: Outline
    laws: Space | None  # None if the result was loaded without its problem
    event: Event  # with the threshold that the probability belongs to
    limits: Limits
    noise: float | str | None
    belief: Belief | None  # on the host
    failures: np.ndarray  # (k, d) equally weighted, in standard normal space
    probability: float
    interval: tuple[float, float] | None  # None if the run's is on the threshold
    converged: bool
    unseen: float  # the interval's allowance for unseen modes, as a share of the probability
    draws: int  # independent ones, by `monte_carlo`
    purposes: tuple[str, ...] = ()  # what chose each call
    stochastic: bool = False
    sampled: Sampled | None = None  # for a system without a surrogate
    coarse: tuple[Any, ...] = ()  # the calls of a coarse simulator, for a run that goes on
    settings: dict[str, Any] = field(default_factory=dict)  # all but the laws and the limits
    summary: dict[str, Any] = field(default_factory=dict)  # the parts of `Summary` so far
    withheld: str = ""  # for a loaded result: why it lacks the surrogate that the run had
    unopened: tuple[Any, Any] | None = None  # and the parts of its file that need the problem

    @property
    def space(self) -> Space:
        if self.laws is None:
            raise ValueError(f"this needs the laws, but {NO_PROBLEM}")
        return self.laws

    @property
    def modelled(self) -> bool:
        """Whether the run had a surrogate."""
        return self.belief is not None or bool(self.withheld)

    def surrogate(self, purpose: str) -> Belief:
        if self.withheld:
            raise ValueError(f"{purpose} needs the surrogate, but {self.withheld}")
        if self.belief is None:
            raise ValueError(
                f"{purpose} needs a surrogate, and this result of {self.method} has none: use "
                "estimate, with data=result to keep the calls of a small run"
            )
        return self.belief

    def answers(self, problem: Problem) -> bool:
        """Whether the run had this problem's laws and event."""
        ours, theirs = self.space, problem.space
        asked = problem.event, problem.noise, problem.stochastic
        if (self.event, self.noise, self.stochastic) != asked or self.interval is None:
            return False
        if (ours.names, ours.dimension) != (theirs.names, theirs.dimension):
            return False
        z = torch.linspace(-5, 5, 7 * ours.dimension, dtype=torch.float64, device="cpu").reshape(
            7, -1
        )
        return np.allclose(ours.to_user(z), theirs.to_user(z), rtol=1e-12, atol=0)
