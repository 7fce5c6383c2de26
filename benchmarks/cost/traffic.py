"""Kernel launches and host synchronisations per simulator call, counted without a GPU."""

from dataclasses import dataclass

import numpy as np

import torchbss as bss
from benchmarks import common
from benchmarks.cost.second_device import SecondDevice


@dataclass
class Traffic:
    launches: float
    syncs: float
    longest_transfer: int  # rows of the longest tensor that went to the host


def measure_traffic(n_particles: int, seed: int = 0, calls: int = 24) -> Traffic:
    """Over the calls of `estimate` on four-branch that follow the first design."""
    problem = bss.problems.four_branch()
    with SecondDevice(counting=True) as gpu:
        study = bss.Study(problem, n_particles=n_particles, seed=seed, device="cuda")
        study.tell(x := study.ask(7), problem.function(x))
        gpu.launches = gpu.syncs = gpu.longest_transfer = 0
        for _ in range(calls):
            study.tell(x := study.ask(), problem.function(x))
    return Traffic(gpu.launches / calls, gpu.syncs / calls, gpu.longest_transfer)


def main() -> None:
    seeds = common.seeds_of(common.parser(__doc__, seeds=5).parse_args())
    common.header("n_particles", "launches a call", "synchronisations a call", "longest transfer")
    for m in (10**4, 10**5, 10**6):
        runs = [measure_traffic(m, seed) for seed in seeds]
        launches, syncs = np.mean([(run.launches, run.syncs) for run in runs], axis=0)
        longest = max(run.longest_transfer for run in runs)
        common.row(f"{m:,}", f"{launches:.0f}", f"{syncs:.1f}", longest)


if __name__ == "__main__":
    main()
