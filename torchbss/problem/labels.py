"""Labels on users' tables. They are honoured, or the user is told that they were not."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from torchbss.errors import warn


def text_of(cell: Any) -> str:
    text = "" if cell is None else unicodedata.normalize("NFKC", str(cell))
    return " ".join(re.sub("[\ufeff\u200b\x1a]", "", text).split())


def loose(name: Any) -> str:
    return " ".join(re.sub("[_-]", " ", text_of(name).lstrip("'#% ")).casefold().split())


def _without_unit(label: Any) -> str:
    return re.sub(r"\s*(\[[^\[]*\]|\(.*\)| / .+| in \S+)$", "", text_of(label))


def find(labels: Sequence[Any], name: str, rivals: Sequence[str]) -> list[int]:
    """The places of `name`. Letter case and units count only where they tell labels apart."""
    case_counts = any(other != name and loose(other) == loose(name) for other in rivals)
    taken = {loose(other) for other in rivals if other != name}
    bare = ["" if loose(label) in taken else _without_unit(label) for label in labels]
    for texts in ([text_of(label) for label in labels], bare):
        found = [j for j, text in enumerate(texts) if text.removeprefix("'") == text_of(name)]
        if not found and not case_counts:
            found = [j for j, text in enumerate(texts) if loose(text) == loose(name)]
        if found:
            return found
    return []


def as_table(value: Any) -> Any:
    """The pandas form of an xarray or Polars object, a dict for a structured array, or `value`."""
    if hasattr(value, "coords") or (hasattr(value, "to_pandas") and not hasattr(value, "keys")):
        return value.to_pandas()
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return {name: value[name] for name in fields}
    if hasattr(value, "getDescription") and hasattr(value, "asDataFrame"):  # OpenTURNS
        return value.asDataFrame()
    return value


def labels_of(table: Any, axis: str) -> list[Any] | None:
    """The `"index"` or `"columns"` of a pandas object, unless they merely count from 0."""
    labels = getattr(table, axis, None)
    if labels is None or callable(labels) or list(labels) == list(range(len(labels))):
        return None
    return list(labels)


def order_by(labels: Sequence[Any], names: Sequence[str], source: str) -> list[int]:
    """For each name, its place among as many `labels`. Other labels keep their order."""
    found = [find(labels, name, names) for name in names]
    if repeated := [name for name, places in zip(names, found, strict=True) if len(places) > 1]:
        raise ValueError(f"{source} has the label {repeated[0]!r} more than once: keep one")
    others = [j for j in range(len(labels)) if [j] not in found]
    if others:
        unmatched = [name for name, places in zip(names, found, strict=True) if not places]
        warn(
            f"{source} has the labels {[labels[j] for j in others]}, which are taken in that order "
            f"for {unmatched}. Use those names to be sure"
        )
    return [places[0] if places else others.pop(0) for places in found]


def aligned(values: Any, like: Any, source: str) -> Any:
    """The rows of the pandas object `values` in the order of those of `like`."""
    if not hasattr(values, "reindex") or not hasattr(like, "reindex") or len(values) != len(like):
        return values
    if values.index.equals(like.index):
        return values
    if values.index.is_unique and set(values.index) == set(like.index):
        return values.reindex(like.index)
    warn(f"{source} has other row labels than the points, so its rows are taken in their order")
    return values
