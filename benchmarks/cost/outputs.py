"""What further outputs cost: the time of whole runs, as ratios to the same run without them."""

import time
from collections.abc import Callable

import numpy as np
from scipy import stats

import torchbss as bss
from benchmarks import common

_INPUTS, _MATTER, _STEPS = 10, 5, 500


def members(count: int, seed: int) -> bss.Problem:
    """Curved outputs in units of their own. The first five have limits near 4 standard deviations,
    and the others from 7 to 30.
    """
    draws = np.random.default_rng(seed).normal(size=(count, 2, _INPUTS))
    slopes, bends = (draws / np.linalg.norm(draws, axis=2, keepdims=True)).transpose(1, 2, 0)
    spread = np.random.default_rng(seed).random((count, 2))
    limits = np.where(np.arange(count) < _MATTER, 4 + 0.4 * spread[:, 0], 7 + 23 * spread[:, 0])
    units = 10 ** (6 * spread[:, 1] - 3)

    def function(x: np.ndarray) -> np.ndarray:
        return units * (x @ slopes + 0.5 * np.sin(0.5 * x @ bends) + 0.02 * (x @ bends) ** 2)

    return bss.Problem(function, [stats.norm()] * _INPUTS, above=units * limits)


def history(times: np.ndarray) -> bss.Problem:
    """A pulse of load on a damped mass. The time of the peak depends on the inputs."""

    def function(x: np.ndarray) -> np.ndarray:
        load, mass, stiffness, damping = x.T[..., None]
        rate = np.sqrt(stiffness / mass)
        return load / (mass * rate) * np.exp(-damping * rate * times) * np.sin(rate * times)

    laws = [bss.lognormal(mean, 0.12 * mean) for mean in (1.0, 1.0, 1.0, 0.3)]
    return bss.Problem(function, laws, above=1.25, times=times)


def copies(count: int) -> bss.Problem:
    """One margin that fails 2.3% of the time."""

    def function(x: np.ndarray) -> np.ndarray:
        return np.tile(x[:, :1] + 0.2 * np.sin(x[:, 1:2] * x[:, 2:3]), count)

    return bss.Problem(function, [stats.norm()] * 3, above=2, system="series")


PAIRS: dict[str, Callable[[int], tuple[bss.Problem, bss.Problem]]] = {
    "100 copies": lambda seed: (copies(1), copies(100)),
    "500 steps": lambda seed: (history(np.array([1.3])), history(np.linspace(0.01, 3, _STEPS))),
    "1000 outputs": lambda seed: (members(_MATTER, seed), members(1000, seed)),
    "10,000 outputs": lambda seed: (members(_MATTER, seed), members(10_000, seed)),
}


def main() -> None:
    parser = common.parser(__doc__, seeds=3)
    parser.add_argument("names", nargs="*", default=list(PAIRS))
    options = parser.parse_args()
    bss.estimate(members(50, 0), seed=0, progress=False, device=options.device, max_evaluations=25)
    common.header("outputs", "calls without", "with", "time", "probability", "converged", "GB")
    for name in options.names:
        rows = []
        for seed in common.seeds_of(options):
            for problem in PAIRS[name](seed):
                start = time.perf_counter()
                result = bss.estimate(problem, seed=seed, progress=False, device=options.device)
                seconds = time.perf_counter() - start
                rows.append([result.n_evaluations, seconds, result.probability, result.converged])
        few, many = np.array(rows[::2]), np.array(rows[1::2])
        common.row(
            name,
            *(f"{np.median(own[:, 0]):g}" for own in (few, many)),
            f"{many[:, 1].sum() / few[:, 1].sum():.1f}×",
            f"{np.median(many[:, 2] / few[:, 2]):.2f}×",
            f"{many[:, 3].sum():g}/{len(many)}",
            f"{common.peak_memory():.1f}",
        )


if __name__ == "__main__":
    main()
