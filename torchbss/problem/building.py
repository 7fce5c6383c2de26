"""From `inputs` and `correlation`, as users give them, to a `Space`."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbss import arguments
from torchbss.problem.blocks.field import Field
from torchbss.problem.blocks.layout import Layout, columns_in, element_names
from torchbss.problem.blocks.stated import StatedField, Vector
from torchbss.problem.dependence.correlation import KINDS, mixing_of
from torchbss.problem.dependence.joint import as_joint
from torchbss.problem.indexing import Law
from torchbss.problem.marginals.conditional import Conditional, as_conditional, is_conditional
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.discrete import Discrete
from torchbss.problem.marginals.reading import as_marginal, is_constant
from torchbss.problem.space import Space

_RADII = *range(9), 10, 13  # at which conditional laws are tried
_AXES = 1000  # the most that are tried one by one
_NEEDED = 7.0  # they must be valid this far out, which is a probability of 1e-12


class _Elements(list[Any]):
    """A vector with a law for each of its values."""


def _ancestors(space: Space, law: Law) -> set[int]:
    inputs = law.parents.values() if isinstance(law, Conditional) else ()
    parents = {j for own in inputs for j in columns_in(own)} & set(space.marginals)
    return parents.union(*(_ancestors(space, space.marginals[j]) for j in parents))


def _with_limits(space: Space, columns: range, law: Conditional) -> Space:
    """Tries the law far out, before any call. Its parents' scores end where it turns invalid."""
    column = columns[0]
    known = {j: other for j, other in space.marginals.items() if j <= column}
    size, mixing = sum(space.owners[j] not in space.blocks for j in known), space.mixing
    head = replace(space, marginals=known, mixing=None if mixing is None else mixing[:size, :size])
    origin = torch.zeros(1, head.dimension, dtype=torch.float64, device="cpu")
    reach, ancestors = law.reach(head.values(origin).numpy()), _ancestors(space, law)
    limits, size = space.limits | dict.fromkeys(columns, reach), len(known)
    rays = np.vstack(
        [np.eye(min(size, _AXES), size), np.random.default_rng(0).normal(size=(100, size))]
    )
    rays *= [j in ancestors for j in known]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True).clip(1e-9)
    rays = np.pad(rays, [(0, 0), (0, head.dimension - size)])
    for reached, radius in itertools.pairwise(_RADII):
        scores = head.correlate(torch.from_numpy(0.999999 * radius * np.vstack([rays, -rays])))
        if head.values(scores, radius <= _NEEDED, whole=False)[:, column].isnan().any():
            for j in ancestors:
                low, high = limits.get(j, (-np.inf, np.inf))
                limits[j] = max(low, -reached), min(high, reached)
            break
    return replace(space, limits=limits)


def _laws_by_name(inputs: Any, names: list[str] | None = None) -> dict[str, Any]:
    inputs = [inputs] if isinstance(inputs, Vector | StatedField) else inputs
    if isinstance(inputs, Mapping):
        if not all(isinstance(name, str) for name in inputs):
            raise TypeError(f"the names of the inputs must be strings, not {list(inputs)}")
        return dict(inputs)
    if not isinstance(inputs, Sequence | np.ndarray) or isinstance(inputs, str):
        sample = " A sample has no tail: fit a law to it." * hasattr(inputs, "__len__")
        raise TypeError(
            f"inputs must be a list or a dict of laws, or a joint law, not {inputs!r:.200}.{sample}"
        )
    return {names[j] if names else f"x{j + 1}": law for j, law in enumerate(inputs)}


def _opened(name: str, law: Any) -> Any:
    """A block as a `Field` or as its elements; any other law as it is."""
    try:
        if isinstance(law, StatedField):
            return law.built()
        return _Elements(law.laws()) if isinstance(law, Vector) else law
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"input {name!r}: {error}") from error.__cause__


def _layout(laws: Mapping[str, Any], named: bool) -> Layout:
    names: list[str] = []
    blocks = {}
    for name, law in laws.items():
        if isinstance(law, Field | _Elements):
            size = len(law.points if isinstance(law, Field) else law)
            blocks[name] = slice(len(names), len(names) + size)
        names += element_names(name, size) if name in blocks else [name]
    if twice := [name for name, count in Counter([*names, *blocks]).items() if count > 1]:
        raise ValueError(f"{twice[0]!r} names both an input and a value of another: rename one")
    return Layout(tuple(names), named, blocks=blocks)


def _read(laws: Mapping[str, Any], layout: Layout) -> tuple[dict[int, float], dict[int, Law]]:
    """The constants and the marginals, by column. The single inputs come first."""
    constants: dict[int, float] = {}
    marginals: dict[int, Law] = {}
    read: dict[int, Marginal | Discrete] = {}  # a law that many columns have is examined once
    for name in sorted(laws, key=layout.blocks.__contains__):
        if isinstance(given := laws[name], Field):
            continue
        elements = given if isinstance(given, _Elements) else [given]
        for column, law in zip(columns_in(layout.inputs[name]), elements, strict=True):
            if is_constant(law):
                constants[column] = arguments.finite(f"input {name!r}", law)
            elif is_conditional(law):
                marginals[column] = as_conditional(name, law, layout.inputs)
            else:
                own = read[id(law)] = read.get(id(law)) or as_marginal(repr(name), law)
                if isinstance(own, Discrete) and len(own.atoms.values) == 1:
                    constants[column] = float(own.atoms.values[0])
                else:
                    marginals[column] = own
    return constants, marginals


def input_space(inputs: Any, correlation: Any = None, kind: str = "copula") -> Space:
    kind, joint = arguments.choice("correlation_kind", kind, KINDS), as_joint(inputs)
    stated = _laws_by_name(joint.laws, joint.names) if joint else _laws_by_name(inputs)
    laws = {name: _opened(name, law) for name, law in stated.items()}
    layout = _layout(laws, isinstance(inputs, Mapping))
    constants, marginals = _read(laws, layout)
    fields = {name: law for name, law in laws.items() if isinstance(law, Field)}
    if constants and joint and (joint.copula or joint.mixing is not None):
        raise ValueError("an input of a joint law cannot be a constant: give it a narrow law")
    if not marginals and not any(own.rank for own in fields.values()):
        raise ValueError("inputs must hold at least one random input, such as stats.norm(0, 1)")
    mixing, copula = (joint.mixing, joint.copula) if joint else (None, None)
    if correlation is not None:
        if mixing is not None or copula is not None:
            raise ValueError("the joint law has its own dependence: leave out correlation")
        mixing = mixing_of(correlation, kind, layout, marginals)
    own = constants, marginals, mixing, copula
    space = Space(layout.names, layout.named, *own, fields=fields, blocks=layout.blocks)
    for columns in map(columns_in, layout.inputs.values()):
        if isinstance(law := marginals.get(columns[0]), Conditional):
            space = _with_limits(space, columns, law)
    return space


def restated(space: Space, laws: Mapping[int, Any]) -> dict[str, Any]:
    """The inputs by name, for a new problem: with the same fields, and these other `laws`."""
    vectors = {
        name: _Elements(laws[column] for column in columns_in(own))
        for name, own in space.blocks.items()
        if name not in space.fields
    }
    blocks: dict[str, Any] = vectors | space.fields
    return {
        name: blocks[name] if isinstance(own, slice) else laws[own]
        for name, own in space.inputs.items()
    }
