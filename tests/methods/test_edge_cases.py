"""The kinds of fault that users of reliability tools have met, in every method that they touch."""

import pkgutil
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchbss as bss
from tests.helpers import Counted, Z, assert_right, close, first
from torchbss.methods.queries import Purpose
from torchbss.result import findings_of

METHODS = {
    "estimate": (bss.estimate, 0.05),
    "bss": (partial(bss.bayesian_subset_simulation, n_particles=2000, pruning=200), 0.8),
    "subset": (partial(bss.subset_simulation, n_particles=20_000), 0.4),
    "form": (bss.form, 0.01),
    "sorm": (bss.sorm, 0.01),
    "importance": (bss.importance_sampling, 0.15),
}
ON_A_SAMPLE = {
    "monte_carlo": bss.monte_carlo,
    "design": partial(bss.sequential_design, n_samples=3000),
}
EVERY = {name: method for name, (method, _) in METHODS.items()} | ON_A_SAMPLE

CASES = {
    "likely": (bss.Problem(first, [Z], above=-3), 0.99865),
    "certain": (bss.Problem(first, [Z], above=-5000), 1),
    "one half": (bss.Problem(first, [Z, Z], below=0), 0.5),
    "near a bound": (bss.Problem(first, [stats.uniform(1, 1)], above=1.9999), 1e-4),
    "nine sigma": (bss.Problem(first, [Z], above=9), 1.129e-19),
    "exponential": (bss.Problem(first, [stats.expon()], above=40), 4.248e-18),
    "copula": (
        bss.Problem(lambda x: x.sum(1), [Z, Z], above=7, correlation=[[1, 0.5], [0.5, 1]]),
        2.656e-5,
    ),
    "huge": (bss.Problem(lambda x: 1e10 * x[:, 0], [Z, Z], above=4e10), Z.sf(4)),
    "tiny": (bss.Problem(lambda x: 1e-8 * x[:, 0], [Z, Z], below=-4e-8), Z.sf(4)),
    "shifted": (bss.Problem(lambda x: 1e6 + x[:, 0], [Z, Z], above=1e6 + 4), Z.sf(4)),
    "constant input": (bss.Problem(lambda x: x[:, 0] + x[:, 1], [3.0, Z, Z], above=7), Z.sf(4)),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_answers(case, method):
    (problem, truth), (run, tolerance) = CASES[case], METHODS[method]
    result = run(problem, seed=0)
    assert result.probability == close(truth, tolerance if truth < 0.9 else 2e-3)
    if method == "estimate":
        assert_right(result, truth)
        assert result.n_evaluations <= 30
    for column, law in problem.space.marginals.items():
        assert (
            law.support[0]
            <= result.x[:, column].min()
            <= result.x[:, column].max()
            <= law.support[1]
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize(
    "problem",
    [
        bss.Problem(lambda x: np.minimum(x[:, 0], 2), [Z], above=3),
        bss.Problem(first, [stats.uniform()], above=2),
        bss.Problem(lambda x: np.ones(len(x)), [Z, Z], above=2),
        bss.Problem(lambda x: (x**2).sum(1), [Z, Z], below=-1),
    ],
    ids=["plateau", "bounded", "constant", "bowl"],
)
def test_no_failure_is_said_so_and_soon(problem, method):
    result = EVERY[method](problem, seed=0)
    assert result.probability < 1e-8 and result.interval[0] == 0
    assert not result.converged and "No failure was found" in result.message
    assert (
        method not in ("estimate", "bss", "design") or len(result.x) <= 20 + 20 * result.x.shape[1]
    )


def raises(x):
    if (x[:, 1] > 2).any():
        raise RuntimeError("the mesh folded")
    return x[:, 0]


def test_a_mistake_in_the_function_is_not_hidden_by_on_error():
    def scalar_only(a):
        raise TypeError("only length-1 arrays can be converted")

    with pytest.raises(bss.SimulatorError, match="vectorized=False"):
        bss.estimate(bss.Problem(scalar_only, {"a": Z}, above=1))
    result = bss.estimate(bss.Problem(scalar_only, {"a": Z}, above=1, on_error="safe"), seed=0)
    assert not result.converged and "raised TypeError: only length-1" in result.message


def gives_nan(x):
    return np.where(x[:, 1] > 2, np.nan, x[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("function", [raises, gives_nan])
@pytest.mark.parametrize(("meaning", "truth"), [("safe", 3.095e-5), ("failure", 2.278e-2)])
def test_crashes_with_a_meaning(function, meaning, truth):
    counted = Counted(function)
    problem = bss.Problem(counted, [Z, Z], above=4, on_error=meaning)
    result = bss.estimate(problem, batch_size=2, seed=0)
    assert_right(result, truth)
    assert result.n_evaluations == len(counted.points) and "crashed" in result.message
    np.testing.assert_array_equal(np.isnan(result.y), result.x[:, 1] > 2)
    assert bss.subset_simulation(problem, seed=0).probability == close(truth, 0.4)


@pytest.mark.parametrize("function", [raises, gives_nan])
@pytest.mark.parametrize("method", ["estimate", "bss", "design", "subset", "monte_carlo"])
def test_a_crash_names_its_point_and_keeps_the_calls(function, method):
    with pytest.raises(bss.SimulatorError, match="x2=") as caught:
        EVERY[method](bss.Problem(function, [Z, Z], above=4), seed=0)
    error = caught.value
    none_worked = function is raises and np.isnan(error.y).all()
    assert ("No call has worked" if none_worked else "on_error") in str(error)
    assert error.point[1] > 2 and (function is gives_nan or "mesh" in str(error.__cause__))
    np.testing.assert_array_equal(error.y, gives_nan(error.x))


@pytest.mark.slow
def test_a_crash_that_is_not_far_out_is_raised_whichever_rule_asked():
    # The second piece is followed up by calls round its first sighting, near the origin.
    def function(x):
        return np.maximum(x[:, 0], -x[:, 0] - 0.5 * x[:, 1])

    calls = findings_of(whole := bss.estimate(bss.Problem(function, [Z, Z], above=4), seed=0))
    distances = np.linalg.norm(whole.x, axis=1)
    assert distances[whole.probes].min() > 4
    pursued = whole.x[(calls.purposes == Purpose.PURSUE) & (distances < 4)]

    def fragile(x):
        return np.where((x == pursued[0]).all(1), np.nan, function(x))

    with pytest.raises(bss.SimulatorError):
        bss.estimate(bss.Problem(fragile, [Z, Z], above=4), seed=0)


def test_a_probe_may_crash():
    def fragile(x):
        return np.where(x[:, 0] < -5, np.nan, x[:, 0])

    result = bss.estimate(bss.Problem(fragile, [Z, Z], above=4), seed=0)
    assert_right(result, Z.sf(4))
    assert np.isnan(result.y).any() and result.probes[np.isnan(result.y)].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda a: np.where(a > 4.3, np.inf, np.where(a < -2, -np.inf, a)), Z.sf(4)),
        (lambda a: np.where(a > 3, np.inf, a), Z.sf(3)),
        (lambda a: np.floor(a) + 1, Z.sf(4)),
        (lambda a: 9.0 * (a > 3.5), Z.sf(3.5)),
        (lambda a: np.maximum(a, 3), Z.sf(4)),
        (lambda a: np.exp(20 * a - 80) + 3, Z.sf(4)),
    ],
    ids=["infinite", "only infinite", "steps", "indicator", "plateau", "explosive"],
)
def test_awkward_outputs(function, truth):
    result = bss.estimate(bss.Problem(lambda x: function(x[:, 0]), [Z, Z], above=4), seed=0)
    assert_right(result, truth)
    assert result.n_evaluations < 120


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.1, "estimate"])
def test_noise_is_not_part_of_the_event(noise):
    rng = np.random.default_rng(0)
    problem = bss.Problem(lambda x: x[:, 0] + rng.normal(0, 0.1, len(x)), [Z], above=4, noise=noise)
    result = bss.estimate(problem, batch_size=16, seed=0)
    assert_right(result, 3.167e-5)
    assert result.interval[1] < 3.444e-5
    with pytest.raises(ValueError, match="noise"):
        bss.monte_carlo(problem)


