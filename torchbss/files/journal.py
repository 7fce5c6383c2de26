"""The journal's format: JSON Lines, one for each request and each result (docs/journal.md)."""

import json
import math
import operator
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchbss.errors import JournalError, warn
from torchbss.methods.queries import Purpose
from torchbss.problem.blocks.layout import listed

FORMAT, VERSION = "torchbss-journal", 2  # with no seed or coarse call, it is still version 1

PathLike = str | os.PathLike[str]
Outputs = Sequence[str] | None  # their names


@dataclass(frozen=True, eq=False)
class Call:
    x: np.ndarray  # (d,)
    y: np.ndarray | None = None  # (k,), or None while the call is out
    probe: bool = False
    ticket: int | None = None  # links a result to the request that it answers
    error: str | None = None
    purpose: Purpose = Purpose.GIVEN  # a file keeps only whether it verifies, or was drawn
    token: str = ""  # names a request's folders, in which a later run finds its solver
    on_error: str | None = None  # for a crash: what it meant to the run that met it
    seed: int | None = None  # of a stochastic simulator
    gradient: np.ndarray | None = None  # (k, d)
    coarse: bool = False  # whether it is a call of the coarse simulator
    unlimited: tuple[int, ...] = ()  # the outputs in which a NaN is no crash; not stored

    @property
    def verifies(self) -> bool:
        return self.purpose == Purpose.VERIFY

    @cached_property
    def crashed(self) -> bool:
        if self.y is None:
            return False
        lacking = np.flatnonzero(np.isnan(self.y)).tolist()
        return len(lacking) == len(self.y) or not set(lacking) <= set(self.unlimited)


@dataclass
class Requests:
    """Those of one simulator, which has its own tickets."""

    calls: list[Call] = field(default_factory=list)
    pending: dict[int, Call] = field(default_factory=dict)
    answered: set[str] = field(default_factory=set)  # the tokens of requests that have a result
    tickets: int = 0  # the next free one


@dataclass(kw_only=True)
class Contents(Requests):
    names: list[str]
    outputs: list[str] | None = None  # as the file orders them
    coarse: Requests = field(default_factory=Requests)
    size: int = 0  # bytes that hold whole records


def header_of(names: Sequence[str], outputs: Outputs, seeded: bool = False) -> dict[str, Any]:
    header = {"format": FORMAT, "version": VERSION if seeded else 1, "inputs": list(names)}
    return header | ({"outputs": list(outputs)} if outputs else {})


def places_of(names: Sequence[str], among: Sequence[str]) -> list[int]:
    places = {name: place for place, name in enumerate(among)}
    return [places[name] for name in names]


def in_order(calls: Sequence[Call], old: Outputs, new: Outputs) -> list[Call]:
    if not old or not new:
        return list(calls)
    order = places_of(new, old)

    def reordered(call: Call) -> Call:
        if call.y is None or len(call.y) != len(order):
            return call
        gradient = None if call.gradient is None else call.gradient[order]
        return replace(call, y=call.y[order], gradient=gradient)

    return list(map(reordered, calls))


def _numbers(values: np.ndarray) -> list[float | str]:
    return [value if math.isfinite(value) else str(value) for value in values.tolist()]


