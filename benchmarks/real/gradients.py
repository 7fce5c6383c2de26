"""Calls, error and coverage of `estimate` and `form`, when the simulator gives its gradients.

A value with its gradient is one call. A model without an adjoint gets its gradients by central
differences here, which stand in for one.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import torchbss as bss
from benchmarks import common
from benchmarks.real import soil
from benchmarks.real.accuracy import case_named
from benchmarks.real.problems import Case

NAMES = "frame", "steel_column", "braking", "settlement250", "quadratic"


def _quadratic(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of Uribe, Papaioannou, Marzouk and Straub (2021)."""
    gap, slopes = x[:, 0] - x[:, 1], np.full(x.shape, -(x.shape[1] ** -0.5))
    values = 4 + 1.25 * gap**2 + (slopes * x).sum(1)
    slopes[:, :2] += 2.5 * np.outer(gap, [1, -1])
    return values, slopes


def _with_differences(function: Callable[..., Any], spreads: np.ndarray, x: np.ndarray) -> Any:
    steps = 1e-5 * np.diag(spreads)
    gaps = np.array([function(row + steps) - function(row - steps) for row in x])
    return function(x), np.moveaxis(gaps, 1, -1) / (2e-5 * spreads)


def case_with_gradients(name: str, seed: int) -> Case:
    if name == "quadratic":
        event = {"below": 0, "gradient": True}
        return Case(_quadratic, [stats.norm()] * 500, 6.6206e-6, 0.0, event)
    if own := getattr(bss.problems, name, lambda: None)():
        event = {"above": own.above, "below": own.below, "correlation": own.correlation}
        case = Case(own.function, own.inputs, own.reference, 0.0, event)
    else:
        case = case_named(name, seed)
    if case.event.get("tensors"):
        return replace(case, event=case.event | {"gradient": "autograd"})
    function = partial(_with_differences, case.function, case.problem().space.spreads)
    if case.function is soil.settlement:
        function = partial(soil.settlement, gradient=True)
    return replace(case, function=function, event=case.event | {"gradient": True})


def trial(name: str, seed: int, options: dict) -> tuple[int, float, bool, bool, bool, float]:
    case, start = case_with_gradients(name, seed), time.perf_counter()
    result = bss.estimate(case.problem(), rtol=case.rtol, seed=seed, progress=False, **options)
    (low, high), calls = np.divide(result.interval, case.reference), result.n_evaluations
    held = bool(low <= 1 + 2 * case.error and 1 - 2 * case.error <= high)
    error, used = result.probability / case.reference - 1, "disagree" not in result.message
    return calls, error, held, result.converged, used, (time.perf_counter() - start) / calls


def main() -> None:
    parser = common.parser(__doc__, seeds=10)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--max-time", type=float)
    options = parser.parse_args()
    settings = {"device": options.device, "max_time": options.max_time}
    tasks = [(name, seed, settings) for name in options.names for seed in common.seeds_of(options)]
    results = common.in_parallel(trial, tasks, options.jobs)
    counts = "interval holds", "converged", "gradients kept"
    common.header("problem", "median calls", "RMSE", *counts, "s a call")
    for name in options.names:
        calls, errors, *flags, seconds = zip(*itertools.islice(results, options.seeds), strict=True)
        spread = f"{np.median(calls):g} ({min(calls)} to {max(calls)})"
        cost = f"{np.median(seconds):.2f}"
        common.row(name, spread, f"{common.rms(errors):.1%}", *map(sum, flags), cost)
    found = bss.form(case_with_gradients("settlement250", 0).problem(), progress=False)
    print(
        f"\nform on settlement250: {found.n_evaluations} calls, index {found.reliability_index:.4f}"
    )


if __name__ == "__main__":
    main()
