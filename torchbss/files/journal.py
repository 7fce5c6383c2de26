"""The journal: JSON Lines, appended to and synced as each result arrives (docs/journal.md)."""

import contextlib
import json
import math
import operator
import os
import re
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchbss.errors import JournalError, warn
from torchbss.files.locking import try_lock
from torchbss.methods.queries import Purpose
from torchbss.problem.blocks.layout import listed

FORMAT, VERSION = "torchbss-journal", 2  # a journal without seeds is still written as version 1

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
class Contents:
    names: list[str]
    outputs: list[str] | None = None  # as the file orders them
    calls: list[Call] = field(default_factory=list)
    pending: dict[int, Call] = field(default_factory=dict)
    answered: set[str] = field(default_factory=set)  # the tokens of requests that have a result
    tickets: int = 0  # the next free one
    size: int = 0  # bytes that hold whole records


def _header(names: Sequence[str], outputs: Outputs, seeded: bool = False) -> dict[str, Any]:
    header = {"format": FORMAT, "version": VERSION if seeded else 1, "inputs": list(names)}
    return header | ({"outputs": list(outputs)} if outputs else {})


def _places(names: Sequence[str], among: Sequence[str]) -> list[int]:
    places = {name: place for place, name in enumerate(among)}
    return [places[name] for name in names]


def _reordered(calls: Sequence[Call], old: Outputs, new: Outputs) -> list[Call]:
    if not old or not new:
        return list(calls)
    order = _places(new, old)

    def reordered(call: Call) -> Call:
        if call.y is None or len(call.y) != len(order):
            return call
        gradient = None if call.gradient is None else call.gradient[order]
        return replace(call, y=call.y[order], gradient=gradient)

    return list(map(reordered, calls))


def _numbers(values: np.ndarray) -> list[float | str]:
    return [value if math.isfinite(value) else str(value) for value in values.tolist()]


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def _encode(call: Call, order: list[int]) -> bytes:
    record: dict[str, Any] = {"ask" if call.y is None else "x": call.x[order].tolist()}
    if call.y is not None:
        record["y"] = _numbers(call.y)
    if call.gradient is not None:
        record["gradient"] = [_numbers(row[order]) for row in call.gradient]
    extras = {"id": call.ticket, "probe": call.probe or None, "error": call.error}
    extras |= {"verifies": call.verifies or None, "on_error": call.on_error}
    extras |= {"drawn": call.purpose == Purpose.DRAW or None, "seed": call.seed}
    extras["token"] = call.token if call.y is None and call.token else None
    return _line(record | {key: value for key, value in extras.items() if value is not None})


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
    return Contents(inputs, stored)


def _apply(contents: Contents, record: dict[str, Any], order: list[int]) -> None:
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
    call = Call(x[order], None, probe, ticket, record.get("error"), purpose, seed=seed)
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
    if any(_line(_header(names, outputs, seeded))[:-2].startswith(raw) for seeded in (False, True)):
        return Contents(list(names))
    lines = raw.splitlines(keepends=True)
    filled = [number for number, line in enumerate(lines) if line.strip()] or [0]
    contents = replace(_read_header(path, lines[filled[0]], names, outputs), size=len(raw))
    order = _places(names, contents.names)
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
    return replace(contents, calls=_reordered(contents.calls, contents.outputs, outputs))


_open: "weakref.WeakValueDictionary[str, Journal]" = weakref.WeakValueDictionary()


class Journal:
    """An open journal, locked against other processes.

    Within one process the newest opening takes over, as when a notebook cell is run again.
    """

    def __init__(
        self, path: PathLike, names: Sequence[str], outputs: Outputs = None, seeded: bool = False
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(
                f"journal must be the path of a file, such as 'run.jsonl', not {path!r}"
            )
        self.path = os.path.realpath(os.path.expanduser(path))
        if os.path.isdir(self.path) or not os.path.isdir(os.path.dirname(self.path)):
            raise JournalError(f"journal must be a file in a folder that exists, not {path}")
        with warnings.catch_warnings(action="ignore"):
            read(
                self.path, names, outputs
            )  # a refusal comes before anything is locked or taken over
        if (earlier := _open.get(self.path)) is not None:
            earlier.close()
        if (lock := try_lock(self.path + ".lock")) is None:
            raise JournalError(
                f"{path} is in use by another process: wait for it, or choose another path"
            )
        self._release = weakref.finalize(self, lock.close)
        _open[self.path] = self
        self._text, self._size = bytearray(), 0  # what the file should hold, and how much it does
        try:
            self.contents, self._outputs = read(self.path, names, outputs), outputs
            self._order = _places(self.contents.names, names)
            with open(self.path, "a+b") as file:
                if file.tell() > self.contents.size:  # a line that was cut short
                    file.truncate(self.contents.size)
                file.seek(0)
                self._text = bytearray(file.read())
            self._size = len(self._text)
            if not self._text.endswith(b"\n"):
                self._text += b"\n" if self._size else _line(_header(names, outputs, seeded))
            self._flush()
            self._sync_folder()
        except BaseException:
            self.close()
            raise

    def _sync_folder(self) -> None:
        with contextlib.suppress(OSError):  # not every system can open a folder
            folder = os.open(os.path.dirname(self.path), os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    @property
    def behind(self) -> bool:
        """Whether a write has failed. What it left out goes with the next one."""
        return self._size < len(self._text)

    def _reconcile(self, found: bytes) -> None:
        """Go on from what the file holds, after a failed write or a change from outside."""
        if not self._text.startswith(found):
            if not found.startswith(self._text[: self._size]):
                raise JournalError(f"{self.path} was overwritten while this run had it open")
            self._text[: self._size] = found if found.endswith(b"\n") else found + b"\n"
        lost, self._size = len(found) < self._size, len(found)
        if lost:
            warn(f"{self.path} was moved or cut while this run had it open, and is written again")

    def _flush(self) -> None:
        if not self._release.alive:
            raise JournalError(f"{self.path} was closed, or opened again by a newer run")
        with open(self.path, "ab") as file:
            if file.tell() != self._size:
                self._reconcile(Path(self.path).read_bytes())
            file.write(self._text[self._size :])
            file.flush()
            os.fsync(file.fileno())
        self._size = len(self._text)

    def write(self, calls: Sequence[Call], cancelled: Sequence[int] = ()) -> None:
        calls = _reordered(calls, self._outputs, self.contents.outputs)
        self._text += b"".join(_encode(call, self._order) for call in calls)
        self._text += b"".join(_line({"cancel": ticket}) for ticket in cancelled)
        self._flush()

    def close(self) -> None:
        """The error of a failed write has been raised already, so a last try raises none."""
        with contextlib.suppress(OSError, JournalError):
            if self.behind:
                self._flush()
        self._release()


def write_copy(
    path: PathLike, names: Sequence[str], outputs: Outputs, calls: Sequence[Call]
) -> None:
    order = list(range(len(names)))
    header = _header(names, outputs, any(call.seed is not None for call in calls))
    Path(path).write_bytes(_line(header) + b"".join(_encode(call, order) for call in calls))
