"""From `inputs` and `correlation`, as users give them, to a `Space`."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbss import arguments
from torchbss.problem.dependence.correlation import KINDS, mixing_of
from torchbss.problem.dependence.joint import as_joint
from torchbss.problem.marginals.conditional import Conditional, as_conditional, is_conditional
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.discrete import Discrete
from torchbss.problem.marginals.reading import as_marginal, is_constant
from torchbss.problem.space import Law, Space

_RADII = *range(9), 10, 13  # at which conditional laws are tried
_NEEDED = 7.0  # they must be valid this far out, which is a probability of 1e-12


def _ancestors(space: Space, law: Law) -> set[int]:
    parents = (
        set(law.parents.values()) & set(space.marginals) if isinstance(law, Conditional) else set()
    )
    return parents.union(*(_ancestors(space, space.marginals[j]) for j in parents))


def _with_limits(space: Space, column: int, law: Conditional) -> Space:
    """Tries the law far out, before any call. Its parents' scores end where it turns invalid."""
    known = {j: other for j, other in space.marginals.items() if j <= column}
    size, mixing = len(known), space.mixing
    head = replace(space, marginals=known, mixing=None if mixing is None else mixing[:size, :size])
    median = head.values(torch.zeros(1, size, dtype=torch.float64, device="cpu")).numpy()
    limits, ancestors = space.limits | {column: law.reach(median)}, _ancestors(space, law)
    rays = np.vstack([np.eye(size), np.random.default_rng(0).normal(size=(100, size))])
    rays *= [j in ancestors for j in known]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True).clip(1e-9)
    for reached, radius in itertools.pairwise(_RADII):
        z = torch.from_numpy(0.999999 * radius * np.vstack([rays, -rays]))
        invalid = head.values(head.correlate(z), strict=radius <= _NEEDED)[:, column].isnan()
        if invalid.any():
            for j in ancestors:
                low, high = limits.get(j, (-np.inf, np.inf))
                limits[j] = max(low, -reached), min(high, reached)
            break
    return replace(space, limits=limits)


def _laws_by_name(inputs: Any, names: list[str] | None = None) -> dict[str, Any]:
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


def input_space(inputs: Any, correlation: Any = None, kind: str = "copula") -> Space:
    kind, joint = arguments.choice("correlation_kind", kind, KINDS), as_joint(inputs)
    laws = _laws_by_name(joint.laws, joint.names) if joint else _laws_by_name(inputs)
    constants: dict[int, float] = {}
    marginals: dict[int, Law] = {}
    read: dict[int, Marginal | Discrete] = {}  # a law that many inputs have is examined once
    for column, (name, law) in enumerate(laws.items()):
        if is_constant(law):
            constants[column] = arguments.finite(f"input {name!r}", law)
        elif is_conditional(law):
            marginals[column] = as_conditional(name, laws)
        else:
            own = read[id(law)] = read.get(id(law)) or as_marginal(repr(name), law)
            if isinstance(own, Discrete) and len(own.atoms.values) == 1:
                constants[column] = float(own.atoms.values[0])
            else:
                marginals[column] = own
    if constants and joint and (joint.copula or joint.mixing is not None):
        raise ValueError("an input of a joint law cannot be a constant: give it a narrow law")
    if not marginals:
        raise ValueError("inputs must hold at least one random input, such as stats.norm(0, 1)")
    mixing, copula = (joint.mixing, joint.copula) if joint else (None, None)
    if correlation is not None:
        if mixing is not None or copula is not None:
            raise ValueError("the joint law has its own dependence: leave out correlation")
        mixing = mixing_of(correlation, kind, list(laws), marginals)
    space = Space(tuple(laws), isinstance(inputs, Mapping), constants, marginals, mixing, copula)
    for column, law in marginals.items():
        if isinstance(law, Conditional):
            space = _with_limits(space, column, law)
    return space
