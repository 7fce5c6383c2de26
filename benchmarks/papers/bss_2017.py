"""Bect, Li and Vazquez (2017): error against calls, for BSS and for subset simulation."""

import argparse
import itertools

import numpy as np

import torchbss as bss
from benchmarks import common

Row = tuple[str, str, int, dict]  # problem, method, particles, further settings


def run(row: Row, seed: int, device: str) -> tuple[int, float, bool]:
    name, method, m, settings = row
    problem = getattr(bss.problems, name)()
    result = getattr(bss, method)(
        problem, n_particles=m, seed=seed, device=device, progress=False, **settings
    )
    held = result.interval[0] <= problem.reference <= result.interval[1]
    return result.n_evaluations, result.probability / problem.reference - 1, held


def table(rows: list[Row], options: argparse.Namespace) -> None:
    seeds = common.seeds_of(options)
    runs = common.in_parallel(run, itertools.product(rows, seeds, [options.device]), options.jobs)
    common.header(
        "problem", "method", "m", "mean calls (range)", "bias ± its error", "RMSE", "interval holds"
    )
    for name, method, m, settings in rows:
        calls, errors, held = np.array(list(itertools.islice(runs, len(seeds)))).T
        common.row(
            name,
            ("subset" if method == "subset_simulation" else "BSS")
            + ", fixed calls" * bool(settings),
            m,
            f"{calls.mean():,.0f} ({calls.min():,.0f} to {calls.max():,.0f})",
            f"{errors.mean():+.1%} ± {errors.std(ddof=1) / len(seeds) ** 0.5:.1%}",
            f"{common.rms(errors):.1%}",
            f"{held.sum():.0f}/{len(seeds)}",
        )


def main() -> None:
    names, methods = (
        ("cantilever", "four_branch", "oscillator"),
        ("bayesian_subset_simulation", "subset_simulation"),
    )
    rows = list(itertools.product(names, methods, (1000, 8000), [{}]))
    table(rows, common.parser(__doc__, seeds=50).parse_args())


if __name__ == "__main__":
    main()