@pytest.mark.slow
def test_unstated_noise_is_not_called_converged():
    rng = np.random.default_rng(0)
    problem = bss.Problem(lambda x: x[:, 0] + rng.normal(0, 0.1, len(x)), [Z, Z], above=4)
    result = bss.estimate(problem, max_evaluations=80, seed=0)
    assert not result.converged and result.interval[0] < 3.167e-5 < result.interval[1]


def test_repeated_points_in_data():
    problem = bss.Problem(first, [Z, Z], above=4)
    x = np.random.default_rng(0).normal(size=(8, 2))
    x = np.concatenate([x, x, x + 1e-10, x + 1e-5])
    assert_right(bss.estimate(problem, data=(x, x[:, 0]), seed=0), Z.sf(4))
    with pytest.raises(ValueError, match="noise="):
        bss.estimate(problem, data=(x, x[:, 0] + np.arange(32) // 8))


@pytest.mark.parametrize("method", ["estimate", "bss"])
@pytest.mark.parametrize("budget", [3, 15])
def test_a_short_budget_gives_a_wide_interval(method, budget):
    problem = bss.problems.four_branch()
    problem.function = counted = Counted(problem.function)
    result = EVERY[method](problem, max_evaluations=budget, batch_size=2, seed=0)
    assert len(counted.points) == result.n_evaluations == budget
    assert not result.converged and "max_evaluations" in result.message
    assert result.interval[0] <= problem.reference <= result.interval[1]


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize(
    "function", [lambda x: x, lambda x: 1.0, lambda x: None, lambda x: ["a"] * len(x)]
)
def test_a_wrong_output_is_never_taken_for_a_crash(method, function):
    with pytest.raises(ValueError, match="shape|real numbers") as caught:
        EVERY[method](bss.Problem(function, [Z, Z], above=4, on_error="safe"), seed=0)
    assert isinstance(caught.value, bss.SimulatorError)


def check(condition, value):
    assert condition
    return value


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda x: check(x.dtype == np.float64 and x.ndim == 2, list(x[:, 0])), {}),
        (lambda x: check(x.shape == (2,), float(x[0])), {"vectorized": False}),
        (lambda x: check(x.dtype == torch.float64, x[:, :1]), {"tensors": True}),
        (lambda x: check(x.shape == (2,), x[0].clone()), {"tensors": True, "vectorized": False}),
        (lambda a, b: check(a.ndim == 1, torch.tensor(a)), {"inputs": {"a": Z, "b": 2}}),
        (
            lambda a, b: check(type(b) is float, a),
            {"inputs": {"a": Z, "b": 2}, "vectorized": False},
        ),
        (lambda a: check(isinstance(a, torch.Tensor), a), {"inputs": {"a": Z}, "tensors": True}),
        (lambda x: (x[:, 0].copy(), x.fill(0))[0], {}),
    ],
)
def test_calling_conventions(function, options):
    problem = bss.Problem(function, **{"inputs": [Z, Z], "above": 1} | options)
    for result in (bss.estimate(problem, max_evaluations=3), bss.monte_carlo(problem, n_samples=3)):
        assert len(result.y) == 3 and (result.y == result.x[:, 0]).all()


