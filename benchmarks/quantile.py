"""`quantile` on the three problems of the 2017 paper, beside `estimate`."""

import itertools

import numpy as np

import torchbss as bss
from benchmarks import common
from benchmarks.accuracy import GROUPS


def run(name: str, seed: int, device: str) -> tuple[float, bool, int, int]:
    problem, options = (
        getattr(bss.problems, name)(),
        {"seed": seed, "device": device, "progress": False},
    )
    result = bss.quantile(problem, problem.reference, **options)
    held = result.converged and result.interval[0] <= problem.event.threshold <= result.interval[1]
    return (
        result.threshold,
        held,
        result.n_evaluations,
        bss.estimate(problem, **options).n_evaluations,
    )


def main() -> None:
    options = common.parser(__doc__, seeds=20).parse_args()
    seeds, names = common.seeds_of(options), GROUPS["papers"]
    runs = common.in_parallel(run, itertools.product(names, seeds, [options.device]), options.jobs)
    common.header(
        "problem", "threshold", "RMS error", "interval holds", "median calls", "over `estimate`"
    )
    for name in names:
        found, held, calls, others = np.array(list(itertools.islice(runs, len(seeds)))).T
        truth, ratio = (
            getattr(bss.problems, name)().event.threshold,
            np.median(calls) / np.median(others),
        )
        error = common.rms(found - truth)
        common.row(
            name,
            f"{truth:.5g}",
            f"{error:.1e}",
            f"{held.sum():.0f}/{len(seeds)}",
            f"{np.median(calls):g}",
            f"{ratio:.2f}×",
        )


if __name__ == "__main__":
    main()
