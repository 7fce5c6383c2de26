"""Earlier calls may come from another simulator, or be in other units. This puts them to the test.

A model's surprise proves nothing, since a rough output surprises it too. So a suspect row is tested
by a call right beside it and, only if that differs, by one at the very same point.
"""

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from torchbss.methods.first_design import lean_size
from torchbss.methods.protocol import Outcome, Request, Run, Steps, finished
from torchbss.problem.resolution import printed_steps
from torchbss.running.checks.skipping import skipping
from torchbss.surrogate.tuning import SURPRISE

_BESIDE = 1e-3  # in standard deviations
_LEEWAY = 1e-2  # values may differ as over this distance, which moves a rare probability by 5%
_PATIENCE = 10  # calls after which untested rows are tested, though the run is not done
_MOST_MODES = 4  # of the earlier failures, each of which gets a test
_RARER = 9.0  # in the squared distance: a failure this much farther out is 100 times less likely
_MOST_SKIPPED = 4  # crashes beside one row that may be chance, with on_error="skip"
_SHOWN = 8  # outputs in a message
_MOST_SUSPECTS = 3  # among given rows, which may come from several sources


def _side_by_side(*pair: np.ndarray) -> list[str]:
    """Of many outputs, those that differ most."""
    gaps = np.abs(pair[0] - pair[1]) / (np.abs(pair).sum(0) + 1e-300)
    shown = np.sort(np.argsort(-gaps)[:_SHOWN])
    more = ", ..." * (len(gaps) > _SHOWN)
    return [", ".join(f"{value:.6g}" for value in own[shown]) + more for own in pair]


