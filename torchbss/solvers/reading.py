"""Reading a solver's result from its folder."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchbss.errors import SetupError
from torchbss.files import numerals
from torchbss.files.grids import decode
from torchbss.solvers.copies import Copies

Pattern = str | re.Pattern[str]
Output = Pattern | Sequence[Pattern] | Callable[[Path], Any]

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[dDeE][-+]?\d+|[-+]\d{3}(?![\d.]))?")
_BEFORE = re.compile(r"(?:(?<![\w-])-)?(?:\d+\.?\d*(?:[dDeE][-+]?)?|(?<!\.)\.)?$")
_COMMA = re.compile(r",\d+(?![\d.])|(?:,\d{3})+\.\d+")
_SAME = 1e-6  # relative: a pattern may leave out digits that change a number by less


def _whole_number(match: re.Match[str], group: int) -> str:
    """The number of which a group may hold only a part.

    A character next to the group stays out if the pattern names it, or another group holds it.
    """
    text, (start, end) = match.string, match.span(group)

    def passed_over(place: int) -> bool:
        if any(low <= place < high for low, high in match.regs[1:]):
            return False
        other = match.re.match(f"{text[:place]}#{text[place + 1 :]}", match.start())
        return other is not None and other.span(group) == (start, end)

    before = _BEFORE.search(text, max(0, start - 40), start)
    first = before.start() if before and before[0] and passed_over(start - 1) else start
    first += len(text[first:end]) - len(text[first:end].lstrip())
    if not (number := _NUMBER.match(text, first)) or number.end() < len(text[:end].rstrip()):
        return match[group]
    last = number.end()
    if number[0].lstrip("+-").isdigit() and (comma := _COMMA.match(text, last)):
        last = comma.end()
    if last > end and (re.match(r"\.\d", text[last : last + 2]) or not passed_over(end)):
        last = end  # the next field of a fixed format
    return text[first:last]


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
        self.spared: set[int | str] = set()  # the outputs that may be NaN
        self.gradient = False  # whether gradients follow the values, and may be NaN too

    def _numbers(self, pattern: re.Pattern[str], text: str) -> list[float | None]:
        # $ does not match before \r\n. The raw text is for patterns that name the \r.
        matches = list(pattern.finditer(text.replace("\r\n", "\n"))) or list(pattern.finditer(text))
        if not matches:
            raise ValueError(f"{pattern.pattern!r} is not in {self.file}")
        texts = [text or "" for text in matches[-1].groups()]
        values = [None if "," in text else numerals.parse(text) for text in texts]
        if None in values:
            raise ValueError(f"{texts} are not all plain numbers")
        for group, value in enumerate(values, 1):
            whole = _whole_number(matches[-1], group)
            meant = None if "," in whole else numerals.parse(whole)
            if meant is None or (abs(meant - (value or 0)) > _SAME * abs(meant)):
                raise SetupError(
                    f"{pattern.pattern!r} reads only {texts[group - 1]!r} of {whole!r}: let its "
                    r"group take the whole number, as (\S+) does"
                )
        return values

    def __call__(self, copies: Copies) -> Any:
        if self.function is not None:
            result = copies.watching(self.function)
        else:
            text = decode(copies.fresh(self.file))
            values = [value for pattern in self.patterns for value in self._numbers(pattern, text)]
            result = values[0] if len(values) == 1 else values
        first = self.gradient and np.iterable(result) and not isinstance(result, Mapping)
        own = result[0] if first else result
        named = own if isinstance(own, Mapping) else dict(enumerate(np.ravel(own)))
        numbers = [value for key, value in named.items() if key not in self.spared]
        if np.isnan(np.asarray(numbers, dtype=float)).any():
            raise ValueError(f"the result is {result}")
        return result
