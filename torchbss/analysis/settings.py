"""The record of how a result was made: the question, the arguments and the versions."""

import functools
import math
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np

from torchbss import words
from torchbss.problem.blocks.layout import columns_in
from torchbss.problem.event import Event
from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.problem import Problem
from torchbss.problem.space import Space

Settings = dict[str, Any]

_PACKAGES = "torchbss", "torch", "gpytorch", "botorch", "numba", "numpy", "scipy"
_UNCORRELATED = 1e-12  # the Cholesky factor gives a 0 back to about this


@functools.cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


def of_problem(problem: Problem) -> Settings:
    """What a run records at once. The laws and limits are put in words only when asked for."""
    names = ["function", "gradient", "noise", "stochastic", "on_error"]
    names += ["coarse", "coarse_cost"] * (problem.coarse is not None)
    simulator = {name: words.plain(getattr(problem, name)) for name in names}
    return {"simulator": simulator, "versions": dict(_versions())}


def _of_column(space: Space, column: int) -> str:
    if column in space.constants:
        return f"constant {words.of_law(space.constants[column])}"
    if isinstance(law := space.marginals[column], Conditional):
        return f"conditional on {', '.join(law.parents)}, by {words.of_object(law.function)}"
    return law.words


def laws(space: Space) -> dict[str, str]:
    def of_input(name: str, own: int | slice) -> str:
        if name in space.fields:
            return space.fields[name].words
        text = _of_column(space, (columns := columns_in(own))[0])
        return f"vector of {len(columns):,} values, each {text}" if name in space.blocks else text

    return {name: of_input(name, own) for name, own in space.inputs.items()}


def dependence(space: Space) -> list[list[Any]] | str | None:
    """For a Gaussian copula, each pair of inputs with its correlation."""
    if space.copula is not None:
        return space.copula.words
    if space.mixing is None:
        return None
    matrix, names = space.mixing @ space.mixing.T, [space.names[j] for j in space.marginals]
    pairs = np.argwhere(np.abs(np.triu(matrix, 1)) > _UNCORRELATED).tolist()
    return [[names[i], names[j], round(float(matrix[i, j]), 12)] for i, j in pairs]


def limits(event: Event) -> Settings:
    """A side has one number for all the outputs, or a list. None is no limit."""

    def side(values: tuple[float, ...]) -> Any:
        own = [value if math.isfinite(value) else None for value in values]
        return own if len(set(own)) > 1 else own[0]

    cuts = event.system
    return {
        "above": side(event.above),
        "below": side(event.below),
        "system": list(map(list, cuts)) if isinstance(cuts, tuple) else cuts,
    }


def merged(members: Sequence[Any]) -> Any:
    """An entry in which the members of a family differ becomes a list, with one for each."""
    first = members[0]
    if all(own == first for own in members):
        return first
    if all(isinstance(own, dict) and own.keys() == first.keys() for own in members):
        return {name: merged([own[name] for own in members]) for name in first}
    return list(members)
