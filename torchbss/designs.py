"""What `sweep` and `optimize` return."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np

from torchbss.analysis import display, settings
from torchbss.analysis.summary import COSTLY, PARTS
from torchbss.files.report import contents
from torchbss.files.saved import archive, results
from torchbss.files.saved.kinds import Opener
from torchbss.problem.families.family import Recipe
from torchbss.result import Result, summary_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Shared:
    """The calls that served a whole family."""

    converged: bool
    message: str
    results: tuple[Result, ...]
    _joint: Result
    _recipe: Recipe

    @property
    def n_evaluations(self) -> int:
        return self._joint.n_evaluations

    @property
    def names(self) -> tuple[str, ...]:
        return self._joint.names

    @property
    def x(self) -> np.ndarray:
        return self._joint.x

    @property
    def y(self) -> np.ndarray:
        return self._joint.y

    def to_csv(self, path: Any) -> None:
        """Write the calls, as `Result.to_csv` does."""
        self._joint.to_csv(path)

    @property
    def settings(self) -> dict[str, Any]:
        """As in `Result`. An entry in which the `results` differ is a list, with one for each."""
        return settings.merged([result.settings for result in self.results])

    def save(self, path: Any) -> None:
        """Write a file that `torchbss.load` opens, as `Result.save` does."""
        arrays, opened, sweep = archive.Arrays(), Opener(), isinstance(self, Sweep)
        nodes = [results.packed(summary_of(self._joint), arrays, opened, PARTS[1:])]
        nodes += [
            results.packed(summary_of(own), arrays, opened, COSTLY * sweep) for own in self.results
        ]
        own = {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if f.name not in ("results", "_joint")
        }
        whole = {
            name: arrays.pack(value, opened) for name, value in (own | self._as_data()).items()
        }
        archive.write(
            path,
            {"holds": "sweep" if sweep else "design", "results": nodes, "whole": whole},
            arrays,
        )

    def _as_data(self) -> dict[str, Any]:
        return {"_recipe": vars(self._recipe)}

    def report(self, path: Any, *, units: Mapping[str, str] | None = None) -> None:
        """Write one HTML page for a reviewer, as `Result.report` does."""

        def pictures() -> list[tuple[str, bytes]]:
            from torchbss.pictures.sheet import images

            return images([partial(self.plot, units=units)])

        members = [summary_of(result) for result in self.results]
        contents.write(
            path, summary_of(self._joint), members, self.settings, self._rows(), pictures
        )

    def plot(self, ax: Any = None, *, units: Mapping[str, str] | None = None) -> Any:
        raise NotImplementedError

    def _findings(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _rows(self) -> list[tuple[str, str]]:
        verdict = display.verdict_row(self.converged, self.message)
        return [*self._findings(), display.calls_row(self._joint), verdict]

    def __repr__(self) -> str:
        return display.text_of(self._rows())

    def _repr_html_(self) -> str:
        return display.html_of(self._joint.method, self._rows())


def calls_of(shared: Shared) -> Result:
    return shared._joint  # noqa: SLF001 (this module's own class)


def _in_words(result: Result) -> str:
    low, high = result.interval
    if math.isnan(result.probability):
        return "unknown"
    if low == 0 and result.converged:
        return f"below {high:.3g}"
    return f"{result.probability:.4g} ({low:.4g} to {high:.4g})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Shared):
    """A fragility curve. `data=` takes it, to go on from its calls.

    Attributes:
        values: `(m,)` as they were given.
        probability: `(m,)` the estimates. Below the floor they are rough, or 0.
        low: `(m,)` the lower ends of their 95% intervals; 0 below the floor.
        high: `(m,)` the upper ends.
        results: a `Result` for each value.
        converged: whether every interval met its goal.
        message: why the run stopped, and what to do next.
        n_evaluations: every simulator call of this run.
        names: the inputs' names, then those of parameters that pick the function.
        x: the points of all calls, with a column for each of `names`.
        y: their values.
    """

    values: np.ndarray
    _name: str

    @property
    def probability(self) -> np.ndarray:
        return np.array([result.probability for result in self.results])

    @property
    def low(self) -> np.ndarray:
        return np.array([result.interval[0] for result in self.results])

    @property
    def high(self) -> np.ndarray:
        return np.array([result.interval[1] for result in self.results])

    def _findings(self) -> list[tuple[str, str]]:
        pairs = zip(self.values, self.results, strict=True)
        rows = [(f"{value:.6g}", _in_words(result)) for value, result in pairs]
        return [(self._name, "probability (95% interval)"), *rows]

    def plot(self, ax: Any = None, *, units: Mapping[str, str] | None = None) -> Any:
        """The curve with its band. It returns the matplotlib figure."""
        from torchbss.pictures.design import fragility

        return fragility(self._name, self.values, self.results, ax, units).figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Shared):
    """The cheapest safe design that was found. `data=` takes it, to go on from its calls.

    Attributes:
        parameters: a dict. If no design meets the target, they are those of the safest; before
            the first design is finished, they are NaN.
        cost: its cost.
        results: a `Result` at that design for each target.
        converged: whether the upper end of each interval lies below its target, the checks of
            `estimate` have passed there, and no cheaper design is in doubt.
        message: why the run stopped, and what to do next.
        n_evaluations: every simulator call of this run.
        names: the inputs' names, then those of parameters that pick the function.
        x: the points of all calls, with a column for each of `names`.
        y: their values.
    """

    parameters: dict[str, float]
    cost: float
    _targets: tuple[tuple[str, float], ...]  # with their labels
    _course: tuple[tuple[int, np.ndarray, float], ...] = ()
    _region: Callable[[], Any] | None = field(default=None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_region": None}  # it holds the user's functions

    def _as_data(self) -> dict[str, Any]:
        region = None
        with suppress(ValueError, ArithmeticError):
            region = self._region and self._region()
        return super()._as_data() | {"_region": region}

    def _findings(self) -> list[tuple[str, str]]:
        design = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())
        pairs = zip(self._targets, self.results, strict=True)
        rows = [(label, f"{_in_words(result)}; target {p:.4g}") for (label, p), result in pairs]
        return [("design", design), ("cost", f"{self.cost:.6g}"), *rows]

    def plot(self, ax: Any = None, *, units: Mapping[str, str] | None = None) -> Any:
        """With two parameters, the safe region and the optimum; or else the course of the search.

        It returns the matplotlib figure.
        """
        from torchbss.pictures.design import course, region

        if not self._course:
            raise ValueError(f"this run has no design to show. {self.message}")
        if self._region is None:
            return course(self._course, self.cost, ax, units).figure
        return region(self._region(), self.parameters, self._course, ax, units).figure
