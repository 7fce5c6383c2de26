"""Tables of earlier runs: which rows are runs, and the numbers in them."""

import csv
import itertools
import math
import numbers
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchbss.errors import warn
from torchbss.files import grids, headers, numerals
from torchbss.files.export import PROBE_COLUMN
from torchbss.files.grids import Grid, Row
from torchbss.files.journal import PathLike
from torchbss.problem.labels import loose, text_of
from torchbss.problem.problem import Problem

Columns = tuple[np.ndarray, np.ndarray, np.ndarray]  # x, y and which rows are probes

_NO_VALUE = re.compile(r"|#[A-Z/0]+[!?]?|#NV|<?N/?A>?|NONE|NULL|-+|\W*NAN\(\w+\)")
_SUMMARY = re.compile(
    r"(mean|average|avg|median|std|st ?dev|std ?dev|sd|standard deviation|var|variance|cov|cv"
    r"|min|max|minimum|maximum|sum|(grand |sub)?total|count|\d+%|mittelwert|summe|moyenne)[.:]?"
)


def too_many_rows(most: float) -> ValueError:
    return ValueError(
        f"there are more than {most:,} rows, which is the most that a surrogate takes: keep the "
        "rows nearest to failure"
    )


def _is_number(cell: Any) -> bool:
    if isinstance(cell, numbers.Real | np.bool_):
        return True
    return any(numerals.parse(text_of(cell), mark) is not None for mark in ".,")


def _number(cell: Any, mark: str, place: str, is_input: bool) -> float | None:
    """None for an output that the table marks as missing."""
    if cell is grids.UNCOMPUTED:
        raise ValueError(
            f"{place} holds a formula without a stored value: open the workbook in a spreadsheet "
            "program, and save it"
        )
    text, is_number = text_of(cell), isinstance(cell, numbers.Real | np.bool_)
    value = float(cell) if is_number else numerals.parse(text, mark)
    if value is None and not is_input and _NO_VALUE.fullmatch(text.upper()):
        return None
    if value is None or (is_input and not np.isfinite(value)):
        what = f"holds {text!r}, not a finite number" if text else "is empty"
        advice = "" if is_input else ". Write nan for a run that crashed, or remove the row"
        raise ValueError(f"{place} {what}{advice}")
    return value


def _join_units(header: list[Any]) -> list[Any]:
    """Between blanks, `load [MPa]` has been cut into two cells."""
    joined: list[str] = []
    for cell in header:
        if joined and cell.startswith(("[", "(")):
            cell = f"{joined.pop()} {cell}"
        joined.append(cell)
    return joined


def _runs(
    rows: Iterator[Row], header: list[Any], inputs: list[int], delimiter: str
) -> Iterator[Row]:
    """The rows under the header, less blanks, comments, units and summaries."""
    names = list(map(text_of, header))
    width, first = max(j for j, name in enumerate(names) if name) + 1, True
    for line, row in rows:
        texts = list(map(text_of, row))
        if not any(texts) or texts[0].startswith("# ") or texts == names:
            continue
        padded = row + [None] * (width - len(row))
        at_top, first = first, False
        numeric = any(_is_number(c) and text_of(c) != "1" for c in row[min(inputs) :])
        worded = grids.UNCOMPUTED not in row and not all(_is_number(padded[j]) for j in inputs)
        if at_top and worded and not numeric:  # the units
            continue
        if label := next(
            (t for t in texts[: min(inputs) + 1] + texts[-1:] if _is_summary(t)), None
        ):
            warn(f"line {line} is labelled {label!r}, so it is left out as a summary, not a run")
            continue
        spilled = delimiter in (",", " ") and any(texts[width:])
        if spilled or (delimiter == " " and len(row) < width):
            raise ValueError(
                f"line {line} has {len(row)} cells under {width} names. With decimal commas, "
                "separate the cells by semicolons"
            )
        yield line, padded


def _is_summary(text: str) -> bool:
    return bool(_SUMMARY.fullmatch(text.casefold().replace("_", " ").replace(". ", " ")))


