"""Vazquez and Bect (2009), section 4.2: the controller, with up to 40 calls chosen by J1."""

import numpy as np

import torchbss as bss
from benchmarks import common

FIRST_DESIGN, CALLS = 10, (0, 10, 20, 40)


def run(seed: int, device: str) -> list[float]:
    """The errors against the sample's own share of failures, then whether the interval holds."""
    problem, rng = bss.problems.controller(), np.random.default_rng([seed, 1])
    sample = np.column_stack([law.rvs(3000, random_state=rng) for law in problem.inputs])
    budget = FIRST_DESIGN + CALLS[-1]
    result = bss.sequential_design(
        problem, sample=sample, max_evaluations=budget, seed=seed, device=device, progress=False
    )
    share = (problem.function(sample) > problem.above).mean()
    steps = (result.history[: FIRST_DESIGN + calls][-1] for calls in CALLS)
    held = result.interval[0] <= problem.reference <= result.interval[1]
    return [*(step.probability / share - 1 for step in steps), held]


def main() -> None:
    options = common.parser(__doc__, seeds=20).parse_args()
    tasks = [(seed, options.device) for seed in common.seeds_of(options)]
    *errors, held = np.array(list(common.in_parallel(run, tasks, options.jobs))).T
    common.header("calls", "median error", "within 5%", "worst")
    for calls, sizes in zip(CALLS, np.abs(errors), strict=True):
        within = f"{(sizes < 0.05).sum()}/{len(sizes)}"
        common.row(calls, f"{np.median(sizes):.1%}", within, f"{sizes.max():.0%}")
    print(f"\nThe last interval holds the true probability in {held.sum():.0f} runs.")


if __name__ == "__main__":
    main()
