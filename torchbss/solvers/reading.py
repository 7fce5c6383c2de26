"""Reading a solver's result from its folder."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchbss.files import numerals

Pattern = str | re.Pattern[str]
Output = Pattern | Sequence[Pattern] | Callable[[Path], Any]


def read_text(path: Path) -> str:
    # Bytes that are not UTF-8, and line ends, pass through unchanged.
    return path.read_bytes().decode(errors="surrogateescape")


def _compiled(pattern: Any) -> re.Pattern[str]:
    if not isinstance(pattern, str | re.Pattern):
        raise TypeError(f"output must be a pattern, a list of them or a function, not {pattern!r}")
    try:
        compiled = re.compile(pattern, re.MULTILINE) if isinstance(pattern, str) else pattern
    except re.error as error:
        raise ValueError(f"output={pattern!r} is not a regular expression: {error}") from None
    if not compiled.groups:
        raise ValueError(
            f"output needs a group round each number, as in r'v = (\\S+)': {pattern!r}"
        )
    return compiled


class Reader:
    def __init__(self, output: Output, file: str) -> None:
        self.file, self.function = file, output if callable(output) else None
        listed = output if isinstance(output, list | tuple) and output else [output]
        self.patterns = [] if callable(output) else [_compiled(pattern) for pattern in listed]

    def _numbers(self, pattern: re.Pattern[str], text: str) -> list[float | None]:
        # $ does not match before \r\n. The raw text is for patterns that name the \r.
        matches = list(pattern.finditer(text.replace("\r\n", "\n"))) or list(pattern.finditer(text))
        if not matches:
            raise ValueError(f"{pattern.pattern!r} is not in {self.file}")
        texts = [text or "" for text in matches[-1].groups()]
        values = [None if "," in text else numerals.parse(text) for text in texts]
        if None in values:
            raise ValueError(f"{texts} are not all plain numbers")
        return values

    def __call__(self, folder: Path) -> Any:
        if self.function is not None:
            result = self.function(folder)
        else:
            text = read_text(folder / self.file)
            values = [value for pattern in self.patterns for value in self._numbers(pattern, text)]
            result = values[0] if len(values) == 1 else values
        numbers = list(result.values()) if isinstance(result, Mapping) else result
        if np.isnan(np.asarray(numbers, dtype=float)).any():
            raise ValueError(f"the result is {result}")
        return result
