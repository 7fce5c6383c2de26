"""`on_error="skip"`: chance crashes cost only calls, and any others stop a run from converging."""

import zlib
from functools import partial

import numpy as np
import pytest

import torchbss as bss
from tests.helpers import Z, assert_right, close


def chance(x):
    """A uniform number for each point, unrelated to those of its neighbours."""
    return np.array([zlib.crc32(row.tobytes()) / 2**32 for row in np.ascontiguousarray(x)])


def crashing(where, above=3.0):
    def function(x):
        return np.where(where(x), np.nan, x[:, 0])

    return bss.Problem(function, [Z, Z], above=above, on_error="skip")


def scattered(x):
    return chance(x) < 0.25


@pytest.mark.slow
def test_scattered_crashes_are_kept_and_passed_over():
    result = bss.estimate(crashing(scattered), batch_size=2, seed=0)
    assert_right(result, Z.sf(3))
    assert f"{np.isnan(result.y).sum()} call(s) crashed, and were left out" in result.message
    assert len(np.unique(result.x, axis=0)) == len(result.x)


@pytest.mark.parametrize(
    "method",
    [
        bss.form,
        partial(bss.monte_carlo, n_samples=20_000),
        partial(bss.sequential_design, rtol=0.05),
    ],
)
def test_other_methods(method):
    result = method(crashing(scattered, above=1.5), seed=0)
    assert result.converged and result.probability == close(Z.sf(1.5), 0.1)


@pytest.mark.slow
def test_a_family():
    def family(c):
        def function(x):
            return np.where(scattered(x), np.nan, x[:, 0] + x[:, 1])

        return bss.Problem(function, [Z, c], above=4, on_error="skip")

    curve = bss.sweep(family, [0, 1], rtol=0.2, seed=0)
    assert curve.converged and curve.probability == close(Z.sf([4, 3]), 0.2)
    assert set(curve.x[:, 1]) == {0, 1}


@pytest.mark.parametrize("method", [bss.estimate, partial(bss.subset_simulation, n_particles=500)])
@pytest.mark.parametrize("where", [lambda x: x[:, 0] > 2.5, lambda x: x[:, 1] < -2])
def test_a_region_of_crashes(where, method):
    result = method(crashing(where), seed=0)
    assert not result.converged and "crashes cluster" in result.message
    assert result.interval == (0, 1) and (method is not bss.estimate or len(result.x) < 60)


def test_a_region_too_far_out_to_matter():
    assert_right(result := bss.estimate(crashing(lambda x: np.abs(x[:, 1]) > 4.3), seed=0), Z.sf(3))
    assert np.isnan(result.y).any()


@pytest.mark.slow
def test_crashes_that_lean_towards_failure():
    problem = crashing(lambda x: chance(x) < 0.4 * (x[:, 0] > 1), above=1.5)
    x = np.random.default_rng(0).normal(0, 1.5, (150, 2))
    for result in (
        bss.monte_carlo(problem, n_samples=2000, seed=0),
        bss.estimate(problem, data=(x, problem.function(x)), seed=0),
    ):
        assert not result.converged and "on_error='failure'" in result.message
