"""How often `estimate` converges on a wrong value, over every kind of random problem.

With every fifth seed, a kind has up to 20 continuous inputs instead of its usual number.
"""

from scipy import stats

from benchmarks import common
from benchmarks.accuracy import WRONG, Trial, problem_named, trial
from benchmarks.random_problems import KINDS

INPUTS = (2, 5), (6, 10), (11, 22)


def names(seed: int) -> list[str]:
    return [kind + ":20" * (seed % 5 == 0) for kind in KINDS]


def wrong(run: Trial) -> bool:
    return run.converged and abs(run.error) > WRONG


def report(label: str, trials: list[Trial]) -> None:
    n, count = len(trials), sum(map(wrong, trials))
    low, high = stats.binomtest(count, n).proportion_ci()
    converged, held = sum(t.converged for t in trials), sum(t.held for t in trials)
    rate = f"{count} ({low:.2%} to {high:.2%})"
    common.row(label, n, f"{converged / n:.1%}", f"{held / n:.1%}", rate)


def main() -> None:
    parser = common.parser(__doc__, seeds=50)
    parser.add_argument("--max-time", type=float, default=60, help="then a run has not converged")
    options = parser.parse_args()
    settings = {"max_time": options.max_time, "device": options.device}
    tasks = [(name, seed, settings) for seed in common.seeds_of(options) for name in names(seed)]
    runs = []
    for (name, seed, _), run in zip(
        tasks, common.in_parallel(trial, tasks, options.jobs), strict=True
    ):
        runs.append((len(problem_named(name, seed).names), run))
        if wrong(run):
            print(f"{name} {seed}: {run.error:+.0%} after {run.calls} calls, {run.detail}")
    common.header("inputs", "runs", "converged", "interval holds", "converged over 10% off")
    for fewest, most in INPUTS:
        if own := [run for inputs, run in runs if fewest <= inputs <= most]:
            report(f"{fewest} to {most}", own)
    report("all", [run for _, run in runs])


if __name__ == "__main__":
    main()
