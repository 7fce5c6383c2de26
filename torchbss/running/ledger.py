"""Every call of a run, finished or still out. With the journal, it is a run's only state."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbss import arguments
from torchbss.errors import OutputShapeError, warn
from torchbss.files.journal import Call, PathLike
from torchbss.files.open_journal import Journal
from torchbss.methods.protocol import Observations
from torchbss.methods.queries import Purpose, Query
from torchbss.problem.chain_rule import to_normal
from torchbss.problem.marginals.tails import FARTHEST
from torchbss.problem.problem import Problem, Program, as_written
from torchbss.running import crashes, matching
from torchbss.running.simulator import call_seeds
from torchbss.solvers.request import new_token

_EXACT = 1e-9  # in spreads

# From the given and the stored calls to the crashes that are to be tried again.
Retry = Callable[[Sequence[Call], Sequence[Call]], set[Call]]


def stack(calls: Sequence[Call], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Points `(n, width)` and values `(n, k)`. A crash has one NaN, which fills its row."""
    values = [call.y for call in calls if call.y is not None]
    y = np.empty((len(values), max(map(len, values), default=1)))
    for row, value in zip(y, values, strict=True):
        row[:] = value if len(value) == len(row) else np.nan
    return np.array([call.x for call in calls]).reshape(-1, width), y


def stacked_gradients(calls: Sequence[Call], problem: Problem) -> np.ndarray | None:
    """As users get them: `(n, d)`, or `(n, k, d)` for a system. NaN stands for none."""
    if (some := next((c.gradient for c in calls if c.gradient is not None), None)) is None:
        return None
    own = np.array([np.nan * some if call.gradient is None else call.gradient for call in calls])
    return own[:, 0] if problem.event.shown(own[..., 0]).ndim == 1 else own


def under_limits(calls: Sequence[Call], problem: Problem) -> list[Call]:
    """Whether a NaN is a crash depends on the problem's limits."""
    free = problem.event.unlimited
    own = (call if call.unlimited == free else replace(call, unlimited=free) for call in calls)
    return [
        replace(call, on_error=None) if call.on_error and not call.crashed else call for call in own
    ]


