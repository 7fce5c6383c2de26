"""Checks of users' arguments. Each error names the argument, its value and the way out."""

import math
import numbers
from collections.abc import Collection
from typing import Any

MAX_INPUTS = 10_000  # for the default surrogate
MAX_BLOCK = 100_000  # values of a vector
MAX_FIELD = 50_000, 2 * 10**7  # a cut field's points, whose square it costs; and points x terms
MAX_OWN_INPUTS = 100  # for a fixed model, which cannot tell which inputs matter
MAX_OUTPUTS = 20_000  # for a surrogate; each call's values are held several times over
MAX_EVALUATIONS = 2000  # the fit costs their cube
MAX_PARTICLES = 10**7
MAX_COORDINATES = 2 * 10**8  # particles x inputs: 1.6 GB a copy


def finite(name: str, value: Any) -> float:
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return number


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must not be negative, not {value!r}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not 0 < finite(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def count(name: str, value: Any, lowest: int = 1, highest: float = math.inf) -> int:
    """A whole number, which may be written as a float such as 1e5."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole and not finite(name, value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if value < lowest:
        raise ValueError(f"{name} must be at least {lowest}, not {value!r}")
    if value > highest:
        raise ValueError(f"{name} must be at most {highest:,}, not {value!r}")
    return int(value)


def particles(name: str, value: Any, dimension: int, lowest: int = 100) -> int:
    return count(name, value, lowest, min(MAX_PARTICLES, MAX_COORDINATES // dimension))


def outputs(number: int) -> None:
    if number > MAX_OUTPUTS:
        raise ValueError(
            f"the problem has {number:,} outputs, and a surrogate takes at most {MAX_OUTPUTS:,}: "
            "return the worst of each few neighbours, or use subset_simulation"
        )


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def tolerance(rtol: float) -> float:
    if positive("rtol", rtol) > 1:
        raise ValueError(f"rtol must be at most 1, not {rtol!r}: write 5% as 0.05")
    return float(rtol)
