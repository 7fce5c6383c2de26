"""Tables of earlier runs: find the header, match the columns by name, read the numbers."""

import csv
import io
import numbers
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchbss.files import numerals
from torchbss.files.export import PROBE_COLUMN, output_names
from torchbss.files.journal import PathLike
from torchbss.problem.problem import Problem

Columns = tuple[np.ndarray, np.ndarray, np.ndarray]  # x, y and which rows are probes

_BOOKKEEPING = re.compile(
    r"|unnamed: \d+|index|id|run|run id|case|sample|no\.?|nr\.?|#|notes?|comments?|remarks?|date"
)


@dataclass(frozen=True)
class _Grid:
    rows: list[tuple[int, list[Any]]]  # with their line numbers
    name: str = ""  # the delimiter or the worksheet


def _text(cell: Any) -> str:
    text = "" if cell is None else unicodedata.normalize("NFKC", str(cell))
    return " ".join(re.sub("[\ufeff\u200b\x1a]", "", text).split())


def _loose(name: Any) -> str:
    return " ".join(re.sub("[_-]", " ", _text(name).lstrip("'#% ")).casefold().split())


def _find(header: Sequence[Any], name: str, rivals: Sequence[str]) -> list[int]:
    """Columns called `name`. Letter case counts only where it tells two columns or names apart."""
    exact = [j for j, cell in enumerate(header) if _text(cell).removeprefix("'") == _text(name)]
    if exact or any(other != name and _loose(other) == _loose(name) for other in rivals):
        return exact
    return [j for j, cell in enumerate(header) if _loose(cell) == _loose(name)]


def _column(header: Sequence[Any], name: str, rivals: Sequence[str]) -> int | None:
    found = _find(header, name, rivals)
    if len(found) > 1:
        raise ValueError(f"the column {name!r} stands {len(found)} times: keep one")
    return found[0] if found else None


def _output_columns(
    header: Sequence[Any], taken: set[int | None], problem: Problem, output: Any
) -> list[int]:
    free = {j: _text(cell) for j, cell in enumerate(header) if j not in taken and _text(cell)}
    if output is not None:
        wanted = [output] if isinstance(output, str) else list(output)
        found = [_column(header, name, wanted) for name in wanted]
        if None in found or not set(found) <= set(free):
            raise ValueError(f"output={output!r}, but the other columns are {list(free.values())}")
        return [j for j in found if j is not None]
    others = [cell if j in free else "" for j, cell in enumerate(header)]
    system = problem.system is not None
    ours = [_column(others, name, ()) for name in output_names(problem.names, len(free), system)]
    if ours and ours[0] is not None:
        return [j for j in ours if j is not None]
    rest = [j for j, name in free.items() if not _BOOKKEEPING.fullmatch(_loose(name))]
    if len(rest) == 1 or (rest and system):
        return rest
    if not rest:
        raise ValueError(f"there is no column for the output among {list(map(_text, header))}")
    raise ValueError(
        f"the output could be any of the columns {[free[j] for j in rest]}: call it 'y', or use "
        "read_evaluations(path, problem, output=...)"
    )


def _number(cell: Any, mark: str, place: str, is_input: bool) -> float:
    is_number = isinstance(cell, numbers.Real | np.bool_)
    value = float(cell) if is_number else numerals.parse(_text(cell), mark)
    if value is None or (is_input and not np.isfinite(value)):
        what = f"holds {_text(cell)!r}, not a finite number" if _text(cell) else "is empty"
        advice = "" if is_input else ". Write nan for a run that crashed, or remove the row"
        raise ValueError(f"{place} {what}{advice}")
    return value


