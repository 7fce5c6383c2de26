"""A Result's calls as a dict, a DataFrame or a CSV file."""

import csv
import importlib.util
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchbss.answer import Answer
from torchbss.errors import warn

PROBE_COLUMN = "is_probe"
_WIDEST_SHEET = 16_384


def output_names(inputs: Sequence[str], count: int, system: bool) -> list[str]:
    """`y`, or `y0`, `y1`, ... for a system, with a prefix if an input has such a name."""
    names = [f"y{index}" for index in range(count)] if system else ["y"]
    taken = {name.casefold() for name in inputs}
    while taken & {names[0] if names else "", *names}:
        names = [f"output {name}" for name in names]
    return names


def _columns(result: Answer) -> dict[str, np.ndarray]:
    y = result.y if result.y.ndim == 2 else result.y[:, None]
    outputs = result.outputs or output_names(result.names, y.shape[1], result.y.ndim == 2)
    columns = dict(zip([*result.names, *outputs], [*result.x.T, *y.T], strict=True))
    if result.probes.any() and PROBE_COLUMN not in columns:
        columns[PROBE_COLUMN] = result.probes.astype(int)
    return columns


def to_dict(result: Answer) -> dict[str, Any]:
    plain = "method probability threshold reliability_index converged message n_evaluations"
    plain += " unexplained calls_needed"
    return (
        {name: getattr(result, name) for name in plain.split()}
        | {
            "interval": list(result.interval),
            "names": list(result.names),
            "x": result.x.tolist(),
            "y": result.y.tolist(),
        }
        | ({"outputs": list(result.outputs)} if result.outputs else {})
    )


def to_dataframe(result: Answer) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_dataframe needs pandas: install the 'tables' extra") from None
    return pandas.DataFrame(_columns(result))


def _to_workbook(columns: dict[str, np.ndarray], path: Any) -> None:
    import openpyxl

    if len(columns) > _WIDEST_SHEET:
        raise ValueError(
            f"the calls have {len(columns):,} columns, and a worksheet holds {_WIDEST_SHEET:,}: "
            "name the file .csv"
        )
    book = openpyxl.Workbook()
    book.active.append(list(columns))
    for cell in book.active[1]:
        cell.data_type = "s"  # even a name that starts like a formula
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        book.active.append([value if math.isfinite(value) else str(value) for value in row])
    book.save(path)


def to_csv(result: Answer, path: Any) -> None:
    columns = _columns(result)
    suffix = "" if isinstance(path, int) else Path(os.fsdecode(path)).suffix.lower()
    if suffix == ".xlsx" and importlib.util.find_spec("openpyxl"):
        return _to_workbook(columns, path)
    if suffix not in ("", ".csv", ".txt", ".dat"):
        advice = "install the 'tables' extra" if suffix == ".xlsx" else "name it .csv or .xlsx"
        warn(f"{path} is written as comma-separated text, whatever its name says: {advice}")
    # A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text.
    header = ["'" * name.lstrip().startswith(("=", "+", "-", "@")) + name for name in columns]
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"  # or Excel garbles the names
    with open(path, "w", newline="", encoding=encoding) as file:
        # Where the list separator is a semicolon, an unquoted one would start a new cell.
        risky = any(mark in name for name in header for mark in ";\t")
        csv.writer(file, quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(header)
        csv.writer(file).writerows(zip(*(c.tolist() for c in columns.values()), strict=True))
