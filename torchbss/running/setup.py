"""The arguments that all methods share, checked before any simulator call."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from torchbss import arguments
from torchbss.errors import warn
from torchbss.files.journal import PathLike
from torchbss.methods.first_design import lean_size
from torchbss.ops.placement import WORTH_A_GPU, Device, place
from torchbss.problem.problem import Problem, check_problem
from torchbss.records import Step
from torchbss.surrogate.custom.building import vet
from torchbss.surrogate.features import feature_spaces
from torchbss.surrogate.fitting.kriging import TRENDS, adopt_kernel
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.prior import trend_terms

_BUDGET = 500
_NOISY_BUDGET = 1000  # averaging noise out takes hundreds of calls on the simplest problem
_OPEN_ENDED_BUDGET = 100

Callback = Callable[[Step], Any]


def choose_seed(seed: int | None) -> int:
    return secrets.randbits(62) if seed is None else arguments.count("seed", seed, 0, 2**63 - 1)


def default_budget(problem: Problem, first_design: int = 0, open_ended: bool = False) -> int:
    """A `first_design` is added on top. An `open_ended` method spends all that it gets."""
    calls = _BUDGET if problem.repeatable else _NOISY_BUDGET
    calls = _OPEN_ENDED_BUDGET if open_ended else calls
    return min(first_design + calls, arguments.MAX_EVALUATIONS)


@dataclass(frozen=True)
class Running:
    """How a method with a surrogate is run."""

    max_evaluations: int | None = None
    batch_size: int | None = None
    data: Any = None
    journal: PathLike | None = None
    callback: Callback | None = None
    max_time: float | None = None
    seed: int | None = None
    progress: bool | None = None
    retry_crashes: bool = False

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Running":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in keywords if name not in known]:
            raise TypeError(f"unexpected keyword {unknown[0]!r}; the running options are {known}")
        return cls(**keywords)

    def limits(self, problem: Problem) -> tuple[int, int, float]:
        """The budget, the size of a batch, and the seconds allowed."""
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
        budget = default_budget(problem) if self.max_evaluations is None else self.max_evaluations
        batch = 1 if self.batch_size is None else self.batch_size
        return (
            arguments.count("max_evaluations", budget, 0, arguments.MAX_EVALUATIONS),
            arguments.count("batch_size", batch, 1, 256),
            np.inf if self.max_time is None else arguments.positive("max_time", self.max_time),
        )


def particle_count(problem: Problem, name: str, count: int) -> int:
    return arguments.particles(name, count, check_problem(problem).space.dimension)


def model_options(
    problem: Problem,
    device: Device,
    backend: str,
    kernel: Any = None,
    trend: str | None = None,
    space: str | None = None,
    model: Any = None,
    n_particles: int = 0,
) -> ModelOptions:
    """Without a `trend` and a `space`, the model is chosen from the data."""
    dimension = check_problem(problem).space.dimension
    stock = space is None and kernel is None and model is None
    if dimension > (most := arguments.MAX_INPUTS if stock else arguments.MAX_OWN_INPUTS):
        advice = (
            "keep the leading terms of a random field, join like inputs into one with the variance "
            "of their sum, or use subset_simulation. Fixing minor inputs as constants drops their "
            "scatter, and can make the probability far too low"
        )
        if not stock and dimension <= arguments.MAX_INPUTS:
            advice = f"use estimate with its default model, which takes {arguments.MAX_INPUTS:,}"
        raise ValueError(
            f"the problem has {dimension:,} random inputs, and this surrogate takes at most "
            f"{most:,}: {advice}"
        )
    arguments.outputs(problem.event.fewest_outputs)
    if problem.stochastic and (model is not None or space is not None):
        raise ValueError(
            "stochastic=True needs the default model, which learns the scatter: use estimate, "
            "without model="
        )
    chosen, backend = place(device, backend, n_particles, problem.tensors)
    spaces, choose = feature_spaces(problem.space), space is None
    if space is not None:
        arguments.choice("space", space, ("physical", "normal"))
        spaces = {space: spaces.get(space, spaces["normal"])}
    if model is not None:
        if kernel is not None or trend not in (None, "constant") or space == "normal":
            raise ValueError(
                "model has its own kernel, mean and inputs: leave out kernel, trend and space"
            )
        z = np.random.default_rng(0).normal(size=(lean_size(dimension), dimension))
        vet(
            model,
            problem.space.from_normal(torch.as_tensor(z, device=chosen)),
            float((limits := problem.event.limits()).signs[0] * limits.levels[0]),
        )
    if problem.gradient and not (stock and problem.repeatable):
        warn(
            "the gradients are stored, but not used: that needs the default model, without noise= "
            "or stochastic=True"
        )
    return ModelOptions(
        spaces,
        chosen,
        backend,
        problem.noise,
        None if kernel is None else adopt_kernel(kernel, dimension),
        "learned" if trend is None else arguments.choice("trend", trend, TRENDS),
        choose=choose,
        jumps=model is None and not problem.stochastic,
        pieces=stock and problem.repeatable,
        stochastic=problem.stochastic,
        gradients=bool(problem.gradient) and stock and problem.repeatable,
        model=model,
        apart=model is not None,
        inputs=problem.space,
        named_device=device is not None,
        light=stock and backend == "numba" and n_particles < WORTH_A_GPU,
    )


def initial_size(n_initial: int | None, dimension: int, trend: str) -> int:
    """5 d unless given, and always more than the trend has terms."""
    fewest = len(trend_terms(dimension, TRENDS.index(trend))) + 2
    size = max(5 * dimension, fewest) if n_initial is None else n_initial
    return arguments.count("n_initial", size, fewest, arguments.MAX_EVALUATIONS)