def line_of(record: dict[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def encoded(call: Call, order: list[int]) -> bytes:
    record: dict[str, Any] = {"ask" if call.y is None else "x": call.x[order].tolist()}
    if call.y is not None:
        record["y"] = _numbers(call.y)
    if call.gradient is not None:
        record["gradient"] = [_numbers(row[order]) for row in call.gradient]
    extras = {"id": call.ticket, "probe": call.probe or None, "error": call.error}
    extras |= {"verifies": call.verifies or None, "on_error": call.on_error}
    extras |= {"drawn": call.purpose == Purpose.DRAW or None, "seed": call.seed}
    extras["coarse"] = call.coarse or None
    extras["token"] = call.token if call.y is None and call.token else None
    return line_of(record | {key: value for key, value in extras.items() if value is not None})


def _read_header(path: PathLike, line: bytes, names: Sequence[str], outputs: Outputs) -> Contents:
    try:
        header = json.loads(line)
        version, inputs = header["version"], header["inputs"]
        ours = header["format"] == FORMAT and isinstance(version, int) and version >= 1
    except (ValueError, TypeError, KeyError):
        ours = False
    if not ours:
        raise JournalError(f"{path} is not a torchbss journal: choose another path")
    if version > VERSION:
        raise JournalError(
            f"{path} has journal format version {version}, and this torchbss reads up to "
            f"{VERSION}: upgrade torchbss"
        )
    if not isinstance(inputs, list) or sorted(map(str, inputs)) != sorted(names):
        raise JournalError(
            f"{path} was written for the inputs {inputs!s:.1000}, but this problem has "
            f"{listed(names)}: choose another path"
        )
    stored = header.get("outputs") if outputs else None
    if stored is not None and (
        not isinstance(stored, list) or sorted(map(str, stored)) != sorted(outputs or ())
    ):
        raise JournalError(
            f"{path} was written for the outputs {stored}, but this problem has {outputs}: choose "
            "another path"
        )
    return Contents(names=inputs, outputs=stored)


def _apply(whole: Contents, record: dict[str, Any], order: list[int]) -> None:
    contents = whole.coarse if (coarse := bool(record.get("coarse"))) else whole
    if "cancel" in record:
        contents.pending.pop(record["cancel"], None)
        return
    x = np.array(record["ask" if "ask" in record else "x"], dtype=float)
    if x.shape != (len(order),) or not np.isfinite(x).all():
        raise ValueError(f"a point must have {len(order)} finite numbers")
    ticket, probe = record.get("id"), bool(record.get("probe"))
    purpose = Purpose.VERIFY if record.get("verifies") else Purpose.GIVEN
    purpose = Purpose.DRAW if record.get("drawn") else purpose
    seed = operator.index(record["seed"]) if "seed" in record else None
    call = Call(
        x[order], None, probe, ticket, record.get("error"), purpose, seed=seed, coarse=coarse
    )
    if "ask" in record:
        token = re.sub(r"\W", "", str(record.get("token", "")))
        contents.pending[record["id"]] = replace(call, token=token)
        contents.tickets = max(contents.tickets, record["id"] + 1)
        return
    y = np.array([float(value) for value in record["y"]])
    if "gradient" in record:
        gradient = np.array(record["gradient"], float).reshape(len(y), len(order))
        call = replace(call, gradient=gradient[:, order])
    contents.calls.append(replace(call, y=y, on_error=record.get("on_error")))
    if (asked := contents.pending.pop(record.get("id", -1), None)) and asked.token:
        contents.answered.add(asked.token)


def is_journal(path: PathLike) -> bool:
    with open(path, "rb") as file:
        start = file.read(200).removeprefix(b"\xef\xbb\xbf").lstrip()
    return start.startswith(b"{")


def read(path: PathLike, names: Sequence[str], outputs: Outputs = None) -> Contents:
    """The calls, with their columns in the order of `names`. The file is not changed."""
    raw = Path(path).read_bytes() if Path(path).exists() else b""
    # The file may be empty, or its writer was killed within the header.
    if any(
        line_of(header_of(names, outputs, seeded))[:-2].startswith(raw) for seeded in (False, True)
    ):
        return Contents(names=list(names))
    lines = raw.splitlines(keepends=True)
    filled = [number for number, line in enumerate(lines) if line.strip()] or [0]
    contents = replace(_read_header(path, lines[filled[0]], names, outputs), size=len(raw))
    order = places_of(names, contents.names)
    for number in filled[1:]:
        try:
            _apply(contents, json.loads(lines[number]), order)
        except (ValueError, TypeError, KeyError) as error:
            # A line that reaches its closing brace was edited, not torn, and still holds a call.
            closed = lines[number].rstrip(b", \t\r\n").endswith(b"}")
            torn = isinstance(error, json.JSONDecodeError | UnicodeDecodeError) and not closed
            if not torn or number != filled[-1]:
                raise JournalError(
                    f"{path}, line {number + 1} is damaged ({error!r}): mend or delete that line"
                ) from None
            message = f"{path}: the last line ({number + 1}) was cut short, and is dropped"
            warn(message)
            contents.size = sum(map(len, lines[:number]))
    for own in contents, contents.coarse:
        own.calls = in_order(own.calls, contents.outputs, outputs)
    return contents


def write_copy(
    path: PathLike, names: Sequence[str], outputs: Outputs, calls: Sequence[Call]
) -> None:
    order = list(range(len(names)))
    header = header_of(names, outputs, any(call.seed is not None or call.coarse for call in calls))
    Path(path).write_bytes(line_of(header) + b"".join(encoded(call, order) for call in calls))