def _first_summary(table: np.ndarray) -> int:
    """Where unlabelled summaries begin, among the last rows: at one that is the mean or the sum."""
    for start in range(max(3, len(table) - 4), len(table)):
        runs = table[:start]
        slack = 2e-3 * runs.std(0) + 1e-9 * np.abs(runs).max(0)
        # The centre of a symmetric design is its mean too, and is a run.
        centred = (np.abs(runs.mean(0) - np.median(runs, 0)) <= slack).all()
        for summary in (runs.mean(0), runs.sum(0)):
            if not centred and (np.abs(table[start] - summary) <= slack).all():
                return start
    return len(table)


def _read(
    grid: Grid, start: int, problem: Problem, output: Any, decimal: str | None, most: float
) -> Columns:
    rows, names = itertools.islice(grid.rows(), start, None), problem.names
    header = next(rows)[1]
    header = _join_units(header) if grid.name == " " else header
    inputs = headers.columns(header, names, names)
    present = [j for j in inputs if j is not None]
    runs = _runs(rows, header, present, grid.name)
    body = list(runs if math.isinf(most) else itertools.islice(runs, int(most) + 1))
    if len(body) > most:
        raise too_many_rows(most)
    if not body:
        raise ValueError("there are no rows under the header")
    probe = None if PROBE_COLUMN in names else headers.columns(header, [PROBE_COLUMN], names)[0]
    cells = zip(*(row for _, row in body), strict=False)
    constant = {j for j, column in enumerate(cells) if len(body) > 1 and len(set(column)) == 1}
    outputs = headers.output_columns(header, {*inputs, probe}, problem, output, constant)
    used = present + outputs
    written = ((f"line {n}", text_of(r[j])) for n, r in body for j in used if isinstance(r[j], str))
    mark = decimal or numerals.decimal_mark(written, dots_may_group=grid.name == ";")

    def read(j: int, is_input: bool) -> list[float | None]:
        name = text_of(header[j])
        values = [_number(row[j], mark, f"line {n}, column {name!r}", is_input) for n, row in body]
        if set(values) == {None}:
            raise ValueError(f"the column {name!r} has no values")
        if lines := [n for (n, _), value in zip(body, values, strict=True) if value is None]:
            warn(
                f"the column {name!r} has no value in {len(lines)} row(s), first in line "
                f"{lines[0]}: they count as crashes. Remove rows that were never run"
            )
        return values

    fixed = problem.space.constants
    x = [[fixed[i]] * len(body) if j is None else read(j, True) for i, j in enumerate(inputs)]
    table = np.array([*x, *(read(j, False) for j in outputs)], dtype=float).T
    with np.errstate(all="ignore"):
        end = _first_summary(table[:, [*problem.space.laws, len(x)]])
    if end < len(body):
        warn(f"line {body[end][0]} sums up the rows above it, so it and any below are left out")
    flags = [probe is not None and loose(row[probe]) in ("1", "1.0", "true") for _, row in body]
    return table[:end, : len(x)], table[:end, len(x) :], np.array(flags[:end])


def read_file(
    path: PathLike,
    problem: Problem,
    output: Any = None,
    decimal: str | None = None,
    sheet: str | None = None,
    most: float = math.inf,
) -> Columns:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    raw = Path(path).read_bytes()
    try:
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old xls file, or has a password: save it as xlsx or CSV")
        is_book = raw.startswith(b"PK\x03\x04")
        readings = grids.sheets(raw, sheet) if is_book else grids.text_grids(raw)
        found = headers.locate(readings, problem)
        if is_book and len(found) > 1:
            raise ValueError(
                f"the worksheets {[grid.name for grid, _ in found]} all hold runs: use "
                "read_evaluations(path, problem, sheet=...)"
            )
        return _read(*found[0], problem, output, decimal, most)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def read_frame(frame: Any, problem: Problem, most: float) -> Columns:
    def rows() -> Iterator[Row]:
        yield 0, ["", *frame.columns]
        yield from enumerate(map(list, frame.itertuples()), 1)

    if any(name in problem.names for name in frame.index.names):
        frame = frame.reset_index()
    try:
        return _read(*headers.locate([Grid(rows)], problem)[0], problem, None, None, most)
    except ValueError as error:
        raise ValueError(f"data: {error}") from None
