"""Calls, cost and true probability of the designs that `optimize` finds with its defaults."""

import itertools
import time
from collections import Counter

import numpy as np

from benchmarks import common
from benchmarks.design.problems import CASES


def trial(name: str, seed: int, device: str) -> tuple[int, bool, float, float, float, str]:
    case, phases, start = CASES[name](), Counter(), time.perf_counter()
    best = case.optimize(
        seed=seed,
        device=device,
        progress=False,
        callback=lambda step: phases.update([step.phase.split()[0].strip(",")]),
    )
    seconds, extra = time.perf_counter() - start, best.cost / case.optimum - 1
    assert best.n_evaluations == len(best.x)
    detail = f"{dict(phases)} {best.message * (not best.converged)}"
    return best.n_evaluations, best.converged, extra, case.ratio(best.parameters), seconds, detail


def main() -> None:
    parser = common.parser(__doc__, seeds=20)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--verbose", action="store_true", help="also print each run")
    options = parser.parse_args()
    seeds = common.seeds_of(options)
    tasks = [(name, seed, options.device) for name in options.names for seed in seeds]
    trials = common.in_parallel(trial, tasks, options.jobs)
    columns = "median calls", "right", "median extra cost", "largest P / target", "median s"
    common.header("problem", *columns)
    for name in options.names:
        own = list(itertools.islice(trials, len(seeds)))
        for seed, run in zip(seeds, own, strict=True) if options.verbose else ():
            print("  {}: {} calls {} {:+.2%} {:.3f} {:.0f} s {}".format(seed, *run))
        calls, converged, extra, ratio, seconds = np.array([run[:5] for run in own]).T
        right = (converged > 0) & (ratio <= 1.1) & (np.abs(extra) <= CASES[name]().tolerance)
        common.row(
            name,
            f"{np.median(calls):g}",
            f"{right.sum()}/{len(own)}",
            f"{np.median(extra):.2%}",
            f"{ratio[converged > 0].max(initial=0):.3f}",
            f"{np.median(seconds):.0f}",
        )


if __name__ == "__main__":
    main()
