"""What a user gave, in plain words and numbers that a file can hold."""

import functools
import inspect
import math
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

_LONGEST = 300  # characters of a description
_MOST_ENTRIES = 1000  # of a list that is recorded whole


def _short(text: str) -> str:
    text = " ".join(re.sub(r" at 0x[0-9a-fA-F]+", "", text).split())
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def of_object(value: Any) -> str:
    """A function by its name, and anything else as it prints."""
    if isinstance(value, functools.partial):
        return f"partial({of_object(value.func)})"
    if inspect.isroutine(value) or isinstance(value, type):
        return str(getattr(value, "__name__", type(value).__name__))
    try:
        text = str(value)
    except Exception:  # the user's own class, which must not stop a run
        text = object.__repr__(value)
    return type(value).__name__ if text == object.__repr__(value) else _short(text)


def of_law(law: Any) -> str:
    """A frozen SciPy law does not print its parameters, so they are listed here."""
    if isinstance(law, numbers.Real):
        return f"{float(law):.10g}"
    if own := getattr(law, "words", ""):
        return str(own)
    family = getattr(law, "dist", None)
    if not (hasattr(family, "shapes") and hasattr(law, "kwds")):
        return of_object(law)
    assert family is not None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, law.args, strict=False)) | law.kwds
    parameters = ", ".join(f"{name}={of_law(given[name])}" for name in names if name in given)
    return f"{family.name}({parameters})"


def plain(value: Any) -> Any:
    """As None, booleans, finite numbers, text, lists and dicts."""
    if math.prod(getattr(value, "shape", ())) > _MOST_ENTRIES:
        return f"{type(value).__name__} of shape {tuple(value.shape)}"
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else str(float(value))
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Mapping):
        return {str(key): plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(plain, value)) if len(value) <= _MOST_ENTRIES else f"{len(value):,} entries"
    return of_object(value)
