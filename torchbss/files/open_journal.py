"""A journal that a run has open. It is appended to, and synced as each result arrives."""

import contextlib
import os
import re
import warnings
import weakref
from collections.abc import Sequence
from pathlib import Path

from torchbss.errors import JournalError, warn
from torchbss.files.journal import (
    Call,
    Outputs,
    PathLike,
    encoded,
    header_of,
    in_order,
    line_of,
    places_of,
    read,
)
from torchbss.files.locking import try_lock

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
            self._order = places_of(self.contents.names, names)
            with open(self.path, "a+b") as file:
                if file.tell() > self.contents.size:  # a line that was cut short
                    file.truncate(self.contents.size)
                file.seek(0)
                self._text = bytearray(file.read())
            self._size = len(self._text)
            if not self._text.endswith(b"\n"):
                self._text += b"\n" if self._size else line_of(header_of(names, outputs, seeded))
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

    def _raise_version(self) -> None:
        """A reader of version 1 would take a coarse call for a fine one. Only one byte changes."""
        found = re.search(rb'"version"\s*:\s*(\d+)', self._text)
        if found and found[1] == b"1":
            self._flush()
            with open(self.path, "r+b") as file:
                file.seek(found.start(1))
                file.write(b"2")
                file.flush()
                os.fsync(file.fileno())
            self._text[found.start(1)] = ord("2")

    def write(self, calls: Sequence[Call], cancelled: Sequence[int] = ()) -> None:
        if any(call.coarse for call in calls):
            self._raise_version()
        calls = in_order(calls, self._outputs, self.contents.outputs)
        self._text += b"".join(encoded(call, self._order) for call in calls)
        self._text += b"".join(line_of({"cancel": ticket}) for ticket in cancelled)
        self._flush()

    def close(self) -> None:
        """The error of a failed write has been raised already, so a last try raises none."""
        with contextlib.suppress(OSError, JournalError):
            if self.behind:
                self._flush()
        self._release()
