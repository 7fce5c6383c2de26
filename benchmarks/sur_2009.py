"""Vazquez and Bect (2009), section 4.2: the controller, after 40 calls chosen by J1."""

import numpy as np
import torch

import torchbss as bss
from benchmarks import common


def run(seed: int, device: str) -> tuple[float, float, bool]:
    problem = bss.problems.controller()
    sample = problem.space.to_user(
        torch.from_numpy(np.random.default_rng([seed, 1]).normal(size=(3000, 2)))
    )
    result = bss.sequential_design(
        problem, sample=sample, max_evaluations=50, seed=seed, device=device, progress=False
    )
    posterior = result.model.posterior(torch.from_numpy(sample).unsqueeze(1))
    doubt = (
        ((posterior.mean - 12.5).abs() < 1.96 * posterior.variance.sqrt()).double().mean().item()
    )
    held = result.interval[0] <= problem.reference <= result.interval[1]
    return result.probability / (problem.function(sample) > 12.5).mean() - 1, doubt, held


def main() -> None:
    options = common.parser(__doc__, seeds=10).parse_args()
    tasks = [(seed, options.device) for seed in common.seeds_of(options)]
    errors, doubts, held = np.array(list(common.in_parallel(run, tasks, options.jobs))).T
    common.header("RMSE against the sample", "sample in doubt (median)", "interval holds")
    common.row(
        f"{common.rms(errors):.1%}", f"{np.median(doubts):.1%}", f"{held.sum():.0f}/{len(held)}"
    )


if __name__ == "__main__":
    main()
