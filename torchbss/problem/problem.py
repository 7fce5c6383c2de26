"""The question that every method answers."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbss import arguments
from torchbss.problem.building import input_space
from torchbss.problem.event import Event
from torchbss.problem.space import Space
from torchbss.problem.stating import event

SEED = "seed"  # the argument, or the placeholder, that takes a call's seed
OPTIONAL = "optional"  # as `gradient`: they are read if the function returns any

Limit = float | Sequence[float] | np.ndarray | Mapping[str, float] | None


class Program(ABC):
    """A simulator that takes one point a call, and writes it out as text."""

    @abstractmethod
    def check_inputs(self, space: Space, seeded: bool = False) -> None: ...

    def allow_nan(self, outputs: Collection[int | str], gradient: bool = False) -> None:  # noqa: B027
        """A NaN in these outputs, by number or name, is no crash; nor is one in a `gradient`."""

    @abstractmethod
    def rounded(self, name: str, owner: str, value: float) -> float:
        """As it is written for the column `name` of the input `owner`."""

    @abstractmethod
    def has_begun(self, token: str) -> bool:
        """Whether a call with this token was started, by this process or an earlier one."""

    @abstractmethod
    def tidy(self, tokens: Collection[str]) -> None:
        """Remove what a killed run has left of these calls, whose results it had stored."""


class Problem:
    """A simulator, the laws of its inputs, and what counts as failure.

    Args:
        function: the simulator, or `None` when the values come through `Study.tell`. It returns
            `(n,)` or `(n, 1)` values as an array, a list or a tensor, or `(n, k)` for k outputs.
        inputs: a list of laws, and `function(x)` gets an `(n, d)` float64 array; or a dict of
            laws, and `function(**columns)` gets one `(n,)` array per name. A law is one of SciPy,
            `torch.distributions` or OpenTURNS; a function from earlier inputs, by name, to a SciPy
            law; or a number for a constant. A joint law of SciPy or OpenTURNS counts as a list. A
            `vector` or a `field` of m values takes m columns, or comes as one `(n, m)` array.
        above: an output fails above this: a number, a sequence with one for each output, or a dict
            by output name. A name left out, or `inf`, means no limit. An output without any is
            only stored.
        below: the same for failure below, with `-inf` for no limit. With both, an output fails
            outside the window.
        correlation: a matrix with a row for each input, or a dict from pairs of inputs to numbers.
            The inputs are then joined by a Gaussian copula.
        correlation_kind: what those numbers are: the `"copula"`'s own, or the inputs'
            `"pearson"`, `"spearman"` or `"kendall"` correlations.
        vectorized: if false, `function` gets one point a call: a `(d,)` array or a float per name.
        tensors: if true, `function` gets tensors on the run's device in place of arrays. They are
            float64, but a `torch.nn.Module` gets the dtype and device of its own weights.
        on_error: what a call that raises or gives NaN means: `"raise"`, `"failure"`, `"safe"`, or
            `"skip"` if it says nothing about its point.
        system: `"series"`, `"parallel"`, or cut sets such as `[[0, 1], [2]]` over the outputs.
            With a limit for each output, a window or `times`, the default is `"series"`.
        outputs: names for the outputs, which cut sets, results, files and pictures then use.
        times: one for each output, if they are a history. Failure at any time counts, and
            `Result.over_time` gives the earlier probabilities.
        noise: `None` for a deterministic simulator, the standard deviation of its noise, or
            `"estimate"`. Failure then refers to the output without the noise.
        stochastic: whether the simulator draws random numbers of its own. That scatter counts
            towards failure. If `function` has an argument `seed`, or a `Command` a `{{seed}}`, and
            no input has that name, each call gets its own: an integer, or `(n,)` for n points.
        gradient: `True` if `function` returns a tuple `(values, gradients)`. Those are in your
            units: `(n, d)`, or `(n, k, d)` for k outputs; or a dict by input, in which each is
            shaped like its input. With `tensors=True`, `"autograd"` has torch find them.
        coarse: a cheaper and rougher simulator, which is called as `function` is. It may be a
            `Command`. It aids `estimate` and `quantile`; the probability stays that of `function`.
        coarse_cost: its cost over that of `function`, between 0 and 1.

    Attributes:
        names: of the columns: the inputs' own, or `x1`, `x2`, ... for a list. The values of a
            vector or a field are `name[0]`, `name[1]`, ...
    """

    n_parameters = 0  # of a family: the last columns, which pick the function and have no gradient

    def __init__(
        self,
        function: Callable[..., Any] | None,
        inputs: Any,
        *,
        above: Limit = None,
        below: Limit = None,
        correlation: Any = None,
        correlation_kind: str = "copula",
        vectorized: bool = True,
        tensors: bool = False,
        on_error: str = "raise",
        system: str | Sequence[Sequence[int | str]] | None = None,
        outputs: Sequence[str] | None = None,
        noise: float | str | None = None,
        stochastic: bool = False,
        times: Sequence[float] | np.ndarray | None = None,
        gradient: bool | str = False,
        coarse: Callable[..., Any] | None = None,
        coarse_cost: float | None = None,
    ) -> None:
        self.event = event(above, below, system, on_error, outputs, times)
        self.space = input_space(inputs, correlation, correlation_kind)
        if shared := set(self.event.outputs) & {*self.space.names, *self.space.blocks}:
            raise ValueError(f"{shared.pop()!r} names both an input and an output: rename one")
        if not isinstance(stochastic, bool | np.bool_):
            raise TypeError(f"stochastic must be True or False, not {stochastic!r}")
        if stochastic and _noise(noise) is not None:
            raise ValueError(
                "stochastic=True counts the scatter towards failure, and noise= leaves it out: "
                "the calls cannot tell the two apart, so give one of them"
            )
        self.stochastic, self.gradient = bool(stochastic), _gradient(gradient, tensors)
        self.coarse, self.coarse_cost = coarse, _coarse_cost(coarse, coarse_cost)
        for name, own in ("function", function), ("coarse", coarse):
            if own is not None:
                _check_function(own, self.space, self._seeds(own), name)
            if isinstance(own, Program):
                free = self.event.unlimited
                own.allow_nan({*free, *map(self.event.key, free)}, bool(gradient))
        self.function, self.inputs, self.correlation = function, inputs, correlation
        self.above, self.below, self.correlation_kind = above, below, correlation_kind
        self.outputs, self.times = self.event.outputs or None, self.event.times or None
        self.vectorized, self.tensors = bool(vectorized), bool(tensors)
        self.on_error, self.noise = on_error, _noise(noise)
        self.system = self.event.system if system is None else system
        self.names = self.space.names

    def _seeds(self, function: Any) -> bool:
        return self.stochastic and SEED not in self.space.inputs and takes_seed(function)

    def by_name(self, x: Any) -> dict[str, Any]:
        """Points `(..., d)` as a dict by input, with one array for each vector or field."""
        return self.space.by_name(x)

    @property
    def seeded(self) -> bool:
        """Whether each call gets a seed."""
        return self._seeds(self.function)

    @property
    def repeatable(self) -> bool:
        """Whether one point should always give the same value."""
        return self.noise is None and not self.stochastic

    def __setattr__(self, name: str, value: Any) -> None:
        # The event and the space are derived once, so a later change would be ignored in silence.
        if name in vars(self) and name != "function":
            raise AttributeError(f"a Problem's {name} cannot be changed: build a new Problem")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        sides = {"above": self.event.above, "below": self.event.below}
        limits = [
            f"{side}={values[0]:g}" if len(set(values)) == 1 else f"{side}=[{len(values)} limits]"
            for side, values in sides.items()
            if np.isfinite(values).any()
        ]
        return f"Problem(inputs={list(self.space.inputs)}, {', '.join(limits)})"


def _noise(noise: Any) -> float | str | None:
    if noise is None or (isinstance(noise, str) and noise == "estimate"):
        return noise
    if isinstance(noise, str) or arguments.finite("noise", noise) < 0:
        raise ValueError(f"noise must be None, a standard deviation or 'estimate', not {noise!r}")
    return float(noise) or None


def _coarse_cost(coarse: Any, cost: Any) -> float:
    if (coarse is None) != (cost is None):
        raise ValueError(
            "coarse and coarse_cost go together: a cheaper simulator, and its cost over that of "
            "the function, such as 0.05"
        )
    return 1.0 if cost is None else arguments.fraction("coarse_cost", cost)


def _gradient(gradient: Any, tensors: bool) -> bool | str:
    if isinstance(gradient, bool | np.bool_):
        return bool(gradient)
    if not (isinstance(gradient, str) and gradient == "autograd"):
        raise ValueError(
            f"gradient must be True, False or 'autograd', not {gradient!r:.200}. If a second "
            "function gives them, return the results of both as a tuple"
        )
    if not tensors:
        raise ValueError("gradient='autograd' needs a function of torch tensors: set tensors=True")
    return gradient


def takes_seed(function: Any) -> bool:
    if isinstance(known := getattr(function, "takes_seed", None), bool):
        return known
    try:
        module = isinstance(function, torch.nn.Module)
        return SEED in inspect.signature(function.forward if module else function).parameters
    except (TypeError, ValueError):
        return False


def _check_function(function: Any, space: Space, seeded: bool, name: str = "function") -> None:
    """Catch a mismatch now: later, `on_error` could take it for a crash of the simulator."""
    if not callable(function):
        raise TypeError(f"{name} must be callable or None, not {function!r}")
    if isinstance(function, Program):
        return function.check_inputs(space, seeded)
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        named = dict.fromkeys([*space.inputs] * space.named + [SEED] * seeded)
        signature.bind(*[None] * (not space.named), **named)
    except TypeError as error:
        call = ", ".join(f"{own}=..." for own in space.inputs) if space.named else "x"
        kind = "dict" if space.named else "list"
        raise TypeError(
            f"with inputs as a {kind}, the function is called as {name}({call}), "
            f"but its signature is {signature}: {error}"
        ) from None


def as_written(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The points `(n, d)` as the simulator will read them."""
    if not isinstance(program := problem.function, Program):
        return x
    names = problem.names, problem.space.owners
    rows = [list(map(program.rounded, *names, point)) for point in x.tolist()]
    return np.array(rows).reshape(x.shape)


def with_event(problem: Problem, event: Event) -> Problem:
    """The same simulator and inputs."""
    other = copy.copy(problem)
    vars(other).update(event=event, system=event.system, on_error=event.on_error)
    vars(other).update(above=event.above, below=event.below)
    vars(other).update(outputs=event.outputs or None, times=event.times or None)
    return other


def of_output(problem: Problem, output: int) -> Problem:
    """Where only this output's failure counts."""
    return with_event(problem, replace(problem.event, system=((output,),), times=()))


def coarse_of(problem: Problem) -> Problem:
    """The same question of the coarse simulator. It may give gradients, but need not."""
    other, gradient = copy.copy(problem), problem.gradient and OPTIONAL
    vars(other).update(function=problem.coarse, coarse=None, gradient=gradient)
    return other


def refuse_coarse(problem: Problem, method: str) -> None:
    if problem.coarse is not None:
        raise ValueError(
            f"{method} cannot use coarse=. Only estimate and quantile can, with their default "
            "model: give it a Problem without coarse="
        )


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torchbss.Problem, not {problem!r}")
    return problem
