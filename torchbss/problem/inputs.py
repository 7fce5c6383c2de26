"""The joint law of the inputs, as a map between users' units and standard normal space."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss import arguments
from torchbss.problem.correlation import mixing_of
from torchbss.problem.marginals.continuous import Marginal, as_marginal

SAME_CONSTANT = 1e-3  # the relative gap within which a value is a constant, rounded


@dataclass(frozen=True, eq=False)
class InputSpace:
    """Users' points x have a column per input; points z have one per input that is not constant."""

    names: tuple[str, ...]
    named: bool
    constants: dict[int, float]
    marginals: dict[int, Marginal]
    mixing: np.ndarray | None  # the Cholesky factor of the copula's correlation

    @property
    def dimension(self) -> int:
        return len(self.marginals)

    @property
    def random_names(self) -> list[str]:
        return [self.names[column] for column in self.marginals]

    @cached_property
    def spreads(self) -> np.ndarray:
        """Half the width of each input's central 68%; 0 for a constant."""
        spreads, ends = np.zeros(len(self.names)), torch.tensor([-1.0, 1.0], dtype=torch.float64)
        for column, law in self.marginals.items():
            spreads[column] = law.from_normal(ends).diff().item() / 2
        return spreads

    def correlate(self, z: Tensor) -> Tensor:
        return z if self.mixing is None else z @ torch.as_tensor(self.mixing.T, device=z.device)

    def decorrelate(self, scores: Tensor) -> Tensor:
        if self.mixing is None:
            return scores
        return scores @ torch.as_tensor(np.linalg.inv(self.mixing).T, device=scores.device)

    def from_normal(self, z: Tensor) -> Tensor:
        scores = iter(self.correlate(z).unbind(1))
        columns = [
            self.marginals[column].from_normal(next(scores))
            if column in self.marginals
            else z.new_full((len(z),), self.constants[column])
            for column in range(len(self.names))
        ]
        return torch.stack(columns, dim=1)

    def to_user(self, z: Tensor) -> np.ndarray:
        return self.from_normal(z).cpu().numpy()

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Each random input on the standard normal scale, still correlated."""
        return np.stack([law.to_normal(x[:, j]) for j, law in self.marginals.items()], axis=1)

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Rows that these laws cannot produce come out as NaN."""
        z = self.decorrelate(torch.from_numpy(self.scores(x))).numpy()
        for column, value in self.constants.items():
            z[~np.isclose(x[:, column], value, rtol=SAME_CONSTANT, atol=0)] = np.nan
        return z

    def describe(self, point: Any) -> str:
        return ", ".join(f"{n}={float(v)!r}" for n, v in zip(self.names, point, strict=True))


def input_space(inputs: Any, correlation: Any = None) -> InputSpace:
    named = isinstance(inputs, Mapping)
    if named and not all(isinstance(name, str) for name in inputs):
        raise TypeError(f"the names of the inputs must be strings, not {list(inputs)}")
    if not named and (not isinstance(inputs, Sequence | np.ndarray) or isinstance(inputs, str)):
        raise TypeError(f"inputs must be a list or a dict of laws, not {inputs!r}")
    laws = dict(inputs) if named else {f"x{j + 1}": law for j, law in enumerate(inputs)}
    constants, marginals = {}, {}
    for column, (name, law) in enumerate(laws.items()):
        if isinstance(law, numbers.Real) or getattr(law, "ndim", None) == 0:
            constants[column] = arguments.finite(f"input {name!r}", law)
        else:
            marginals[column] = as_marginal(repr(name), law)
    if not marginals:
        raise ValueError("inputs must hold at least one random input, such as stats.norm(0, 1)")
    mixing = None if correlation is None else mixing_of(correlation, list(laws), list(marginals))
    return InputSpace(tuple(laws), named, constants, marginals, mixing)
