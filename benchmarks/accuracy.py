"""Calls, error and coverage of `estimate` with its defaults."""

import itertools
import time
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import stats

import torchbss as bss
from benchmarks import common, input_laws
from benchmarks.random_problems import IN_PIECES, KINDS, random_problem
from benchmarks.random_states import WITH_STATES
from torchbss.problems import ReferenceProblem
from torchbss.result import findings_of

PAPERS = ["cantilever", "four_branch", "oscillator"]
FIELD = "rp8 rp14 rp25 rp28 rp31 rp53 rp54 rp107 rp110 rp111 truss sum40 sum100"
ROUGH = "roof black_swan if_else buckling worst_of_six hidden suspension three_digits"
LITERATURE = "flood steel_column damped15 damped27 frame tower rastrigin rp63"
GROUPS = {
    "papers": PAPERS,
    "named": PAPERS + FIELD.split(),
    "literature": LITERATURE.split(),
    "rough": ROUGH.split(),
    "laws": list(input_laws.PROBLEMS),
    "systems": ["rp25:system", "four_branch:system"],
    "random": [kind for kind in KINDS if kind not in IN_PIECES | WITH_STATES],
    "pieces": list(IN_PIECES),
    "states": list(WITH_STATES),
}
QUICK = ["named", "rough", "laws", "systems", "random", "pieces"]
COLUMNS = "median calls", "RMSE", "interval holds", "converged", "silently wrong", "median s"
WRONG = 0.1  # a converged run this far off is wrong in silence


@dataclass(frozen=True)
class Trial:
    calls: int
    rounds: int  # after the first design
    error: float
    held: bool
    span: float  # the interval's upper end over its lower one
    converged: bool
    seconds: float
    detail: str
    purposes: Counter[str]


def problem_named(name: str, seed: int) -> ReferenceProblem:
    """A random kind may come with the most inputs that it has: `curved:20`."""
    name, _, variant = name.partition(":")
    if name in KINDS:
        return random_problem(name, seed, int(variant) if variant else None)
    if name in input_laws.PROBLEMS:
        return input_laws.PROBLEMS[name]()
    return getattr(bss.problems, name)(**({"system": True} if variant else {}))


def trial(name: str, seed: int, options: dict) -> Trial:
    problem, sizes = problem_named(name, seed), []
    function = problem.function

    def counted(*x: np.ndarray, **columns: np.ndarray) -> np.ndarray:
        sizes.append(len([*x, *columns.values()][0]))
        return function(*x, **columns)

    problem.function = counted
    start = time.perf_counter()
    result = bss.estimate(problem, seed=seed, progress=False, **options)
    seconds = time.perf_counter() - start
    assert result.n_evaluations == sum(sizes)
    phases = [step.phase.split()[0] for step in result.history]
    # A step holds the phase that follows its call, so the first round has none before it.
    rounds = sum(phases[end - 1] != "first" for end in np.cumsum(sizes)[:-1])
    path = " ".join(f"{phase}:{count}" for phase, count in Counter(phases).items())
    models = [f"{d.model[:90]} x{d.inflation:.1f}" for d in result.diagnostics[:1]]
    low, high = result.interval
    return Trial(
        sum(sizes),
        rounds,
        result.probability / problem.reference - 1,
        low <= problem.reference <= high,
        high / low if low else np.inf,
        result.converged,
        seconds,
        f"d={len(problem.names)} p={problem.reference:.1e} {low:.3g} to {high:.3g} {models} {path}",
        Counter(findings_of(result).purposes),
    )


def report(name: str, trials: list[Trial]) -> None:
    n = len(trials)
    common.row(
        name,
        f"{np.median([t.calls for t in trials]):g}",
        f"{common.rms([t.error for t in trials]):.2%}",
        f"{sum(t.held for t in trials)}/{n}",
        f"{sum(t.converged for t in trials)}/{n}",
        sum(t.converged and abs(t.error) > WRONG for t in trials),
        f"{np.median([t.seconds for t in trials]):.1f}",
    )


def early_stops(usual: dict[str, float], seeds: range, settings: dict, jobs: int) -> None:
    """The same runs, stopped at half of each problem's usual calls."""
    tasks = [
        (name, seed, settings | {"max_evaluations": int(calls // 2)})
        for name, calls in usual.items()
        for seed in seeds
    ]
    trials = common.in_parallel(trial, tasks, jobs)
    common.header("stopped at half", "interval holds", "has a lower end", "median high / low")
    for name in usual:
        own = list(itertools.islice(trials, len(seeds)))
        spans = np.array([t.span for t in own])
        held = f"{sum(t.held for t in own)}/{len(own)}"
        common.row(name, held, np.isfinite(spans).sum(), f"{np.median(spans):.3g}")


def main() -> None:
    parser = common.parser(__doc__, seeds=20)
    parser.add_argument("names", nargs="*", default=list(GROUPS)[1:], help="groups or problems")
    parser.add_argument("--quick", action="store_true", help="3 seeds on which tuning is allowed")
    parser.add_argument("--rtol", type=float, default=0.05)
    parser.add_argument("--max-evaluations", type=int)
    parser.add_argument("--verbose", action="store_true", help="also print each run")
    parser.add_argument("--early", type=int, default=0, help="seeds to stop at half their calls")
    if (options := parser.parse_args()).quick:
        parser.set_defaults(names=QUICK, seeds=3, first_seed=100, max_evaluations=200)
        options = parser.parse_args()
    settings = {name: getattr(options, name) for name in ("rtol", "max_evaluations", "device")}
    groups = {name: GROUPS.get(name, [name]) for name in options.names}
    seeds = common.seeds_of(options)
    tasks = [
        (name, seed, settings) for names in groups.values() for name in names for seed in seeds
    ]
    results = common.in_parallel(trial, tasks, options.jobs)
    common.header("problem", *COLUMNS)
    usual, purposes = {}, Counter[str]()
    for group, names in groups.items():
        everything = []
        for name in names:
            trials = list(itertools.islice(results, len(seeds)))
            for seed, t in zip(seeds, trials, strict=True) if options.verbose else ():
                missed = "" if t.held else "MISSED "
                print(f"  {seed}: {t.calls} calls {t.error:+.1%} {missed}{t.detail}")
            report(name, trials)
            everything += trials
            purposes += sum((t.purposes for t in trials), Counter())
            usual[name] = float(np.median([t.calls for t in trials]))
        if len(names) > 1:
            report(f"**all {group}**", everything)
    print(f"\ngeometric mean of the median calls: {stats.gmean(list(usual.values())):.1f}")
    shares = (f"{name} {count / purposes.total():.0%}" for name, count in purposes.most_common())
    print("the calls, by what chose them:", ", ".join(shares))
    if options.early:
        early_stops(usual, seeds[: options.early], settings, options.jobs)


if __name__ == "__main__":
    main()
