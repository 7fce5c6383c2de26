"""From the bytes of a text file or a workbook to rows of cells, in each way that could be meant."""

import csv
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

Row = tuple[int, list[Any]]  # with its line number
UNCOMPUTED = object()  # stands for a formula whose value the workbook does not store


@dataclass(frozen=True)
class Grid:
    rows: Callable[[], Iterator[Row]]  # lazy, as most readings are dropped after a few rows
    name: str = ""  # the delimiter or the worksheet


def wide_encoding(raw: bytes) -> str | None:
    """The kind of UTF-16 that the first character shows, if any."""
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    if raw[:2].count(0) == 1 < len(raw):
        return "utf-16-le" if raw[0] else "utf-16-be"
    return None


def decode(raw: bytes) -> str:
    if encoding := wide_encoding(raw):
        return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _delimited(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    if delimiter != " ":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        yield from ((reader.line_num, list(row)) for row in reader)
        return
    for number, line in enumerate(lines, 1):
        cells = line.split()
        cells = cells[1:] if number == 1 and cells[:1] == ["#"] else cells
        yield number, cells


def text_grids(raw: bytes) -> list[Grid]:
    text = decode(raw)
    # With a delimiter that it lacks, a line of thousands of outputs would be one overlong cell.
    wide = [line for line in text.splitlines() if len(line) > csv.field_size_limit()]
    marks = [mark for mark in ";\t,|" if all(mark in line for line in wide)]
    return [Grid(partial(_delimited, text, delimiter), delimiter) for delimiter in (*marks, " ")]


def _cells(values: Any, formulas: Any) -> Iterator[Row]:
    for page in (values, formulas):
        page.reset_dimensions()  # some writers state them wrongly
    pairs = zip(values.values, formulas.values, strict=True)
    for number, (stored, written) in enumerate(pairs, 1):
        cells = zip(stored, written, strict=True)
        yield number, [UNCOMPUTED if v is None and w is not None else v for v, w in cells]


def sheets(raw: bytes, sheet: str | None) -> list[Grid]:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("reading xlsx files needs openpyxl: install the 'tables' extra") from None
    try:
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=stored)
            for stored in (True, False)
        )
    except Exception as error:
        raise ValueError(
            f"it is not a readable xlsx file ({error}): save it as xlsx or CSV"
        ) from None
    if sheet is not None and sheet not in values.sheetnames:
        raise ValueError(f"sheet={sheet!r}, but the worksheets are {values.sheetnames}")
    return [
        Grid(partial(_cells, page, formulas[page.title]), page.title)
        for page in values.worksheets
        if sheet in (None, page.title)
    ]