class _Verifier:
    def __init__(self, run: Run) -> None:
        self.run, self.seen = run, run.data.earlier
        self.suspects: list[int] = []
        noise = "estimate" if run.problem.stochastic else run.problem.noise
        self.noise = math.inf if noise == "estimate" else float(noise or 0)

    def _finite(self, end: int) -> np.ndarray:
        run = self.run
        return np.flatnonzero((run.usable() & np.isfinite(run.data.y).all(1))[:end])

    def _nearest(self, point: np.ndarray, end: int) -> tuple[int, float]:
        rows = self._finite(end)
        distances = np.linalg.norm(self.run.data.z[rows] - point, axis=1)
        return (
            (int(rows[distances.argmin()]), float(distances.min())) if len(rows) else (-1, math.inf)
        )

    def _agrees(self, row: int, later: int, distance: float) -> bool:
        """Whether the `later` values differ no more than they may, this far from `row`."""
        run, rows = self.run, self._finite(later)
        z, y = run.data.z[rows], run.data.y[rows]
        own, gaps = int(np.searchsorted(rows, row)), np.linalg.norm(z - run.data.z[row], axis=1)
        others = np.argsort(gaps)[np.sort(gaps) > 2 * _LEEWAY]
        slopes = np.abs(y[others] - y[own]) / gaps[others, None] if len(others) else np.abs(y)
        slope = np.maximum(
            slopes[: 2 * run.dimension + 2].max(0), np.quantile(slopes, 0.75, axis=0)
        )
        space, old = run.problem.space, rows <= max(run.data.earlier - 1, row)
        columns = list(dict.fromkeys(space.columns))  # one value stands for a field's
        x = space.to_user(run.tensor(z))[:, columns]
        rounding = np.array([printed_steps(c[old].astype(np.float32), 4)[own] for c in x.T])
        blur = np.linalg.norm(rounding / space.spreads[columns])
        tolerance = slope * (max(_LEEWAY, 10 * distance) + blur) + 7 * self.noise
        excess = np.abs(run.data.y[later] - y[own]) - tolerance
        doubted = np.flatnonzero(~(excess <= 0))
        return all(excess[j] <= printed_steps(y[old, j], 3)[own] for j in doubted)

    def _findings(self) -> dict[int, tuple[int, float, bool]]:
        """For each tested row: its latest verification, their distance, and whether they agree."""
        data, found, skipped = self.run.data, {}, Counter[int]()
        for later, point in data.verifications.items():
            row, distance = self._nearest(point, later)
            if self.run.event.on_error == "skip" and np.isnan(data.y[later]).any():
                skipped[row] += 1
                if skipped[row] <= _MOST_SKIPPED:
                    continue
            if distance < 1:
                found[row] = later, distance, self._agrees(row, later, distance)
        return found

    def watch(self) -> None:
        """Compare the new calls with what the standing belief predicted."""
        run, data, belief = self.run, self.run.data, self.run.fitter.belief
        new, self.seen = [row for row in self._finite(len(data.z)) if row >= self.seen], len(data.z)
        if belief is None or not data.earlier:
            return
        if math.isinf(self.noise):  # from the first belief, before it takes a conflict for noise
            parts = [
                ((c.posterior.noise + c.scatter) ** 0.5, c.warp)
                for c in belief.components
                if c.warp
            ]
            self.noise = max(
                (sd * warp.scale * warp.spread for sd, warp in parts), default=math.inf
            )
        for row in new:
            errors, sds = belief.errors(run.tensor(data.z[row]), run.limits.read(data.y[row]))
            surprised = not (np.abs(errors) < SURPRISE * sds).all() and not data.exploratory[row]
            if surprised and len(self.suspects) < (_MOST_SUSPECTS if data.given else 1):
                nearest = self._nearest(data.z[row], row)[0]
                if 0 <= nearest < data.earlier and nearest not in self.suspects:
                    self.suspects.append(nearest)

    def _apart(self) -> list[int]:
        """A row from each piece that only given rows show: it may be another simulator's."""
        data, belief = self.run.data, self.run.fitter.belief
        outputs = belief.outputs if belief and data.given else ()
        pieces = [own for output in outputs for own in (*output.members, *output.unexplained)]
        groups = [[self._nearest(point, len(data.z))[0] for point in own] for own in pieces]
        return [rows[0] for rows in groups if max(rows) < data.given]

    def _decisive(self, rows: np.ndarray, tested: list[int]) -> list[int]:
        """Those of `rows` that stand for a mode in which this run has tested no failure yet.

        A changed simulator may agree with the old one anywhere else. Without a failure, the row
        nearest to failing stands for all.
        """
        z, margins = self.run.data.z, self.run.margins()
        if not len(failed := rows[margins[rows] > 0]):
            untested = len(rows) and not set(tested) & set(rows[margins[rows].argsort()[-2:]])
            return [int(rows[margins[rows].argmax()])] if untested else []
        squares = (z[failed] ** 2).sum(1)
        likely = failed[squares.argsort()][np.sort(squares) < squares.min() + _RARER].tolist()
        # Two points of one mode lie about √(2 (d - 1)) apart.
        reach, done = 2 * math.sqrt(2 * self.run.dimension - 1), [r for r in tested if r in likely]
        far = [row for row in likely if (np.linalg.norm(z[done] - z[row], axis=1) > reach).all()]
        return far if len(done) < _MOST_MODES else []

    def _only_crashes(self) -> bool:
        """Whether so many calls in a row have crashed that the simulator itself may be broken."""
        data, count = self.run.data, lean_size(self.run.dimension)
        enough = len(data.y) - data.earlier >= count and self.run.problem.on_error != "raise"
        return enough and bool(np.isnan(data.y[-count:]).any(1).all())

    def contradiction(self) -> Outcome | None:
        run = self.run
        if self._only_crashes() and np.isnan(run.data.y).any(1).all():
            message = "Every call crashed, which points to the set-up. A resume tries them again."
            return Outcome(math.nan, (0.0, 1.0), False, message)
        for row, (later, distance, agrees) in self._findings().items():
            if not agrees and distance < _BESIDE / 10:
                where = run.problem.space.to_user(run.tensor(run.data.z[row][None]))[0]
                then, now = _side_by_side(run.data.y[row], run.data.y[later])
                if np.isnan(run.data.y[later]).any():
                    message = (
                        f"New calls contradict earlier ones: {run.problem.space.describe(where)} "
                        "worked, and now crashes. Mend the simulator, and resume with "
                        "retry_crashes=True."
                    )
                    return Outcome(math.nan, (0.0, 1.0), False, message)
                source = "data" if row < run.data.given else "journal's earlier calls"
                message = (
                    f"New calls contradict the {source}: at {run.problem.space.describe(where)} "
                    f"the output was {then}, and is now {now}. Check the units. If the simulator "
                    "has changed, leave out the old calls, and start a new journal; if it "
                    "draws random numbers, set stochastic=True or noise=."
                )
                return Outcome(math.nan, (0.0, 1.0), False, message)
        return None

    def next_point(self, done: bool) -> np.ndarray | None:
        data, found = self.run.data, self._findings()
        if doubted := [row for row, (_, _, agrees) in found.items() if not agrees]:
            return data.z[doubted[0]]
        suspects = [row for row in self.suspects + self._apart() if row not in found]
        own = len(data.z) - data.earlier
        # A journal that needs no new call is taken at its word. Given rows alone never are.
        due = own >= _PATIENCE or (done and (own > 0 or data.given == data.earlier))
        if not suspects and due:
            old = self._finite(data.earlier)
            tested = [row for row, (later, _, _) in found.items() if later >= data.earlier]
            for source in (old[old < data.given], old[old >= data.given]):
                suspects += self._decisive(source, tested)
        if not suspects and self._only_crashes():
            rows = [row for row in self._finite(len(data.z)) if row not in found]
            crashed = data.z[self.run.usable() & np.isnan(data.y).any(1)]
            suspects = (
                [rows[cdist(data.z[rows], crashed).min(1).argmax()]]
                if rows and len(crashed)
                else []
            )
        if not suspects:
            return None
        direction = np.sin(np.arange(1.0, self.run.dimension + 1) ** 2 + len(data.verifications))
        return data.z[suspects[0]] + _BESIDE * direction / np.linalg.norm(direction)


def _held_back(request: Request, point: np.ndarray) -> Request:
    def conclude() -> Outcome:
        outcome = request.conclude()
        if not outcome.converged:
            return outcome
        message = "The estimate rests on earlier calls that no new call has confirmed."
        return replace(outcome, converged=False, message=message)

    propose = request.propose or (lambda count, pending: [])
    phase = request.phase if request.propose else "confirming the earlier calls"
    return replace(request, phase=phase, propose=propose, conclude=conclude, verification=point)


def _confined(run: Run, point: np.ndarray) -> np.ndarray:
    """A family's constants stay at a member's values, unless the row is no member's."""
    moved = point if run.inside is None else run.inside(run.tensor(point[None]))[0].cpu().numpy()
    return moved if np.linalg.norm(moved - point) < _LEEWAY else point


def verified(run: Run, steps: Steps) -> Steps:
    """A method's requests, with the calls that test the earlier ones and the crashes."""
    verifier = _Verifier(run)
    while True:
        if (outcome := verifier.contradiction()) is not None:
            yield finished(partial(replace, outcome))
            continue
        verifier.watch()
        request = skipping(run, next(steps))
        point = verifier.next_point(done=request.propose is None)
        yield request if point is None else _held_back(request, _confined(run, point))
