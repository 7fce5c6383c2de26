"""Calls, error, coverage and overhead of `estimate` on real models, and on many inputs.

It needs ngspice, and the `solvers` extra. An interval holds if it comes within two standard errors
of the reference.
"""

import itertools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import torchbss as bss
from benchmarks import common
from benchmarks.many_inputs import many_inputs
from benchmarks.real.problems import CASES, Case

COLUMNS = "rtol", "calls", "mean error", "RMSE", "interval holds", "converged", "silently wrong"
WARNED = "may lack a failure mode"
COSTS = "live interval holds", "s a call", "GB"
SYSTEMS = "largest error of a share", "earlier times hold"


@dataclass(frozen=True)
class Trial:
    calls: int
    error: float
    held: bool
    live: tuple[int, int]  # the steps whose interval held, of those that had one
    converged: bool
    warned: bool
    overhead: float  # seconds for each call, outside the simulator
    memory: float  # the peak so far of the process that made it, in GB
    share: float  # the largest error of an output's share
    earlier: list[bool]  # whether the intervals of `over_time` hold


def case_named(name: str, seed: int) -> Case:
    """A real model; or a kind of `many_inputs`, perhaps with their number: `bowl:1000`."""
    if name in CASES:
        return CASES[name]
    kind, _, inputs = name.partition(":")
    own = many_inputs(kind, seed, int(inputs) if inputs else None)
    return Case(own.function, own.inputs, own.reference, 0.0, {"above": 0}, 0.1)


def trial(name: str, seed: int, options: dict) -> Trial:
    case, sizes, inside = case_named(name, seed), [], []
    problem, function = case.problem(), case.function

    def timed(x: Any, seed: Any = None) -> Any:
        start = time.perf_counter()
        values = function(x) if seed is None else function(x, seed)
        inside.append(time.perf_counter() - start)
        sizes.append(len(x))
        return values

    problem.function, start = timed, time.perf_counter()
    result = bss.estimate(problem, rtol=case.rtol, seed=seed, progress=False, **options)
    overhead = (time.perf_counter() - start - sum(inside)) / sum(sizes)
    low, high = np.array([step.interval for step in result.history]).T / case.reference
    held, said = (low <= 1 + 2 * case.error) & (1 - 2 * case.error <= high), low > 0
    error, live = result.probability / case.reference - 1, (held[said].sum(), said.sum())
    shares = [abs(result.components.get(key, 0) - share) for key, share in case.shares.items()]
    curve, earlier = result.over_time() if case.earlier else None, []
    for when, reference in case.earlier.items():
        assert curve is not None
        (row,) = np.flatnonzero(curve.values == when)
        earlier.append(bool(curve.low[row] <= reference <= curve.high[row]))
    costs = overhead, common.peak_memory()
    outcome = sum(sizes), error, held[-1], live, result.converged, WARNED in result.message
    return Trial(*outcome, *costs, max(shares, default=np.nan), earlier)


def main() -> None:
    parser = common.parser(__doc__, seeds=10)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--max-evaluations", type=int)
    options = parser.parse_args()
    settings = {name: getattr(options, name) for name in ("max_evaluations", "device")}
    tasks = [(name, seed, settings) for name in options.names for seed in common.seeds_of(options)]
    results = common.in_parallel(trial, tasks, options.jobs)
    common.header("problem", *COLUMNS, WARNED, *COSTS, *SYSTEMS)
    for name in options.names:
        trials, rtol = list(itertools.islice(results, options.seeds)), case_named(name, 0).rtol
        calls, n = [t.calls for t in trials], len(trials)
        earlier = [held for t in trials for held in t.earlier]
        common.row(
            name,
            rtol,
            f"{np.median(calls):g} ({min(calls)} to {max(calls)})",
            f"{np.mean([t.error for t in trials]):+.1%}",
            f"{common.rms([t.error for t in trials]):.1%}",
            f"{sum(t.held for t in trials)}/{n}",
            f"{sum(t.converged for t in trials)}/{n}",
            sum(t.converged and abs(t.error) > 2 * rtol for t in trials),
            sum(t.warned for t in trials),
            f"{sum(t.live[0] for t in trials) / max(1, sum(t.live[1] for t in trials)):.0%}",
            f"{np.median([t.overhead for t in trials]):.2f}",
            f"{max(t.memory for t in trials):.1f}",
            f"{max(t.share for t in trials):.3f}".replace("nan", ""),
            f"{sum(earlier)}/{len(earlier)}" * bool(earlier),
        )


if __name__ == "__main__":
    main()
