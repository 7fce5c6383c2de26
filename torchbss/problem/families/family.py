"""A family of problems, joined into the one problem whose calls serve them all.

The joint problem has a random input for everything that the simulator sees change: the members'
random inputs, the constants that differ, and the parameters on which a member's own function hangs.
Its laws mean nothing. They are coordinates, into which each member maps its normal space.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss.problem.building import restated
from torchbss.problem.event import Event, tightest
from torchbss.problem.families.envelope import FAR, USUAL, Envelope, envelope
from torchbss.problem.families.functions import OfMembers, OfPrograms, Rebuilt, same
from torchbss.problem.families.member import Builder, Chart, Member
from torchbss.problem.families.state import shared_setting
from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.problem import Problem, Program, refuse_coarse, with_event
from torchbss.problem.space import Space

_SHARED = "tensors", "noise", "stochastic", "gradient"  # with the joint problem too
_SETTINGS = "names", "vectorized", "on_error", "outputs", *_SHARED
_COMPARED = 8  # members, in the search for shared settings


def _sides(event: Event) -> str:
    """Which outputs have a limit, and where."""
    words = {(True, False): "above", (False, True): "below", (True, True): "both"}
    finite = zip(np.isfinite(event.above).tolist(), np.isfinite(event.below).tolist(), strict=True)
    return ", ".join(words.get(pair, "none") for pair in finite)


def _outline(problem: Problem) -> dict[str, Any]:
    """What all members must have in common."""
    return {name: getattr(problem, name) for name in _SETTINGS} | {
        "random inputs": problem.space.outline.random_names,
        "fields": list(problem.space.fields),
        "form of inputs": "dict" if problem.space.named else "list",
        "side": _sides(problem.event),
        "times": problem.times,
        "use of a seed": problem.seeded,
        "system": problem.event.system,
        "kind of function": isinstance(problem.function, Program),
    }


def _values_within(problem: Problem, radius: float) -> np.ndarray:
    """With each field at its median."""
    space, size = problem.space, len(problem.space.marginals)
    rays = np.random.default_rng(0).normal(size=(0 if space.plain else 60, size))
    rays = np.vstack([np.ones(size), rays / np.linalg.norm(rays, axis=1)[:, None]])
    rays = rays if space.plain else np.vstack([rays[1:], np.eye(size)])
    rays = np.pad(rays, [(0, 0), (0, space.dimension - size)])
    return space.values(torch.from_numpy(radius * np.vstack([rays, -rays]))).numpy()


def _support(space: Space, column: int, far: np.ndarray) -> tuple[float, float]:
    if isinstance(law := space.laws.get(column), Marginal):
        return law.support
    return far[:, column].min(), far[:, column].max()


def _common_laws(
    problems: Sequence[Problem], finite: bool
) -> tuple[dict[str, Any], list[tuple[float, float]], bool]:
    """The joint problem's inputs; each column's bounds; and whether the members differ in any.

    A field is that of the middle member, in whose modes the others' are written.
    """
    usual, far = (np.array([_values_within(p, r) for p in problems]) for r in (USUAL, FAR))
    first, laws, bounds = problems[0].space, {}, []
    for column in range(len(first.names)):
        ends = np.array([_support(p.space, column, f) for p, f in zip(problems, far, strict=True)])
        bounds.append((ends.min(), ends.max()))
        if first.owners[column] in first.fields:
            continue
        law = first.marginals.get(column, first.constants.get(column))
        alike = (far[..., column] == far[0, :, column]).all() and (ends == ends[0]).all()
        alike &= (usual[..., column] == usual[0, :, column]).all()
        if not alike or column in first.stepped or isinstance(law, Conditional):
            fixed = finite and column in first.constants
            law = envelope(usual[..., column], far[..., column], ends.min() >= 0, fixed)
        laws[column] = law
    fields = problems[len(problems) // 2].space.fields
    others = (own.like(fields[name]) for p in problems for name, own in p.space.fields.items())
    return restated(first, laws) | fields, bounds, (far != far[0]).any() or not all(others)


@dataclass(frozen=True)
class Recipe:
    """How a `Family` was built from the user's function, and the `members` that have results."""

    names: tuple[str, ...]
    given: tuple[Any, ...] | None
    parameters: np.ndarray
    earlier: np.ndarray | None
    members: np.ndarray

    def built(self, function: Any) -> "Family":
        build = Builder(function, self.names, self.given)
        return Family(build, self.parameters, self.given is not None, self.earlier)


