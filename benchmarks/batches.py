"""Rounds of calls after the first design, for batches of 1, 4 and 8."""

import itertools

import numpy as np

from benchmarks import common
from benchmarks.accuracy import trial

SIZES = 1, 4, 8


def main() -> None:
    options = common.parser(__doc__, seeds=20).parse_args()
    seeds, rows = (
        common.seeds_of(options),
        list(itertools.product(("four_branch", "oscillator"), SIZES)),
    )
    tasks = [
        (name, s, {"batch_size": q, "device": options.device}) for name, q in rows for s in seeds
    ]
    runs, single = common.in_parallel(trial, tasks, options.jobs), 0.0
    common.header(
        "problem",
        "q",
        "median rounds",
        "of q = 1",
        "median calls",
        "RMSE",
        "interval holds",
    )
    for name, q in rows:
        trials = list(itertools.islice(runs, len(seeds)))
        rounds, calls = np.median([(t.rounds, t.calls) for t in trials], axis=0)
        single = rounds if q == 1 else single
        error, held = common.rms([t.error for t in trials]), sum(t.held for t in trials)
        common.row(
            name,
            q,
            f"{rounds:g}",
            f"{rounds / single:.0%}",
            f"{calls:g}",
            f"{error:.2%}",
            f"{held}/{len(seeds)}",
        )


if __name__ == "__main__":
    main()
