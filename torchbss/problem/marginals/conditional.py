"""A law whose parameters are a function of earlier inputs."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
import torch
from scipy import stats

from torchbss.problem.marginals import openturns
from torchbss.problem.marginals.atoms import middle
from torchbss.problem.marginals.continuous import Marginal, closed_form_of, quietly
from torchbss.problem.marginals.discrete import Discrete
from torchbss.problem.marginals.reading import has_quantiles
from torchbss.problem.marginals.tails import FARTHEST
from torchbss.problem.marginals.varying import Cell, Fixed, Mixed, Parametric, Varying

_DEPTHS = np.array([3, 5, 6, 7.1, 8, 10, 13, 20, FARTHEST])  # at which a tail is tried


def is_conditional(law: Any) -> bool:
    other = (
        has_quantiles(law) or openturns.is_law(law) or isinstance(law, type | stats.gaussian_kde)
    )
    return isinstance(law, Conditional) or (callable(law) and not other)


@dataclass(frozen=True, eq=False)
class Conditional:
    """Its methods take the points `x` `(n, d)`, with the parents' columns filled in."""

    name: str
    function: Callable[..., Any]
    parents: Mapping[str, int | slice]  # their columns

    def _law(self, x: np.ndarray) -> Varying:
        try:
            with quietly():
                law = self.function(**{name: x[:, j].copy() for name, j in self.parents.items()})
        except Exception as error:
            raise ValueError(
                f"the law of {self.name!r} raised {error!r}. It gets an array for each of "
                f"{list(self.parents)}, so use NumPy's functions, and np.where for an if"
            ) from error
        if isinstance(law, Mixed | Marginal | Discrete):
            return law if isinstance(law, Mixed) else Fixed(law)
        complete = has_quantiles(law) and hasattr(law, "cdf") and hasattr(law, "support")
        if not complete or isinstance(law, torch.distributions.Distribution):
            raise TypeError(
                f"the function for {self.name!r} must return a SciPy law or a mixture, not "
                f"{law!r:.100}. Work out a plain formula inside the simulator"
            )
        with quietly():
            shape = np.shape(law.support()[0]) if not closed_form_of(law) else ()
        if shape not in ((), (1,), (len(x),)):
            raise ValueError(f"the law of {self.name!r} has parameters of shape {shape}, not (n,)")
        return Parametric(law)

    def values(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        law = self._law(x)
        with quietly():
            values = np.asarray(law.values(z), float)
        if values.shape != z.shape:
            raise ValueError(f"the law of {self.name!r} needs parameters of shape (n,), or numbers")
        return np.where(np.isfinite(values), values, np.nan)

    def cell(self, values: np.ndarray, x: np.ndarray) -> Cell:
        law = self._law(x)
        with quietly():
            return law.cell(values)

    def edges(self, values: np.ndarray, x: np.ndarray) -> Cell:
        """The scores of the masses below the `values`: without the mass at each, and with it."""
        law = self._law(x)
        with quietly():
            return law.edges(values)

    def scores(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        low, high = self.cell(values, x)
        return np.where(low < high, middle(low, high), high)

    def reach(self, x: np.ndarray) -> tuple[float, float]:
        """The scores between which the quantiles are right, at one typical point `(1, d)`."""
        ends, points = [], x.repeat(len(_DEPTHS), 0)
        if isinstance(law := self._law(x), Parametric) and closed_form_of(law.law):
            return -13.0, 13.0
        with quietly():
            bounds = np.ravel(law.support())
        for sign, bound in zip((-1, 1), bounds, strict=True):
            values = self.values(sign * _DEPTHS, points)
            low, high = self.cell(values, points)
            right = (low - 0.01 < sign * _DEPTHS) & (sign * _DEPTHS < high + 0.01)
            right |= np.isclose(values, bound, rtol=1e-9, atol=1e-30)
            ends.append(sign * _DEPTHS[max(0, int(np.argmin(np.append(right, False))) - 1)])
        return float(ends[0]), float(ends[1])

    def quick(self) -> "Conditional":
        if isinstance(self.function, openturns.Given):
            return replace(self, function=self.function.quick())
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": cloudpickle.dumps(self.function)}  # often a lambda

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=cloudpickle.loads(state["function"]))


def _wanted(function: Callable[..., Any], names: Mapping[str, Any]) -> list[str]:
    """The arguments that are inputs' names, or have no default."""
    parameters = inspect.signature(function).parameters.values()
    return [
        p.name
        for p in parameters
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        and (p.name in names or p.default is p.empty)
    ]


def as_conditional(name: str, function: Any, inputs: Mapping[str, int | slice]) -> Conditional:
    """`inputs` has the columns of each input."""
    if isinstance(function, Conditional):
        return function
    names, parents = list(inputs), _wanted(function, inputs)
    if not parents:
        raise ValueError(f"the function for {name!r} names no input: give the law itself")
    for parent in parents:
        if parent not in inputs:
            raise ValueError(f"the law of {name!r} asks for {parent!r}, but the inputs are {names}")
        if names.index(parent) >= names.index(name):
            raise ValueError(
                f"the law of {name!r} asks for {parent!r}, which does not come before it. "
                "List each input after those that it depends on; laws cannot form a cycle"
            )
    return Conditional(name, function, {parent: inputs[parent] for parent in parents})
