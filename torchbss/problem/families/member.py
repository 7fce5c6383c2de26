"""One problem of a family: how it is built, and where it lies within the joint problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchbss.problem.families.envelope import Envelope
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.problem import Problem
from torchbss.problem.space import Space

FARTHEST = 25.0  # a call of another member that lies farther out says nothing about this one


@dataclass(frozen=True)
class Builder:
    """The user's function, from an array of parameters."""

    family: Callable[..., Any]
    names: tuple[str, ...]
    given: tuple[Any, ...] | None = None  # a sweep's values, which it gets as they were given

    def describe(self, parameters: np.ndarray) -> str:
        return ", ".join(f"{n}={v:.6g}" for n, v in zip(self.names, parameters, strict=True))

    def __call__(self, parameters: np.ndarray) -> Problem:
        named = dict(zip(self.names, parameters.tolist(), strict=True))
        try:
            if self.given is None:
                problem = self.family(**named)
            else:
                alike = (v for v in self.given if math.isclose(v, parameters[0], rel_tol=1e-11))
                problem = self.family(next(alike, float(parameters[0])))
        except Exception as error:
            raise ValueError(
                f"family raised {error!r} at {self.describe(parameters)}. It must give a Problem "
                "for all the parameters asked for"
            ) from error
        if not isinstance(problem, Problem):
            raise TypeError(f"family must return a torchbss.Problem, not {problem!r:.200}")
        return problem


@dataclass(frozen=True, eq=False)
class Chart:
    """One member's normal space, within that of the joint problem."""

    own: Space
    joint: Space
    further: np.ndarray  # the joint problem's last inputs, which are parameters

    @cached_property
    def _unchanged(self) -> set[str]:
        return {name for name, own in self.own.fields.items() if own.like(self.joint.fields[name])}

    def points(self, z: Tensor) -> Tensor:
        """In the joint problem's units."""
        x = self.own.from_normal(z)
        return torch.cat([x, x.new_tensor(self.further).expand(len(x), -1)], 1)

    def __call__(self, z: Tensor) -> Tensor:
        own, flat = self.own, z.reshape(-1, z.shape[-1])
        scores, places = own.correlate(flat), {j: at for at, j in enumerate(own.marginals)}
        values = None if own.plain else own.values(scores, whole=False)
        fixed = own.constants | dict(enumerate(self.further.tolist(), len(own.names)))
        u = scores[:, [places.get(column, 0) for column in self.joint.marginals]]
        for at, (column, law) in enumerate(self.joint.marginals.items()):
            if not isinstance(law, Envelope):
                continue
            if column in fixed:
                x = flat.new_full((len(flat),), fixed[column])
            elif values is None:
                x = cast(Marginal, own.marginals[column]).from_normal(scores[:, places[column]])
            else:
                x = values[:, column]
            u[:, at] = law.scores(x)
        for name, field in self.joint.fields.items():
            modes = scores[:, own.modes[name]]
            modes = modes if name in self._unchanged else field.modes_of(own.fields[name], modes)
            u = torch.cat([u, modes.nan_to_num()], 1)
        return u.reshape(*z.shape[:-1], u.shape[1])

    def inverse(self, u: np.ndarray) -> np.ndarray:
        """The points of this member with the same random inputs; NaN where it has none."""
        z, known = np.full((len(u), self.own.dimension), np.nan), ~np.isnan(u).any(1)
        if known.any():
            x = self.joint.to_user(torch.from_numpy(u[known]))[:, : len(self.own.names)]
            x[:, list(self.own.constants)] = list(self.own.constants.values())
            z[known] = self.own.to_normal(x)
        z[~(np.linalg.norm(z, axis=1) < FARTHEST)] = np.nan
        return z


@dataclass(frozen=True, eq=False)
class Member:
    parameters: np.ndarray
    problem: Problem
    chart: Chart