def test_a_quantile_does_not_depend_on_the_threshold():
    result = bss.quantile(bss.Problem(first, [Z], above=1e30), 1e-4, seed=0)
    assert result.converged and result.threshold == pytest.approx(Z.isf(1e-4), abs=0.01)


def test_a_quantile_near_one_points_to_the_other_side():
    with pytest.warns(bss.TorchBSSWarning, match="1e-06 on the other side"):
        result = bss.quantile(bss.Problem(first, [Z], above=0), 1 - 1e-6, seed=0)
    assert np.isfinite(result.threshold) or "other side" in result.message


@pytest.mark.parametrize("method", ["estimate", "monte_carlo"])
def test_an_output_that_is_clamped_at_the_threshold(method):
    result = EVERY[method](bss.Problem(lambda x: np.maximum(2 - x[:, 0], 0), [Z], below=0), seed=0)
    assert f"{(result.y == 0).sum():,} calls gave exactly the threshold" in result.message


@pytest.mark.filterwarnings("ignore:a fit failed")
@pytest.mark.parametrize("failures", [1, 2, 1000])
@pytest.mark.parametrize("place", ["fitting.reml.fit", "fitting.regression.condition"])
def test_no_numerical_failure_ends_a_run(place, failures, monkeypatch):
    work, left = pkgutil.resolve_name(f"torchbss.surrogate.{place}"), iter(range(failures))

    def fragile(*args, **options):
        if len(counted.points) > 8 and next(left, None) is not None:
            raise np.linalg.LinAlgError("no eigenvalues")
        return work(*args, **options)

    monkeypatch.setattr(f"torchbss.surrogate.{place}", fragile)
    result = bss.estimate(bss.Problem(counted := Counted(first), [Z, Z], above=4), seed=0)
    assert len(result.x) == len(counted.points)
    if failures < 3:
        assert_right(result, Z.sf(4))
    else:
        assert not result.converged and "no eigenvalues" in result.message
