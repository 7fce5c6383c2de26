"""Placeholders: writing a point into texts, so that the solver reads the value that is stored."""

import itertools
import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbss.errors import SetupError, warn
from torchbss.files.grids import wide_encoding
from torchbss.problem.blocks.layout import columns_in, element_names, listed
from torchbss.problem.space import SAME_CONSTANT, Space

PLACEHOLDER = re.compile(r"\{\{\s*([^{}:]+?)\s*(?::([^{}]+?))?(?:\|(lines|commas)\s*)?\}\}")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")
_WIDEST = 20  # characters; CalculiX reads no more of a number, and says nothing
_COARSE, _TOO_COARSE = 0.05, 0.5  # rounding errors, in standard deviations of the input


@dataclass(frozen=True)
class Template:
    text: str
    source: Path | None = None
    encoding: str | None = (
        None  # with None, line ends and bytes that are not UTF-8 stay as they are
    )

    @classmethod
    def of(cls, source: str | os.PathLike[str]) -> "Template":
        if isinstance(source, str) and ("{{" in source or "\n" in source):
            return cls(source)
        encoding = wide_encoding(raw := Path(source).read_bytes())
        text = raw.decode(encoding or "utf-8", errors="surrogateescape")
        return cls(text, Path(source).resolve(), encoding)

    def encoded(self, filled: str) -> bytes:
        return filled.encode(self.encoding or "utf-8", errors="surrogateescape")


def load(templates: Any) -> dict[str, Template]:
    """By the names that they get in a call's folder."""
    if isinstance(templates, str | os.PathLike):
        templates = [templates]
    if not isinstance(templates, Mapping):
        templates = {Path(path).name: Path(path) for path in templates}
    return {inside("templates", name): Template.of(source) for name, source in templates.items()}


def inside(argument: str, name: str | os.PathLike[str]) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise ValueError(f"{argument}: {name!r} must stay inside the call's folder")
    return os.fspath(name)


def _default(value: float) -> str:
    texts = [repr(value), *(f"{value:.{digits}g}" for digits in range(16, 12, -1))]
    return next(text for text in texts if len(text) <= _WIDEST)


@dataclass(frozen=True)
class _Placeholder:
    name: str
    spec: str
    separated: bool  # whether a blank, a comma or the line's end follows

    @classmethod
    def of(cls, match: re.Match[str]) -> "_Placeholder":
        following = match.string[match.end() : match.end() + 1]
        return cls(match[1], match[2] or "", following in " \t\r\n,;)]\"'/")

    def __str__(self) -> str:
        return f"{{{{{self.name}:{self.spec}}}}}"

    def text(self, value: float) -> str:
        if not self.spec:
            return _default(value)
        if self.spec.endswith("d") and not value.is_integer():
            raise SetupError(f"{self} needs a whole number, not {value!r}: write .0f to round it")
        try:
            return format(int(value) if self.spec.endswith("d") else value, self.spec)
        except ValueError as error:
            raise SetupError(f"{self} is not a format for a number ({error})") from None

    def read_back(self, value: float) -> float:
        text = self.text(value).strip(self.spec[0] if self.spec[1:2] in tuple("<>=^") else " ")
        try:
            return float(re.sub("[,_ %]", "", text)) / (100 if "%" in text else 1)
        except ValueError:
            return value

    def write(self, value: float) -> str:
        text, width = self.text(value), int(next(_WIDTH.finditer(self.spec))[1] or 0)
        if 0 < width < len(text):
            if not self.separated:
                raise SetupError(
                    f"{self} gives {text!r}, which is {len(text)} characters and would shift the "
                    "next field: use fewer decimals, or an E format"
                )
            warn(f"{self} overflows its {width} characters: a solver of fixed fields misreads that")
        if self.read_back(value) == 0 and self.read_back(1e3 * value) == 0 and abs(value) > 1e-15:
            raise SetupError(f"{self} writes {value!r} as {text.strip()}: use an E format")
        return text

    def try_on(self, values: list[float], spread: float) -> None:
        errors = np.abs([self.read_back(value) - value for value in values])
        unit, value = (
            spread or abs(values[0]) * SAME_CONSTANT / _TOO_COARSE,
            values[errors.argmax()],
        )
        loss = f"{self} writes {value:.6g} as {self.text(value).strip()}"
        if errors.max() > _TOO_COARSE * unit:
            raise SetupError(f"{loss}: use more digits, or an E format")
        if errors.max() > _COARSE * unit and spread:
            warn(f"{loss}, which is coarse for this input's scatter: use more digits")
        for value in values:
            self.write(self.read_back(value))


def fill(text: str, values: Mapping[str, Any], counts: Collection[str] = ()) -> str:
    """A value is a number, or an array for a block. The numbers in `counts` are written without a
    decimal point, unless their placeholder has a format.
    """
    separators = {None: " ", "commas": ",", "lines": "\r\n" if "\r\n" in text else "\n"}

    def number(own: _Placeholder, name: str, value: float) -> str:
        whole = name in counts and not own.spec and value.is_integer()
        return str(int(value)) if whole else own.write(value)

    def written(found: re.Match[str]) -> str:
        own, value = _Placeholder.of(found), values[found[1]]
        if not np.ndim(value):
            return number(own, own.name, value)
        pairs = zip(element_names(own.name, len(value)), value.tolist(), strict=True)
        return separators[found[3]].join(number(own, *pair) for pair in pairs)

    return PLACEHOLDER.sub(written, text)


class Placeholders:
    """All those of a command."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.by_name: dict[str, list[_Placeholder]] = {}
        found = (_Placeholder.of(match) for text in texts for match in PLACEHOLDER.finditer(text))
        for own in dict.fromkeys(found):
            self.by_name.setdefault(own.name, []).append(own)

    def check_names(self, owners: Mapping[str, str]) -> None:
        """A misspelt placeholder would leave an input without effect, in silence. `owners` has the
        name of each column, with that of its input.
        """
        if unknown := sorted(self.by_name.keys() - {*owners, *owners.values()}):
            advice = ": a seed is given only with stochastic=True" * ("seed" in unknown)
            raise SetupError(
                f"the command has placeholders {unknown}, but the inputs are "
                f"{listed(owners)}{advice}"
            )
        for name, owner in owners.items():
            if name not in self.by_name and owner not in self.by_name:
                whole = f", or {{{{{owner}}}}} for all its values" * (owner != name)
                raise SetupError(
                    f"no template or argument of the command holds {{{{{name}}}}}{whole}"
                )

    def rounded(self, names: Iterable[str], value: float) -> float:
        """The value that every placeholder with one of these names writes as it is."""
        for own in 2 * [own for name in names for own in self.by_name.get(name, ())]:
            value = own.read_back(value)
        return value

    def check_laws(self, space: Space, others: Collection[str] = ()) -> None:
        """Try each placeholder on typical values. `others` are names that are no inputs."""
        owners = dict(zip([*space.names, *others], [*space.owners, *others], strict=True))
        self.check_names(owners)
        scores = torch.linspace(-2.9, 3.1, 26, dtype=torch.float64, device="cpu").unsqueeze(1)
        single = torch.arange(space.dimension, device="cpu") < len(space.marginals)
        typical = space.to_user(space.decorrelate(scores * single))
        for name, field in space.fields.items():
            typical[:, space.blocks[name]] = field.law.from_normal(scores).numpy()
        places = dict(zip(space.names, itertools.count())) | space.blocks
        for name in (name for name in self.by_name if name not in others):
            column = columns_in(places[name])[0]
            for own in self.by_name[name]:
                own.try_on(typical[:, column].tolist(), space.spreads[column])