class Family:
    """`parameters` `(m, p)` are all the members if `finite`, and otherwise a spread of them.

    `earlier` `(n, p)` are those of earlier calls that have a column for each parameter.
    """

    def __init__(
        self,
        build: Builder,
        parameters: np.ndarray,
        finite: bool,
        earlier: np.ndarray | None = None,
    ) -> None:
        self.build, self.finite, self.parameters, self.earlier = build, finite, parameters, earlier
        self.first = first = build(parameters[0])
        problems = [first, *map(self._fitting, parameters[1:])]
        for problem in problems:
            refuse_coarse(problem, "sweep" if finite else "optimize")
        self.further = self._in_the_function(parameters, problems)
        self._refuse_shared_settings(parameters)
        known = parameters if earlier is None else np.vstack([parameters, earlier])
        self.further = self.further if earlier is None else list(range(parameters.shape[1]))
        (laws, bounds, changed), names = _common_laws(problems, finite), []
        for index in self.further:
            values, name = parameters[:, index], build.names[index]
            names.append(f"{name}_parameter" if name in (*laws, *(first.outputs or ())) else name)
            laws[names[-1]] = envelope(
                known[:, index], known[:, index], known[:, index].min() >= 0, finite
            )
            bounds.append((values.min(), values.max()))
        self.bounds = np.array(bounds).T
        events = [problem.event for problem in problems]
        self.moves_threshold = len({(event.above, event.below) for event in events}) > 1
        self.uniform = all(event.uniform for event in events)
        function = self._function(parameters, names) if names else first.function
        joint = Problem(
            None,
            laws if first.space.named or names else list(laws.values()),
            vectorized=first.vectorized and not names,
            above=0,
            **{name: getattr(first, name) for name in _SHARED},
        )
        # Whatever fails in any member then fails in the joint problem, which never sets it aside.
        self.joint = with_event(joint, tightest(events))
        self.joint.function = function  # the members have checked it, against their own laws
        self.joint.n_parameters = len(names)
        self.members = [self._charted(*pair) for pair in zip(parameters, problems, strict=True)]
        mixings = {str(problem.space.mixing) for problem in problems}
        unchanged = first.space.copula is None and len(mixings) == 1 and not changed
        if unchanged and not (names or self.moves_threshold) and len(np.unique(parameters)) > 1:
            raise ValueError(
                "family gives the same Problem for all parameters. They must change a law, a "
                "constant, the threshold or the function; a change to a shared object is not seen"
            )

    def recipe(self, members: Sequence[Member]) -> Recipe:
        given = self.build.given and tuple(
            value if isinstance(value, int) else float(value) for value in self.build.given
        )
        own = np.array([member.parameters for member in members])
        return Recipe(self.build.names, given, self.parameters, self.earlier, own)

    def _refuse_shared_settings(self, parameters: np.ndarray) -> None:
        """A parameter of the function may set one: its member is built again before each call."""
        others = parameters[np.unique(np.linspace(0, len(parameters) - 1, _COMPARED).astype(int))]
        others[:, self.further] = parameters[0, self.further]
        builds = [partial(self.build, own) for own in others]
        if np.ptp(others, axis=0).any() and (path := shared_setting(self.first.function, builds)):
            raise ValueError(
                f"family changes {path}, which all its members share, so each would see the last "
                "one's value. Pass that value to the function as a constant input, or in a closure"
            )

    def _fitting(self, parameters: np.ndarray) -> Problem:
        problem, wanted = self.build(parameters), _outline(self.first)
        for name, value in _outline(problem).items():
            if value != wanted[name]:
                raise ValueError(
                    f"the members of family do not fit together: the one at "
                    f"{self.build.describe(parameters)} has the {name} {value!r}, and another has "
                    f"{wanted[name]!r}"
                )
        return problem

    def _in_the_function(self, parameters: np.ndarray, problems: Sequence[Problem]) -> list[int]:
        """The parameters on which the members' functions hang."""
        if all(same(problem.function, self.first.function) for problem in problems):
            return []

        def matters(index: int) -> bool:
            for own, problem in list(zip(parameters, problems, strict=True))[:4]:
                for end in (parameters[:, index].min(), parameters[:, index].max()):
                    moved = np.where(np.arange(len(own)) == index, end, own)
                    if not same(self.build(moved).function, problem.function):
                        return True
            return False

        varied = np.flatnonzero(np.ptp(parameters, axis=0)).tolist()
        return varied if len(varied) < 2 else [j for j in varied if matters(j)] or varied

    def _function(self, parameters: np.ndarray, names: list[str]) -> OfMembers:
        first, function_at = self.first, Rebuilt(self.build, parameters[0], self.further)
        fields = function_at, names, tuple(first.space.inputs), first.space.named
        if isinstance(first.function, Program):
            return OfPrograms(*fields, False, first.seeded, first.function)
        return OfMembers(*fields, first.vectorized, first.seeded)

    def _charted(self, parameters: np.ndarray, problem: Problem) -> Member:
        own = problem.space if problem.space.plain else problem.space.quick()
        for name, field in own.fields.items():
            if not self.joint.space.fields[name].holds(field):
                raise ValueError(
                    f"the field {name!r} at {self.build.describe(parameters)} takes values that "
                    "another member's cannot, so they can share no calls: give all the same field, "
                    "and change its values in the function"
                )
        return Member(parameters, problem, Chart(own, self.joint.space, parameters[self.further]))

    def member(self, parameters: np.ndarray) -> Member:
        """One that the spread may lack. The joint problem must be able to stand for it."""
        problem, joint = self._fitting(parameters), self.joint
        kept = [j for j, law in joint.space.marginals.items() if not isinstance(law, Envelope)]
        kept += joint.space.constants
        ours, theirs = (_values_within(p, USUAL)[:, kept] for p in (problem, self.first))
        shared = self.further or same(problem.function, self.first.function)
        if not shared or (ours != theirs).any():
            raise ValueError(
                f"family changes its function or an input at {self.build.describe(parameters)}, "
                "but nowhere else that was tried: split the box there"
            )
        return self._charted(parameters, problem)

    def inside(self, u: Tensor) -> Tensor:
        """Joint points, moved to where some member may call the simulator."""
        space, first = self.joint.space, self.first.space
        before = space.to_user(u)
        x = before.clip(*self.bounds)
        if self.finite:
            origin = u.new_zeros(1, first.dimension)
            fixed = [*first.constants, *range(len(first.names), len(space.names))]
            own = np.array([m.chart.points(origin)[0, fixed].tolist() for m in self.members])
            gaps = np.abs(x[:, None, fixed] - own) / space.spreads[fixed].clip(1e-300)
            x[:, fixed] = own[gaps.sum(2).argmin(1)]
        if first.stepped:
            x[:, first.stepped] = self._on_atoms(x[:, : len(first.names)])[:, first.stepped]
        moved = ~np.isclose(x, before, rtol=1e-12, atol=0).all(1)
        return torch.where(u.new_tensor(moved[:, None]).bool(), u.new_tensor(space.to_normal(x)), u)

    def _on_atoms(self, x: np.ndarray) -> np.ndarray:
        options = np.array([member.problem.space.nearest_possible(x) for member in self.members])
        return np.take_along_axis(options, np.abs(options - x).argmin(0)[None], 0)[0]
