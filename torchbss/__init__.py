"""Rare failure probabilities of expensive simulators, by Bayesian subset simulation.

Names load on first use, so importing the package costs next to nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchbss import acquisition, bounds, ops, plot, problems  # noqa: F401
    from torchbss.api.adaptive import Study, estimate, quantile
    from torchbss.api.classical import (
        form,
        importance_sampling,
        monte_carlo,
        sorm,
        subset_simulation,
    )
    from torchbss.api.design import optimize, sweep
    from torchbss.api.loading import load
    from torchbss.api.published import bayesian_subset_simulation, sequential_design
    from torchbss.designs import Design, Sweep
    from torchbss.errors import CommandError, JournalError, SimulatorError, TorchBSSWarning
    from torchbss.problem.blocks.stated import field, vector
    from torchbss.problem.laws import gumbel, lognormal, mixture, weibull
    from torchbss.problem.problem import Problem
    from torchbss.result import Result
    from torchbss.running.data import read_evaluations
    from torchbss.solvers.command import Command
    from torchbss.surrogate.fitting.matern import Matern

__version__ = "0.1.0"

__all__ = [
    "Command",
    "CommandError",
    "Design",
    "JournalError",
    "Matern",
    "Problem",
    "Result",
    "SimulatorError",
    "Study",
    "Sweep",
    "TorchBSSWarning",
    "bayesian_subset_simulation",
    "estimate",
    "field",
    "form",
    "gumbel",
    "importance_sampling",
    "load",
    "lognormal",
    "mixture",
    "monte_carlo",
    "optimize",
    "quantile",
    "read_evaluations",
    "sequential_design",
    "sorm",
    "subset_simulation",
    "sweep",
    "vector",
    "weibull",
]

_SUBMODULES = ("acquisition", "bounds", "ops", "plot", "problems")
_HOMES = {
    "api.classical": "form importance_sampling monte_carlo sorm subset_simulation",
    "api.adaptive": "Study estimate quantile",
    "api.design": "optimize sweep",
    "api.loading": "load",
    "designs": "Design Sweep",
    "api.published": "bayesian_subset_simulation sequential_design",
    "errors": "CommandError JournalError SimulatorError TorchBSSWarning",
    "problem.blocks.stated": "field vector",
    "problem.laws": "gumbel lognormal mixture weibull",
    "problem.problem": "Problem",
    "result": "Result",
    "solvers.command": "Command",
    "running.data": "read_evaluations",
    "surrogate.fitting.matern": "Matern",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
