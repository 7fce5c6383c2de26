"""Each stated reference, against a method that uses no surrogate."""

import numpy as np
import pytest
from scipy import stats

import torchbss as bss
from benchmarks.random_problems import KINDS, random_problem
from tests.helpers import close

UNSUITED = "rp110", "controller", "suspension"
NAMES = [name for name in bss.problems.__all__ if name.islower() and name not in UNSUITED]


def assert_agrees(problem, result):
    low, high = result.interval
    # Twice the 95% half-width is four standard errors.
    assert result.probability == close(problem.reference, (high - low) / result.probability)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_named_problems(name):
    problem = getattr(bss.problems, name)()
    assert_agrees(problem, bss.subset_simulation(problem, n_particles=30_000, seed=0))


def test_the_truss_to_a_tenth_of_a_per_cent():
    # The stiffness of the horizontal bars is log-normal, and is integrated in closed form.
    uniform, variance = stats.qmc.Sobol(7, seed=0).random(2**18).clip(1e-12), np.log(1.01)
    first, second = (stats.lognorm((2 * variance) ** 0.5, scale=k / 1.01) for k in (4.2e8, 2.1e8))
    loads = bss.gumbel(5e4, 7.5e3).ppf(uniform[:, :6])
    room = 0.12 - 2**0.5 * loads @ [2, 6, 10, 10, 6, 2] / second.ppf(uniform[:, 6])
    truth = first.cdf(loads @ [36, 100, 140, 140, 100, 36] / room).mean()
    assert bss.problems.truss().reference == close(truth, 1e-3)


@pytest.mark.slow
def test_problems_that_levels_do_not_suit():
    for problem, n in [(bss.problems.rp110(), 10**7), (bss.problems.controller(), 3000)]:
        assert_agrees(problem, bss.monte_carlo(problem, n_samples=n, seed=0))
    problem = bss.problems.suspension()
    assert_agrees(problem, bss.importance_sampling(problem, centers=[[424, 1480, -1]], seed=0))


@pytest.mark.parametrize("kind", KINDS)
def test_generated_problems(kind):
    problems = (random_problem(kind, seed) for seed in range(50))
    problem = next(p for p in problems if p.reference > 5e-4)
    assert_agrees(problem, bss.monte_carlo(problem, n_samples=500_000, seed=0))
