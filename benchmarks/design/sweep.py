"""A sweep of 20 sizes of the column, from a probability of 0.5 to 1e-9, beside single estimates."""

import time

import numpy as np

import torchbss as bss
from benchmarks import common
from benchmarks.design.problems import column, column_family, column_probability

SIZES = np.linspace(*(column(p).optimum ** 0.5 for p in (0.5, 1e-9)), 20)


def trial(seed: int, device: str) -> tuple[float, ...]:
    options, start = {"seed": seed, "device": device, "progress": False}, time.perf_counter()
    curve = bss.sweep(lambda size: column_family(size, size), SIZES, **options)
    seconds, truth = time.perf_counter() - start, column_probability(SIZES, SIZES)
    size = SIZES[seed % len(SIZES)]
    single = bss.estimate(column_family(size, size), **options).n_evaluations
    held = np.mean((curve.low <= truth) & (truth <= curve.high))
    error = common.rms(curve.probability / truth - 1)
    return curve.n_evaluations, single, curve.converged, held, error, seconds


def main() -> None:
    options = common.parser(__doc__, seeds=20).parse_args()
    tasks = [(seed, options.device) for seed in common.seeds_of(options)]
    runs = np.array(list(common.in_parallel(trial, tasks, options.jobs)))
    calls, single, converged, held, error, seconds = runs.T
    common.header("median calls", "of one estimate", "converged", "intervals hold", "RMSE", "s")
    common.row(
        f"{np.median(calls):g}",
        f"{np.median(single):g}",
        f"{converged.sum():g}/{len(runs)}",
        f"{held.mean():.1%}",
        f"{common.rms(error):.2%}",
        f"{np.median(seconds):.0f}",
    )


if __name__ == "__main__":
    main()
