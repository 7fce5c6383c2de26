"""Every call of a run, finished or still out. With the journal, it is a run's only state."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbss.errors import OutputShapeError, warn
from torchbss.files.journal import Call, Journal, PathLike
from torchbss.methods.protocol import Data
from torchbss.problem.marginals.tails import FARTHEST
from torchbss.problem.problem import Problem, as_written
from torchbss.problem.resolution import printed_steps
from torchbss.running import crashes
from torchbss.solvers.request import new_token

# A told point answers an asked one if each input agrees to three digits,
_ROUNDING = 6e-3
_PLAINLY = 0.1  # or lies within this many spreads, or is the same up to its own last digit

# From the given and the stored calls to the crashes that are to be tried again.
Retry = Callable[[Sequence[Call], Sequence[Call]], set[Call]]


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

    def __init__(
        self,
        problem: Problem,
        given: Sequence[Call],
        path: PathLike | None,
        retry: Retry | None = None,
    ) -> None:
        self.misfits: list[tuple[np.ndarray, Any]] = []  # points, and replies of the wrong shape
        self.retries: set[int] = set()  # pending calls that take the place of a crash
        self.problem, self.lock = problem, threading.RLock()
        self.calls: list[Call] = []
        self.pending: dict[int, Call] = {}
        self.spent = self.journalled = self._tickets = 0  # calls of this run, and of earlier ones
        self._z = np.empty((0, problem.space.dimension))
        self._asked: dict[bytes, np.ndarray] = {}
        self._outputs: int | None = None
        self.journal = None if path is None else Journal(path, problem.names, problem.outputs)
        try:
            self._load(given, retry)
        except BaseException:
            self.close()
            raise

    def _load(self, given: Sequence[Call], retry: Retry | None) -> None:
        stored: list[Call] = []
        if self.journal is not None:
            contents = self.journal.contents
            stored, self.pending, self._tickets = contents.calls, contents.pending, contents.tickets
            self.journalled = len(stored)

        def key(call: Call) -> bytes:
            return call.x.tobytes() + (b"" if call.y is None else call.y.tobytes())

        known = set(map(key, stored))
        given = [call for call in given if key(call) not in known]
        for call in (*given, *stored):
            self._check_outputs(call, "the journal or data")
        stale = crashes.superseded([*given, *stored], list(self.pending.values()))
        if retry is not None:
            doubted = retry(given, stored) - stale
            self._request([call for call in (*given, *stored) if call in doubted])
            stale |= doubted
        points = {call.x.tobytes() for call in stale}
        self.retries = {
            ticket for ticket, call in self.pending.items() if call.x.tobytes() in points
        }
        self.calls = [call for call in (*given, *stored) if call not in stale]
        self.given, self.earlier = sum(call not in stale for call in given), len(self.calls)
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
            1
            if single
            else len(self.problem.outputs or ())
            or self._outputs
            or max(len(call.y), self.problem.event.fewest_outputs)
        )
        if len(call.y) != expected:
            raise OutputShapeError(
                f"{source} has {len(call.y)} output(s) a point, where {expected} are expected"
                + (": for several outputs, set system=" if single else ""),
                call.x,
                call.y,
            )
        self._outputs = expected

    def _request(self, points: Sequence[Call]) -> list[Call]:
        with self.lock:
            calls = {
                ticket: Call(call.x, None, call.probe, ticket, None, call.verifies, new_token())
                for ticket, call in enumerate(points, self._tickets)
            }
            self._tickets += len(calls)
            if self.journal is not None and calls:
                self.journal.write(list(calls.values()))
            self.pending.update(calls)
        return list(calls.values())

    def hand_out(self, z: torch.Tensor, probe: bool, verifies: bool = False) -> list[Call]:
        if not len(z):
            return []
        z = self.problem.space.snapped(z)
        exact = self.problem.space.to_user(z)
        x, scores = as_written(self.problem, exact), z.cpu().numpy().copy()
        if (moved := (x != exact).any(1)).any():
            rounded = self.problem.space.to_normal(x[moved])
            scores[moved] = np.where(np.isnan(rounded), scores[moved], rounded)
        # Near a bound of the support, x no longer tells which z it came from.
        self._asked.update(zip((point.tobytes() for point in x), scores, strict=True))
        return self._request([Call(point.copy(), probe=probe, verifies=verifies) for point in x])

    def hand_out_again(self, ticket: int) -> Call:
        """A request of an earlier release has no token yet."""
        with self.lock:
            if not (call := self.pending[ticket]).token:
                call = self.pending[ticket] = replace(call, token=new_token())
                if self.journal is not None:
                    self.journal.write([call])
        return call

    def _claim(self, point: np.ndarray) -> Call | None:
        """Remove and return the pending call that `point` is a rounded copy of."""
        if not self.pending:
            return None
        asked = np.array([call.x for call in self.pending.values()])
        gaps, spreads = np.abs(asked - point), self.problem.space.spreads
        digits = np.array([printed_steps(value[None])[0] or np.inf for value in point])
        rounding = np.minimum(0.501 * digits, np.where(spreads > 0, spreads, np.abs(asked) / 10))
        slack = np.maximum(_ROUNDING * np.abs(asked), np.maximum(_PLAINLY * spreads, rounding))
        close = (gaps <= slack).all(1)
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
            meaning = self.problem.on_error
            calls = [replace(call, on_error=meaning) if call.crashed else call for call in calls]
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

    def close(self) -> None:
        if self.journal is not None:
            self.journal.close()
