"""Whether members share their simulator, and how it is called when they do not."""

import functools
import types
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchbss.problem.problem import SEED, Problem, Program
from torchbss.problem.space import Space

_DEEPEST = 8  # objects that hold each other are told apart rather than followed for ever


def _contents(thing: Any) -> Any:
    """What decides how a thing behaves; None if that is not known."""
    if isinstance(thing, types.FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return (
            thing.__code__,
            id(thing.__globals__),
            thing.__defaults__,
            thing.__kwdefaults__,
            cells,
        )
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, Mapping):
        return list(thing.items())
    plain = type(thing).__module__.partition(".")[0] == "torchbss"
    return vars(thing) if plain and hasattr(thing, "__dict__") else None


def same(first: Any, second: Any, depth: int = _DEEPEST) -> bool:
    """A lambda or a Command made anew for each member is still one simulator. In doubt, False."""
    if first is second:
        return True
    if type(first) is not type(second) or not depth:
        return False
    if isinstance(first, list | tuple):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(same(a, b, depth - 1) for a, b in pairs)
    if isinstance(first, np.ndarray | torch.Tensor):
        return first.shape == second.shape and bool((first == second).all())
    if (contents := _contents(first)) is not None:
        return same(contents, _contents(second), depth - 1)
    return isinstance(equal := first == second, bool | np.bool_) and bool(equal)


@dataclass(frozen=True)
class Rebuilt:
    """From some of the parameters to the function of the member that has them."""

    build: Callable[[np.ndarray], Problem]
    base: np.ndarray
    varied: list[int]

    def __call__(self, parameters: Sequence[float]) -> Any:
        full = self.base.copy()
        full[self.varied] = parameters
        return self.build(full).function


def _number(value: Any) -> float:
    return float(value.detach() if isinstance(value, torch.Tensor) else value)


@dataclass(frozen=True)
class OfMembers:
    """Takes one point: the inputs, and the parameters that pick the function."""

    function_at: Callable[[Sequence[float]], Any]
    parameters: list[str]
    inputs: tuple[str, ...]
    named: bool
    vectorized: bool
    takes_seed: bool

    def __call__(self, **point: Any) -> Any:
        function = self.function_at([_number(point[name]) for name in self.parameters])
        values = [point[name] for name in self.inputs]
        library: Any = torch if isinstance(values[0], torch.Tensor) else np
        if self.takes_seed:
            seed = np.array([point[SEED]]) if self.vectorized else point[SEED]
            function = functools.partial(function, seed=seed)
        if not self.named:
            x = library.hstack(values)
            return function(x[None] if self.vectorized else x)
        arrays = values if library is torch else map(np.asarray, values)
        columns = [own[None] for own in arrays] if self.vectorized else values
        return function(**dict(zip(self.inputs, columns, strict=True)))


@dataclass(frozen=True)
class OfPrograms(OfMembers, Program):
    """The same for Commands, whose calls outlive the run that started them."""

    program: Program  # of any one member

    def check_inputs(self, space: Space, seeded: bool = False) -> None:
        """Each member has checked its own."""

    def rounded(self, name: str, owner: str, value: float) -> float:
        return value if owner in self.parameters else self.program.rounded(name, owner, value)

    def has_begun(self, token: str) -> bool:
        return self.program.has_begun(token)

    def tidy(self, tokens: Collection[str]) -> None:
        self.program.tidy(tokens)