def _read(grid: _Grid, start: int, problem: Problem, output: Any, decimal: str | None) -> Columns:
    header, names = grid.rows[start][1], problem.names
    inputs = [_column(header, name, names) for name in names]
    probe = None if PROBE_COLUMN in names else _column(header, PROBE_COLUMN, names)
    outputs = _output_columns(header, {*inputs, probe}, problem, output)
    used = [j for j in (*inputs, *outputs) if j is not None]
    width = max(j for j, cell in enumerate(header) if _text(cell)) + 1
    body = []
    for line, row in grid.rows[start + 1 :]:
        texts = list(map(_text, row))
        if not any(texts) or texts[0].startswith("# ") or texts == list(map(_text, header)):
            continue
        spilled = grid.name in (",", " ") and any(texts[width:])
        if spilled or (grid.name == " " and len(row) < width):
            raise ValueError(
                f"line {line} has {len(row)} cells under {width} names. With decimal commas, "
                "separate the cells by semicolons"
            )
        body.append((line, row + [None] * (width - len(row))))
    if not body:
        raise ValueError("there are no rows under the header")
    written = ((f"line {n}", _text(r[j])) for n, r in body for j in used if isinstance(r[j], str))
    mark = decimal or numerals.decimal_mark(written, dots_may_group=grid.name == ";")

    def read(j: int, is_input: bool) -> list[float]:
        name = _text(header[j])
        return [_number(row[j], mark, f"line {n}, column {name!r}", is_input) for n, row in body]

    constants = problem.space.constants
    x = [[constants[i]] * len(body) if j is None else read(j, True) for i, j in enumerate(inputs)]
    flags = [probe is not None and _loose(row[probe]) in ("1", "1.0", "true") for _, row in body]
    return np.array(x).T, np.array([read(j, False) for j in outputs]).T, np.array(flags)


def _locate(grids: list[_Grid], problem: Problem) -> list[tuple[_Grid, int]]:
    """The grids with a row that names every random input, and that row."""
    wanted, found = problem.space.random_names, []
    nearest: tuple[tuple[int, int], list[str], list[str]] = (-1, 0), wanted, []
    for grid in grids:
        for index, (_, row) in enumerate(grid.rows[:100]):
            missing = [name for name in wanted if not _find(row, name, problem.names)]
            if not missing:
                found.append((grid, index))
                break
            rank = len(wanted) - len(missing), int(len(row) > len(wanted))
            if rank > nearest[0]:
                nearest = rank, missing, [_text(cell) for cell in row]
    if not found:
        raise ValueError(
            f"no header row has a column for {', '.join(map(repr, nearest[1]))}. The nearest is "
            f"{nearest[2]}: name the columns after the inputs, {list(problem.names)}"
        )
    return found


def _decode(raw: bytes) -> str:
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _text_grids(text: str) -> list[_Grid]:
    grids = []
    for delimiter in ";\t,|":
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        grids.append(_Grid([(reader.line_num, list(row)) for row in reader], delimiter))
    rows = [(n, line.split()) for n, line in enumerate(text.splitlines(), 1)]
    commented = [(n, row[1:] if row[:1] == ["#"] else row) for n, row in rows[:1]]
    return [*grids, _Grid(commented + rows[1:], " ")]


def _sheets(raw: bytes, sheet: str | None) -> list[_Grid]:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("reading xlsx files needs openpyxl: install the 'tables' extra") from None
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except Exception as error:
        raise ValueError(
            f"it is not a readable xlsx file ({error}): save it as xlsx or CSV"
        ) from None
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"sheet={sheet!r}, but the worksheets are {book.sheetnames}")
    return [
        _Grid(list(enumerate(map(list, page.iter_rows(values_only=True)), 1)), page.title)
        for page in book.worksheets
        if sheet in (None, page.title)
    ]


def read_file(
    path: PathLike,
    problem: Problem,
    output: Any = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Columns:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    raw = Path(path).read_bytes()
    try:
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old xls file, or has a password: save it as xlsx or CSV")
        is_book = raw.startswith(b"PK\x03\x04")
        found = _locate(_sheets(raw, sheet) if is_book else _text_grids(_decode(raw)), problem)
        if is_book and len(found) > 1:
            raise ValueError(
                f"the worksheets {[grid.name for grid, _ in found]} all hold runs: use "
                "read_evaluations(path, problem, sheet=...)"
            )
        return _read(*found[0], problem, output, decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def read_frame(frame: Any, problem: Problem) -> Columns:
    rows = [list(frame.columns), *map(list, frame.itertuples(index=False))]
    try:
        return _read(*_locate([_Grid(list(enumerate(rows)))], problem)[0], problem, None, None)
    except ValueError as error:
        raise ValueError(f"data: {error}") from None
