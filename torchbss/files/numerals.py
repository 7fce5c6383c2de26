"""Numbers as people, spreadsheets and Fortran write them."""

import re
from collections.abc import Iterable

_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_FORTRAN = re.compile(r"(?<=[\d.,])[dD](?=[+-]?\d+$)|(?<=\d)(?=[+-]\d{3}$)")


def _pattern(mark: str) -> re.Pattern[str]:
    group = "[ '’" + ("," if mark == "." else ".") + "]"
    whole, point = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)", re.escape(mark)
    return re.compile(rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def parse(text: str, mark: str = ".") -> float | None:
    """The number that `text` is with this decimal mark, or None."""
    text = " ".join(text.replace("−", "-").split()).removeprefix("'")
    if _SPECIAL.fullmatch(text):
        return float(text)
    text = _FORTRAN.sub("e", text)
    if not _PATTERNS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))


def decimal_mark(cells: Iterable[tuple[str, str]], dots_may_group: bool) -> str:
    """The one mark that fits all the (place, text) cells. A guess could be a thousandfold off."""
    proofs: dict[str, str] = {}
    unclear = ""
    for place, text in cells:
        with_dot, with_comma = parse(text, "."), parse(text, ",")
        if (with_dot is None) != (with_comma is None):
            proofs.setdefault("." if with_comma is None else ",", f"{text.strip()!r} ({place})")
        elif with_dot is not None and ("," in text or (dots_may_group and "." in text)):
            unclear = unclear or f"{text.strip()!r} ({place})"
    if len(proofs) == 2:
        raise ValueError(f"decimal marks are mixed: {proofs['.']} and {proofs[',']}. Use one")
    if not proofs and unclear:
        raise ValueError(
            f"{unclear} may have a decimal mark or a thousands separator: call "
            "read_evaluations(path, problem, decimal=...) with '.' or ','"
        )
    return next(iter(proofs), ".")
