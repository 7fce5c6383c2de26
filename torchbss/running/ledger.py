"""Every call of a run, finished or still out. With the journal, it is a run's only state."""

import os
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchbss.errors import OutputShapeError, warn
from torchbss.files import journal as journals
from torchbss.files.journal import Call, Journal, PathLike
from torchbss.methods.protocol import Data
from torchbss.problem.problem import Problem, as_written
from torchbss.problem.tails import FARTHEST

# A told point answers an asked one if each input agrees to three digits, or to this share of
# the input's spread.
_ROUNDING = 6e-3


def stack(calls: Sequence[Call], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Points `(n, width)` and values `(n, k)`. A crash has one NaN, which fills its row."""
    values = [call.y for call in calls if call.y is not None]
    y = np.empty((len(values), max(map(len, values), default=1)))
    for row, value in zip(y, values, strict=True):
        row[:] = value if len(value) == len(row) else np.nan
    return np.array([call.x for call in calls]).reshape(-1, width), y


def user_values(y: np.ndarray, problem: Problem) -> np.ndarray:
    return y[:, 0] if problem.system is None else y


class Ledger:
    """Results may be recorded from any thread."""

    def __init__(self, problem: Problem, given: Sequence[Call], path: PathLike | None) -> None:
        self.problem, self.lock = problem, threading.RLock()
        self.calls: list[Call] = []
        self.pending: dict[int, Call] = {}
        self.spent = self.journalled = self._tickets = 0  # calls of this run, and of earlier ones
        self._z = np.empty((0, problem.space.dimension))
        self._asked: dict[bytes, np.ndarray] = {}
        self._outputs: int | None = None
        self.journal = None if path is None else Journal(path, problem.names)
        try:
            self._load(given)
        except BaseException:
            self.close()
            raise

    def _load(self, given: Sequence[Call]) -> None:
        stored: list[Call] = []
        if self.journal is not None:
            contents = self.journal.contents
            stored, self.pending, self._tickets = contents.calls, contents.pending, contents.tickets
            self.journalled = len(stored)

        def key(call: Call) -> bytes:
            return call.x.tobytes() + (b"" if call.y is None else call.y.tobytes())

        known = set(map(key, stored))
        self.calls = [*(call for call in given if key(call) not in known), *stored]
        self.given, self.earlier = len(self.calls) - len(stored), len(self.calls)
        for call in self.calls:
            self._check_outputs(call, "the journal or data")
        self.data()
        if outside := np.isnan(self._z).any(1).sum():
            warn(
                f"{outside} of {len(self.calls)} earlier calls lie outside the support of the "
                "inputs, or differ in a constant; the surrogate does not use them"
            )

    def _check_outputs(self, call: Call, source: str) -> None:
        if call.y is None or np.isnan(call.y).all():
            return
        single = self.problem.system is None
        expected = (
            1 if single else self._outputs or max(len(call.y), self.problem.event.fewest_outputs)
        )
        if len(call.y) != expected:
            raise OutputShapeError(
                f"{source} has {len(call.y)} output(s) a point, where {expected} are expected"
                + (": for several outputs, set system=" if single else ""),
                call.x,
                call.y,
            )
        self._outputs = expected

    def hand_out(self, z: torch.Tensor, probe: bool, verifies: bool = False) -> np.ndarray:
        exact = self.problem.space.to_user(z)
        if not len(exact):
            return exact
        x, scores = as_written(self.problem, exact), z.cpu().numpy().copy()
        if (moved := (x != exact).any(1)).any():
            rounded = self.problem.space.to_normal(x[moved])
            scores[moved] = np.where(np.isnan(rounded), scores[moved], rounded)
        with self.lock:
            calls = [
                Call(point.copy(), None, probe, self._tickets + i, verifies=verifies)
                for i, point in enumerate(x)
            ]
            self._tickets += len(calls)
            if self.journal is not None:
                self.journal.write(calls)
            self.pending.update({call.ticket: call for call in calls if call.ticket is not None})
        # Near a bound of the support, x no longer tells which z it came from.
        self._asked.update(zip((point.tobytes() for point in x), scores, strict=True))
        return x

    def _claim(self, point: np.ndarray) -> Call | None:
        """Remove and return the pending call that `point` is a rounded copy of."""
        if not self.pending:
            return None
        asked = np.array([call.x for call in self.pending.values()])
        gaps = np.abs(asked - point)
        spreads = self.problem.space.spreads
        close = (gaps <= _ROUNDING * np.maximum(np.abs(asked), spreads)).all(1)
        distances = np.where(close, (gaps / np.where(spreads > 0, spreads, np.inf)).max(1), np.inf)
        return self.pending.pop(list(self.pending)[distances.argmin()]) if close.any() else None

    def record(self, x: np.ndarray, y: np.ndarray, error: str | None = None) -> list[Call]:
        """Memory first, then the journal, so that a full disk loses nothing."""
        calls = [Call(p.copy(), v.copy(), error=error) for p, v in zip(x, y, strict=True)]
        with self.lock:
            for call in calls:
                self._check_outputs(call, "the new result")
            for index, call in enumerate(calls):
                if (asked := self._claim(call.x)) is not None:
                    calls[index] = replace(asked, x=call.x, y=call.y, error=error)
            self.calls += calls
            self.spent += len(calls)
            if self.journal is not None:
                self.journal.write(calls)
        return calls

    def cancel(self, x: np.ndarray) -> None:
        with self.lock:
            claimed = [self._claim(point) for point in x]
            tickets = [call.ticket for call in claimed if call and call.ticket is not None]
            if self.journal is not None:
                self.journal.write([], tickets)
        if len(tickets) < len(x):
            point = self.problem.space.describe(x[claimed.index(None)])
            raise ValueError(f"x holds a point that is not pending: {point}")

    def _normal(self, x: np.ndarray) -> np.ndarray:
        z = self.problem.space.to_normal(x)
        z[(np.abs(z) > 2 * FARTHEST).any(1)] = np.nan  # as in other units
        for row, point in zip(z, x, strict=True):
            row[:] = self._asked.get(point.tobytes(), row)
        return z

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        with self.lock:
            return stack(self.calls, len(self.problem.names))

    def pending_points(self) -> np.ndarray:
        with self.lock:
            return stack(list(self.pending.values()), len(self.problem.names))[0]

    def data(self) -> Data:
        x, y = self.arrays()
        if len(x) > len(self._z):
            self._z = np.concatenate([self._z, self._normal(x[len(self._z) :])])
        calls, z = self.calls[: len(x)], self._z.copy()
        verifications = {row: self._z[row] for row, call in enumerate(calls) if call.verifies}
        z[list(verifications)] = np.nan
        probes = np.array([call.probe for call in calls], bool)
        return Data(z, y, probes, self.given, self.earlier, verifications)

    def out(self, seen: int) -> list[Call]:
        """The calls still out, and those after the first `seen`."""
        with self.lock:
            return [*self.calls[seen:], *self.pending.values()]

    def unseen(self, seen: int) -> np.ndarray:
        """The points of `out` that will teach something, in standard normal space."""
        calls = [call for call in self.out(seen) if not call.verifies]
        z = self._normal(stack(calls, len(self.problem.names))[0]) if calls else self._z[:0]
        return z[~np.isnan(z).any(1)]

    def attach(self, error: BaseException) -> None:
        """Make the finished calls reachable from an exception that ends the run."""
        x, y = self.arrays()
        vars(error).update(x=x, y=user_values(y, self.problem))
        if not self.spent:
            return
        note = f"torchbss: the {len(x)} calls so far are on this exception, as .x and .y"
        if self.journal is not None and not isinstance(error, OSError):
            note += f", and those of this run are in {self.journal.path}"
        else:
            try:  # an exception that nobody catches takes its attributes with it
                handle, path = tempfile.mkstemp(prefix="torchbss-rescue-", suffix=".jsonl")
                os.close(handle)
                journals.write_copy(path, self.problem.names, self.calls)
                note += f". To go on, pass data={path!r}"
            except OSError:
                note += (
                    f". No copy could be saved, so here they are:\nx={x.tolist()}\ny={y.tolist()}"
                )
        error.add_note(note)

    def close(self) -> None:
        if self.journal is not None:
            self.journal.close()
