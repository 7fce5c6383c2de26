"""Auffray, Barbillon and Marin, Tables 1 and 2: 98% bounds on the sinc surface from 100 calls."""

import itertools

import numpy as np
from gpytorch.kernels import RBFKernel

import torchbss as bss
from benchmarks import common
from torchbss import bounds

# The paper's medians, times 10⁴: credible, then importance sampling.
PAPER = {"maximin LHS": (7.10, 16.4), "J4": (6.30, 6.28), "tIMSE": (6.45, 9.39)}


def designed(design: str, size: int, seed: int, device: str) -> bss.Result:
    """The sequential designs choose their last fifth. The kernel is the paper's."""
    whole = design == "maximin LHS"
    return bss.sequential_design(
        bss.problems.sinc(),
        criterion="J4" if whole else design,
        n_initial=size if whole else size * 4 // 5,
        max_evaluations=size,
        n_samples=100_000,
        kernel=RBFKernel(),
        seed=seed,
        device=device,
        progress=False,
    )


def run(design: str, seed: int, device: str) -> tuple[float, float]:
    credible = bounds.credible(
        designed(design, 100, seed, device), confidence=0.98, n_paths=1000, seed=seed
    )
    half = designed(design, 50, seed, device)
    sampled = bounds.importance_sampling(
        bss.problems.sinc(), half, n_evaluations=50, kappa=3, seed=seed, progress=False
    )
    return credible.value, sampled.value


def main() -> None:
    options = common.parser(__doc__, seeds=30).parse_args()
    seeds, truth = common.seeds_of(options), bss.problems.sinc().reference
    runs = common.in_parallel(run, itertools.product(PAPER, seeds, [options.device]), options.jobs)
    common.header("design", "credible", "paper", "holds", "importance sampling", "paper", "holds")
    for design, published in PAPER.items():
        cells = []
        for values, theirs in zip(
            np.array(list(itertools.islice(runs, len(seeds)))).T, published, strict=True
        ):
            cells += [
                f"{1e4 * np.median(values):.2f}",
                theirs,
                f"{(values >= truth).sum()}/{len(seeds)}",
            ]
        common.row(design, *cells)


if __name__ == "__main__":
    main()
