"""Li (2012), chapter 3: Table 3.4, and the comparison on paths of a Gaussian process (3.5.3)."""

import itertools

import numpy as np
import torch
from scipy import stats
from scipy.spatial import KDTree

import torchbss as bss
from benchmarks import common
from torchbss.methods.first_design import maximin_hypercube

# The mean calls after the first design to stay within 10%, 3% and 1%.
TABLE = {
    "J1": (16.1, 25.7, 36.0),
    "J2": (16.4, 25.7, 35.5),
    "J3": (18.2, 26.9, 35.9),
    "J4": (17.2, 26.5, 35.2),
    "tIMSE": (16.6, 26.5, 37.3),
    "U": (21.0, 29.2, 36.4),
    "EFF": (18.9, 28.3, 37.7),
    "Ranjan": (17.0, 27.1, 36.8),
}
CALLS = 60
PATHS = {1: (3, 0.100, 20), 2: (10, 0.252, 35), 3: (15, 0.363, 50)}  # d: design, ρ, last n
PATH_CRITERIA = ("J1", "J4", "tIMSE", "U", "EFF", "maximin")


def settling(criterion: str, seed: int, device: str) -> list[int]:
    problem = bss.problems.four_branch(0)
    sample = np.random.default_rng([seed, 1]).normal(size=(30_000, 2))
    options = {
        "design_reach": 6,
        "max_evaluations": 10 + CALLS,
        "device": device,
        "progress": False,
    }
    result = bss.sequential_design(
        problem, criterion=criterion, sample=sample, seed=seed, **options
    )
    estimates = np.array([step.probability for step in result.history[9:]])
    errors = np.abs(estimates / (problem.function(sample) < 0).mean() - 1)
    return [1 + max(np.flatnonzero(errors >= limit), default=-1) for limit in (0.1, 0.03, 0.01)]


def on_a_path(d: int, criterion: str, seed: int, device: str) -> float:
    """The relative error at the last call, with the true kernel and 10 failures in 500 points."""
    rng, (size, rho, last) = np.random.default_rng([seed, d]), PATHS[d]
    points = np.concatenate([maximin_hypercube(size, d, rng), rng.random((500, d))])
    # The thesis scales distances by 2√ν / ρ, and our kernel sees U(0, 1) in units of Φ(1) - 1/2.
    unit, kernel = stats.norm.cdf(1) - 0.5, bss.Matern(2.0).double()
    kernel.lengthscale = rho / 2**0.5 / unit
    kernel.requires_grad_(False)
    values, vectors = np.linalg.eigh(kernel(torch.from_numpy(points / unit)).to_dense().numpy())
    path, tree = vectors @ (values.clip(0) ** 0.5 * rng.normal(size=len(points))), KDTree(points)
    threshold = np.sort(path[size:])[-11:-9].mean()
    problem = bss.Problem(lambda x: path[tree.query(x)[1]], [stats.uniform()] * d, above=threshold)
    result = bss.sequential_design(
        problem,
        criterion=criterion,
        sample=points[size:],
        data=(points[:size], path[:size]),
        n_initial=size,
        max_evaluations=last - size,
        kernel=kernel,
        kappa=0.5,
        pruning=60,
        seed=seed,
        device=device,
        progress=False,
    )
    return result.probability / 0.02 - 1


def main() -> None:
    parser = common.parser(__doc__, seeds=30)
    parser.add_argument("--paths", type=int, default=20, help="sample paths per dimension")
    options = parser.parse_args()
    seeds = common.seeds_of(options)
    runs = common.in_parallel(
        settling, itertools.product(TABLE, seeds, [options.device]), options.jobs
    )
    common.header("criterion", "10%", "3%", "1%", "thesis", f"not within 1% after {CALLS}")
    for criterion, published in TABLE.items():
        counts = np.array(list(itertools.islice(runs, len(seeds))))
        means = (f"{mean:.1f}" for mean in counts.mean(0))
        common.row(criterion, *means, ", ".join(map(str, published)), (counts[:, 2] > CALLS).sum())
    seeds = range(options.first_seed, options.first_seed + options.paths)
    tasks = itertools.product(PATHS, PATH_CRITERIA, seeds, [options.device])
    runs = common.in_parallel(on_a_path, tasks, options.jobs)
    common.header("d, calls", *PATH_CRITERIA)
    for d, (_, _, last) in PATHS.items():
        errors = (common.rms(list(itertools.islice(runs, len(seeds)))) for _ in PATH_CRITERIA)
        common.row(f"{d}, {last}", *(f"{20 * np.log10(max(e, 1e-5)):.0f} dB" for e in errors))


if __name__ == "__main__":
    main()
