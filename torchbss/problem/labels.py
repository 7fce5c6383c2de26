"""Labels on users' tables. They are honoured, or the user is told that they were not."""

import re
import unicodedata
from collections import Counter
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


class Labels:
    """Finds names among labels. Letter case and units count only where they tell labels apart."""

    def __init__(self, labels: Sequence[Any], rivals: Sequence[str] = ()) -> None:
        self.labels, self.rivals = labels, set(rivals)
        self.kinds = Counter(map(loose, self.rivals))
        self.places: dict[tuple[bool, bool, str], list[int]] = {}  # by units, case and text
        for place, label in enumerate(labels):
            for bare, text in enumerate((text_of(label), _without_unit(label))):
                for exact, key in enumerate((loose(text), text.removeprefix("'"))):
                    self.places.setdefault((bool(bare), bool(exact), key), []).append(place)

    def find(self, name: str) -> list[int]:
        def taken(text: str) -> bool:
            """Whether another name is written nearly so."""
            return self.kinds[text] > (name in self.rivals and text == loose(name))

        keys = [(True, text_of(name))] + [(False, loose(name))] * (not taken(loose(name)))
        for bare in (False, True):
            for exact, key in keys:
                places = self.places.get((bare, exact, key), [])
                if found := [j for j in places if not (bare and taken(loose(self.labels[j])))]:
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
    found = list(map(Labels(labels, names).find, names))
    if repeated := [name for name, places in zip(names, found, strict=True) if len(places) > 1]:
        raise ValueError(f"{source} has the label {repeated[0]!r} more than once: keep one")
    others = sorted(set(range(len(labels))).difference(*found))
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
