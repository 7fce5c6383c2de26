"""The total cost of `estimate` with a coarse simulator, over that without it on the same seeds."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

import torchbss as bss
from benchmarks import common
from benchmarks.real import soil
from benchmarks.real.problems import CASES, Case

COST, RTOL = 0.05, 0.1


def _two_modes(x: np.ndarray) -> np.ndarray:
    return np.maximum(x[:, :3].sum(1), x[:, 3:].sum(1)) / 3**0.5


_MESH = partial(soil.settlement, across=12)  # a quarter of the elements
_TWO = Case(_two_modes, [stats.norm()] * 6, 1 - special.ndtr(4) ** 2, 0.0, {"above": 4})
PAIRS = {
    "settlement50": (CASES["settlement50"], _MESH),
    "settlement250": (CASES["settlement250"], _MESH),
    "useless": (CASES["settlement50"], lambda x: 40 + 10 * np.sin(9 * x).sum(1)),
    "lacks_a_mode": (_TWO, lambda x: x[:, :3].sum(1) / 3**0.5),
}


def trial(name: str, seed: int, aided: bool, device: str) -> tuple[int, int, float, bool, bool]:
    case, coarse = PAIRS[name]
    case = replace(
        case, event=case.event | ({"coarse": coarse, "coarse_cost": COST} if aided else {})
    )
    result = bss.estimate(case.problem(), rtol=RTOL, seed=seed, device=device, progress=False)
    low, high = np.divide(result.interval, case.reference)
    held = bool(low <= 1 + 2 * case.error and 1 - 2 * case.error <= high)
    error = result.probability / case.reference - 1
    return result.n_evaluations, result.n_coarse, error, held, result.converged


def main() -> None:
    parser = common.parser(__doc__, seeds=10)
    parser.add_argument("names", nargs="*", default=list(PAIRS))
    options = parser.parse_args()
    runs = itertools.product(options.names, (False, True), common.seeds_of(options))
    tasks = [(name, seed, aided, options.device) for name, aided, seed in runs]
    results = common.in_parallel(trial, tasks, options.jobs)
    costs = "calls without", "fine calls", "coarse calls", "cost over that without"
    common.header("problem", *costs, "RMSE", "interval holds", "converged")
    for name in options.names:
        without = np.median([run[0] for run in itertools.islice(results, options.seeds)])
        fine, coarse, errors, *flags = np.array(list(itertools.islice(results, options.seeds))).T
        calls = (f"{count:g}" for count in (without, np.median(fine), np.median(coarse)))
        ratio = f"{np.median(fine + COST * coarse) / without:.2f}"
        common.row(
            name, *calls, ratio, f"{common.rms(errors):.1%}", *(f"{f.sum():g}" for f in flags)
        )


if __name__ == "__main__":
    main()
