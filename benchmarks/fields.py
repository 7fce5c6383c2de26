"""Random fields: the calls on a coarse and on a fine mesh, and the cost of setting one up."""

import itertools
import time

import numpy as np
from scipy import special, stats

import torchbss as bss
from benchmarks import common

LENGTH, SPREAD, LIMIT = 0.2, 0.385, 2.6  # the limit is passed with a probability near 2e-5
SETUPS = (5000, None), (20_000, 200)  # points, and terms


def bar(count: int) -> bss.Problem:
    """The extension of a bar whose modulus is a rough log-normal field."""
    modulus = bss.field((np.arange(count) + 0.5) / count, stats.lognorm(SPREAD), length=LENGTH)
    return bss.Problem(lambda x: (1 / x).mean(1), modulus, above=LIMIT)


def reference(count: int, size: int = 1_000_000) -> float:
    """By sampling the field as a Markov chain, with the exact tail of a shift of the whole bar."""
    rng, step = np.random.default_rng(0), np.exp(-1 / (count * LENGTH))
    # The scores are a constant of this precision, plus a part that is independent of it.
    weights = np.r_[1, np.full(count - 2, 1 - step), 1] / (1 + step)
    precision, scores = weights.sum(), rng.normal(size=size)
    constant, compliance = np.zeros(size), np.zeros(size)
    for weight in weights:
        constant += weight * scores / precision
        compliance += np.exp(-SPREAD * scores) / count
        scores = step * scores + (1 - step**2) ** 0.5 * rng.normal(size=size)
    needed = constant - np.log(LIMIT / compliance) / SPREAD
    return float(special.ndtr(needed * precision**0.5).mean())


def trial(count: int, seed: int, device: str) -> tuple[int, float, tuple[float, float], bool]:
    result = bss.estimate(bar(count), rtol=0.1, seed=seed, device=device, progress=False)
    return result.n_evaluations, result.probability, result.interval, result.converged


def set_up(count: int, terms: int | None) -> tuple[float, float, float]:
    points, start = np.random.default_rng(0).uniform(0, [12, 6], (count, 2)), time.perf_counter()
    field = bss.field(points, bss.lognormal(20e3, 8e3), length=[6, 1.5], terms=terms)
    problem = bss.Problem(None, field, above=0)
    seconds = time.perf_counter() - start
    return seconds, common.peak_memory(), problem.space.fields["x1"].expansion.dropped


def main() -> None:
    parser = common.parser(__doc__, seeds=5)
    parser.add_argument("--points", type=int, nargs="*", default=[200, 5000])
    parser.add_argument("--setup", action="store_true", help="time the set-up instead")
    options = parser.parse_args()
    if options.setup:
        common.header("points", "terms", "seconds", "peak GB so far", "variance dropped")
        for count, terms in SETUPS:
            seconds, memory, dropped = set_up(count, terms)
            common.row(count, terms or "all", f"{seconds:.0f}", f"{memory:.1f}", f"{dropped:.0%}")
        return
    seeds = common.seeds_of(options)
    tasks = [(count, seed, options.device) for count in options.points for seed in seeds]
    results = common.in_parallel(trial, tasks, options.jobs)
    common.header("points", "probability", "median calls", "RMSE", "interval holds", "converged")
    for count in options.points:
        calls, estimates, intervals, converged = zip(
            *itertools.islice(results, len(seeds)), strict=True
        )
        truth = reference(count)
        common.row(
            count,
            f"{truth:.3g}",
            f"{np.median(calls):g} ({min(calls)} to {max(calls)})",
            f"{common.rms(np.divide(estimates, truth) - 1):.1%}",
            sum(low <= truth <= high for low, high in intervals),
            sum(converged),
        )


if __name__ == "__main__":
    main()