class Ledger:
    """Results may be recorded from any thread."""

    def __init__(
        self,
        problem: Problem,
        given: Sequence[Call],
        path: PathLike | None,
        retry: Retry | None = None,
        seed: int = 0,
        fine: "Ledger | None" = None,
    ) -> None:
        """That of a coarse simulator shares the journal of the `fine` one."""
        self._seed, self._skipped_seeds = seed, arguments.MAX_EVALUATIONS * len(given)
        self.misfits: list[tuple[np.ndarray, Any]] = []  # points, and replies of the wrong shape
        self.retries: set[int] = set()  # pending calls that take the place of a crash
        self.problem, self.coarse = problem, fine is not None
        self.lock: threading.RLock = fine.lock if fine else threading.RLock()
        self.calls: list[Call] = []
        self.pending: dict[int, Call] = {}
        self.spent = self.journalled = self._tickets = 0  # calls of this run, and of earlier ones
        self._z = np.empty((0, problem.space.dimension))
        self._gradients: dict[Call, np.ndarray] = {}  # in standard normal space
        self._asked: dict[bytes, np.ndarray] = {}
        self._outputs: int | None = None
        self._rounds = False  # whether the points come back rounded
        about = problem.names, problem.outputs, problem.seeded
        self.journal: Journal | None = fine.journal if fine else None
        if path is not None and fine is None:
            self.journal = Journal(path, *about)
        try:
            self._load(given, retry)
        except BaseException:
            self.close()
            raise

    def _load(self, given: Sequence[Call], retry: Retry | None) -> None:
        stored: list[Call] = []
        if self.journal is not None:
            contents = self.journal.contents.coarse if self.coarse else self.journal.contents
            stored = under_limits(contents.calls, self.problem)
            self.pending, self._tickets = contents.pending, contents.tickets
            self.journalled = len(stored)
            if isinstance(program := self.problem.function, Program):
                program.tidy(contents.answered)

        known = set(map(matching.key, stored))
        given = [call for call in given if matching.key(call) not in known]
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
        event, single = self.problem.event, self.problem.system is None
        expected = event.count or self._outputs or max(len(call.y), event.fewest_outputs)
        if len(call.y) != expected:
            raise OutputShapeError(
                f"{source} has {len(call.y)} output(s) a point, where {expected} are expected"
                + (": for several outputs, set system=" if single else ""),
                call.x,
                call.y,
            )
        self._outputs = expected

    def _with_seed(self, call: Call) -> Call:
        """Given calls are counted too, so that going on from a result repeats none of its seeds."""
        if call.seed is not None or not self.problem.seeded:
            return call
        (seed,) = call_seeds(self._seed, self._skipped_seeds + (call.ticket or 0), 1)
        return replace(call, seed=seed)

    def seeds(self, calls: Sequence[Call]) -> list[int]:
        """Empty unless the simulator takes them."""
        return [call.seed for call in calls if call.seed is not None and self.problem.seeded]

    def _request(self, points: Sequence[Call]) -> list[Call]:
        with self.lock:
            calls = {
                ticket: Call(call.x, None, call.probe, ticket, None, call.purpose, new_token())
                for ticket, call in enumerate(points, self._tickets)
            }
            calls = {t: replace(self._with_seed(c), coarse=self.coarse) for t, c in calls.items()}
            self._tickets += len(calls)
            if self.journal is not None and calls:
                self.journal.write(list(calls.values()))
            self.pending.update(calls)
        return list(calls.values())

    def hand_out(self, queries: Sequence[Query]) -> list[Call]:
        if not queries:
            return []
        z = self.problem.space.snapped(torch.from_numpy(np.array([query.z for query in queries])))
        exact = self.problem.space.to_user(z)
        x, scores = as_written(self.problem, exact), z.cpu().numpy().copy()
        if (moved := (x != exact).any(1)).any():
            rounded = self.problem.space.to_normal(x[moved])
            scores[moved] = np.where(np.isnan(rounded), scores[moved], rounded)
        # Near a bound of the support, x no longer tells which z it came from.
        self._asked.update(zip((point.tobytes() for point in x), scores, strict=True))
        pairs = zip(x, queries, strict=True)
        return self._request(
            [Call(own.copy(), probe=q.probe, purpose=q.purpose) for own, q in pairs]
        )

    def hand_out_again(self, ticket: int) -> Call:
        """A request of an earlier release has no token or seed yet."""
        with self.lock:
            call = self._with_seed(old := self.pending[ticket])
            if not call.token or call is not old:
                call = self.pending[ticket] = replace(call, token=call.token or new_token())
                if self.journal is not None:
                    self.journal.write([call])
        return call

    def _answered(self, calls: Sequence[Call], rounded: bool = True) -> dict[Call, Call]:
        """For each of `calls` that answers a pending one, that one. It is pending no longer."""
        x, spreads = np.array([call.x for call in calls]), self.problem.space.spreads
        tickets = matching.tickets_of(x, self.pending, spreads, np.inf if rounded else _EXACT)
        return {calls[row]: self.pending.pop(ticket) for row, ticket in tickets.items()}

    def record(
        self,
        x: np.ndarray,
        y: np.ndarray,
        error: str | None = None,
        gradients: np.ndarray | None = None,
    ) -> list[Call]:
        """Returns the new calls. Memory first, then the journal, so a full disk loses nothing."""
        calls = [
            Call(p.copy(), v.copy(), error=error, coarse=self.coarse)
            for p, v in zip(x, y, strict=True)
        ]
        if gradients is not None:
            calls = [replace(c, gradient=g.copy()) for c, g in zip(calls, gradients, strict=True)]
        calls = under_limits(calls, self.problem)
        with self.lock:
            for call in calls:
                self._check_outputs(call, "the new result")
            # A result that is known already counts again only for a request that no other answers.
            repeats = set(matching.told_before(calls, self.calls))
            asked = self._answered([call for call in calls if call not in repeats])
            self._rounds |= any((call.x != own.x).any() for call, own in asked.items())
            asked |= self._answered([call for call in calls if call in repeats], self._rounds)
            calls = [
                replace(
                    asked.get(call, call), x=call.x, y=call.y, error=error, gradient=call.gradient
                )
                for call in calls
                if call in asked or call not in repeats
            ]
            meaning, calls = self.problem.on_error, under_limits(calls, self.problem)
            calls = [replace(call, on_error=meaning) if call.crashed else call for call in calls]
            self.calls += calls
            self.spent += len(calls)
            if self.journal is not None:
                self.journal.write(calls)
        return calls

    def cancel(self, x: np.ndarray) -> None:
        calls = [Call(point) for point in x]
        with self.lock:
            claimed = self._answered(calls)
            if self.journal is not None:
                self.journal.write([], [c.ticket for c in claimed.values() if c.ticket is not None])
        if others := [call.x for call in calls if call not in claimed]:
            point = self.problem.space.describe(others[0])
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

    def data(self) -> Observations:
        x, y = self.arrays()
        if len(x) > len(self._z):
            self._z = np.concatenate([self._z, self._normal(x[len(self._z) :])])
        calls, z = self.calls[: len(x)], self._z.copy()
        verifications = {row: self._z[row] for row, call in enumerate(calls) if call.verifies}
        z[list(verifications)] = np.nan
        probes = np.array([call.probe for call in calls], bool)
        purposes = np.array([call.purpose for call in calls], object)
        # A probe from a file counts as one of this run's, so that a resume does not make it again.
        purposes[probes & (purposes == Purpose.GIVEN)] = Purpose.EXPLORE
        y = self.problem.event.limited(y)
        return Observations(z, y, purposes, probes, self.given, self.earlier, verifications)

    def gradients(self, data: Observations) -> np.ndarray | None:
        """Of the calls in `data`, as that holds them."""
        gradients = np.full((*data.y.shape, data.z.shape[1]), np.nan)
        for call, z, row in zip(self.calls, data.z, gradients, strict=False):
            if call.gradient is not None and not (call.crashed or np.isnan(z).any()):
                if call not in self._gradients:
                    self._gradients[call] = to_normal(self.problem.space, z, call.gradient)
                row[:] = self._gradients[call]
        return gradients if self._gradients else None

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
        with self.lock:
            if self.journal is not None:
                self.journal.close()
