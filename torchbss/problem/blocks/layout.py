"""Which columns of a point belong to which input."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

_DESCRIBED, _OF_A_BLOCK = 100, 3  # the inputs that a message lists, and a block's values


def element_names(name: str, size: int) -> list[str]:
    return [f"{name}[{index}]" for index in range(size)]


def columns_in(own: int | slice) -> range:
    return range(own.start, own.stop) if isinstance(own, slice) else range(own, own + 1)


def listed(names: Iterable[Any]) -> str:
    """For a message, however many they are."""
    names = list(names)
    rest = len(names) - _DESCRIBED
    return str(names[:_DESCRIBED]) + f" and {rest:,} more" * (rest > 0)


@dataclass(frozen=True, eq=False)
class Layout:
    """An input is one column, or a block of neighbouring ones."""

    names: tuple[str, ...]  # of the columns
    named: bool  # whether the function takes the inputs by name
    blocks: dict[str, slice] = field(default_factory=dict, kw_only=True)

    @cached_property
    def owners(self) -> list[str]:
        """For each column, the name of its input."""
        owners = list(self.names)
        for name, own in self.blocks.items():
            owners[own] = [name] * len(columns_in(own))
        return owners

    @cached_property
    def inputs(self) -> dict[str, int | slice]:
        return {name: self.blocks.get(name, column) for column, name in enumerate(self.owners)}

    def by_name(self, x: Any) -> dict[str, Any]:
        if (x := x if hasattr(x, "detach") else np.asarray(x)).shape[-1:] != (len(self.names),):
            raise ValueError(
                f"x must have {len(self.names):,} numbers a point, but has the shape {x.shape}"
            )
        return {name: x[own] if x.ndim == 1 else x[..., own] for name, own in self.inputs.items()}

    def by_column(self, table: Mapping[Any, Any], source: str) -> dict[Any, Any]:
        """With an entry for each column in place of the array of a block."""
        columns = {key: own for key, own in table.items() if key not in self.blocks}
        for name in self.blocks.keys() & table.keys():
            values, names = np.asarray(table[name]), self.names[self.blocks[name]]
            if values.ndim > 2 or values.shape[-1:] != (len(names),):
                raise ValueError(
                    f"{source} must give input {name!r} the shape (n, {len(names)}), not "
                    f"{values.shape}"
                )
            columns |= zip(names, values.T, strict=True)
        return columns

    def describe(self, point: Any) -> str:
        def text(value: np.ndarray) -> str:
            if not value.ndim:
                return repr(float(value))
            shown = ", ".join(map(repr, value[:_OF_A_BLOCK].tolist()))
            return f"[{shown}{', ...' * (len(value) > _OF_A_BLOCK)}]"

        parts = [f"{name}={text(v)}" for name, v in self.by_name(np.array(point, float)).items()]
        rest = len(parts) - _DESCRIBED
        return ", ".join(parts[:_DESCRIBED]) + f" and {rest:,} more inputs" * (rest > 0)


@dataclass(frozen=True, eq=False)
class Outline(Layout):
    """What is known of the inputs without their laws."""

    random: tuple[int, ...]  # the columns that are not constant
    fields: dict[str, tuple[np.ndarray, np.ndarray]]  # the points, and the measured places

    @property
    def random_names(self) -> list[str]:
        return [self.names[column] for column in self.random]

    def random_column(self, name: str) -> int:
        if name in self.blocks:
            raise ValueError(f"{name!r} is a block: name one of its values, as in '{name}[0]'")
        if name not in (names := self.random_names):
            raise ValueError(f"{name!r} is not one of the random inputs {listed(names)}")
        return self.names.index(name)
