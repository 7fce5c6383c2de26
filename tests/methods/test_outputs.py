"""Whole runs with a limit for each output, with many outputs, and over time."""

import math
import pickle
import re
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import stats

import torchbss as bss
from benchmarks.cost.outputs import copies, members
from tests.helpers import Counted, Z, assert_right, close, first, plane

NAMES = ["offset", "current", "note"]
SHEET = {"outputs": NAMES, "above": {"offset": 30.0}, "below": {"offset": -32.0, "current": 6.5e-6}}
CHANCES = Z.sf([3, 3.2, 3.5])
EITHER = 1 - (1 - CHANCES[:2].sum()) * (1 - CHANCES[2])


def amplifier(x):
    return np.c_[10 * x[:, 0], 1e-5 + 1e-6 * x[:, 1], np.where(x[:, 0] > 0, np.nan, 1)]


def sheet(function=amplifier, **options):
    return bss.Problem(function, [Z] * 2, **SHEET | options)


@pytest.fixture(scope="module")
def result():
    return bss.estimate(sheet(), seed=0)


def test_the_result_names_outputs_and_sides(result):
    assert_right(result, EITHER)
    assert math.isnan(result.threshold) and result.y.shape == (result.n_evaluations, 3)
    assert np.isnan(result.y[:, 2]).any() and "crash" not in result.message
    assert list(result.violations) == [
        ("offset", "above"),
        ("offset", "below"),
        ("current", "below"),
    ]
    np.testing.assert_allclose(list(result.violations.values()), CHANCES / EITHER, atol=0.03)
    assert list(result.components) == NAMES[:2]
    assert result.components["offset"] == close(CHANCES[:2].sum() / EITHER, 0.04)
    assert re.search(r"offset \(above\) \d\d%, offset \(below\) \d\d%, current", str(result))
    assert [check.output for check in result.diagnostics] == [0, 1]
    np.testing.assert_allclose(result.design_point, [3, 0], atol=0.02)
    mean = result.model.posterior(torch.tensor([[1.0, -1.0]])).mean
    np.testing.assert_allclose(mean[0], [10, 9e-6], rtol=1e-3)


@pytest.mark.slow
def test_each_output_that_fails_often_gets_a_call_at_its_limit():
    """The second rises faster beyond the first design. No model can foresee that."""

    def outputs(x):
        return np.c_[x[:, 0], x[:, 1] + 0.3 * (x[:, 1] - 2).clip(0) ** 2]

    found = bss.estimate(bss.Problem(outputs, [Z] * 25, above=[3, 3.5]), seed=0, max_evaluations=70)
    assert np.abs(found.y[:, 1] - 3.5).min() < 0.5


def test_questions_about_one_threshold_are_refused(result):
    with pytest.raises(ValueError, match="exceedance needs one threshold"):
        result.exceedance()
    with pytest.raises(ValueError, match="quantile needs one threshold"):
        bss.quantile(sheet(), 1e-3)
    with pytest.raises(ValueError, match="times="):
        result.over_time()


@pytest.mark.slow
def test_old_runs_and_journals_keep_a_nan_that_is_no_crash(result, tmp_path):
    result.to_csv(tmp_path / "old.csv")
    for data in (result, tmp_path / "old.csv", (result.x, result.y)):
        again = bss.estimate(sheet(on_error="skip"), data=data, seed=1)
        assert len(again.x) == len(result.x) + again.n_evaluations
        assert again.probability == close(EITHER, 0.05) and again.n_evaluations < 8
    path, function = tmp_path / "run.jsonl", Counted(amplifier)
    bss.estimate(sheet(), journal=path, seed=0, max_evaluations=9)
    resumed = bss.estimate(sheet(function), journal=path, seed=0, retry_crashes=True)
    assert resumed.converged and len(resumed.x) == 9 + len(function.points)


@pytest.mark.parametrize(
    ("method", "options", "rel"),
    [
        (bss.monte_carlo, {"n_samples": 400_000}, 0.15),
        (bss.subset_simulation, {"n_particles": 20_000}, 0.2),
        (bss.importance_sampling, {"n_starts": 8, "n_samples": 20_000}, 0.15),
        (bss.bayesian_subset_simulation, {"n_particles": 5000}, 0.3),
        (bss.sequential_design, {"max_evaluations": 14}, 0.3),
    ],
)
def test_every_method_takes_limits_in_different_units(method, options, rel):
    found = method(sheet(), seed=0, **options)
    assert found.probability == close(EITHER, rel)
    assert found.violations["offset", "above"] == close(CHANCES[0] / EITHER, rel)


def test_form_goes_to_the_nearest_limit_whatever_its_units():
    found = bss.form(sheet(below={"current": 6.5e-6}))
    assert found.reliability_index == pytest.approx(3, abs=1e-3)


def test_bounds_and_other_laws(result):
    assert EITHER < bss.bounds.markov(result, seed=0).value < 25 * EITHER
    bound = bss.bounds.importance_sampling(sheet(), result, n_evaluations=10, seed=0)
    assert EITHER < bound.value < 5 * EITHER
    wider = result.under({"x2": stats.norm(0, 1.1)})
    assert wider.probability == close(CHANCES[:2].sum() + Z.sf(3.5 / 1.1), 0.05)


def test_one_output_in_a_window_is_no_system(tmp_path):
    problem = bss.Problem(first, [Z] * 2, above=3, below=-3.2)
    found = bss.estimate(problem, seed=0)
    assert_right(found, CHANCES[:2].sum())
    assert found.y.ndim == 1 and list(found.violations) == [(0, "above"), (0, "below")]
    found.to_csv(tmp_path / "calls.csv")
    np.testing.assert_array_equal(bss.read_evaluations(tmp_path / "calls.csv", problem)[1], found.y)


@pytest.mark.slow
def test_a_parallel_system_of_windows():
    problem = bss.Problem(lambda x: x, [Z] * 2, above=[2, 2], below=[-2, -3], system="parallel")
    assert_right(bss.estimate(problem, seed=0), 2 * Z.sf(2) * Z.sf([2, 3]).sum())


def test_a_wrong_number_of_outputs_is_named_and_the_call_is_kept():
    with pytest.raises(ValueError, match="no value for note") as caught:
        bss.estimate(sheet(lambda x: x))
    assert len(caught.value.x) == 1
    with pytest.raises(ValueError, match="does not know output 2"):
        bss.monte_carlo(bss.Problem(amplifier, [Z] * 2, above=[1, 2]), n_samples=10)


def test_too_many_outputs_are_refused_at_once():
    function = Counted(lambda x: np.tile(x, 20_001))
    with pytest.raises(ValueError, match="20,001 outputs"):
        bss.estimate(bss.Problem(function, [Z], above=np.full(20_001, 3)))
    assert not function.points
    with pytest.raises(ValueError, match="20,001 outputs") as caught:
        bss.estimate(bss.Problem(function, [Z], above=3, system="series"))
    assert len(caught.value.x) == len(function.points) == 1


def test_a_command_may_print_nan_for_an_output_without_a_limit():
    command = bss.Command([sys.executable, "-c", "print({{x1}}, 'nan')"], output=r"(\S+) (\S+)")
    found = bss.monte_carlo(bss.Problem(command, [Z], above=[0, math.inf]), n_samples=2, seed=0)
    np.testing.assert_array_equal(found.y, np.c_[found.x, [np.nan] * 2])


@pytest.mark.slow
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_copies_of_a_margin_are_that_margin(system):
    alone, problem = bss.estimate(copies(1), seed=0), copies(100)
    many = bss.estimate(bss.Problem(problem.function, [Z] * 3, above=2, system=system), seed=0)
    assert (many.probability, many.interval) == (alone.probability, alone.interval)
    assert many.n_evaluations == alone.n_evaluations
    assert list(many.components) == list(range(100)) and min(many.components.values()) > 0.999


@pytest.fixture(scope="module")
def one_near():
    """Thirty outputs with one threshold. Only the first is near it."""
    offsets = np.r_[0, 3, np.linspace(40, 90, 28)]
    problem = bss.Problem(
        lambda x: x[:, np.arange(30) % 2] - offsets, [Z] * 2, above=3, system="series"
    )
    return bss.estimate(problem, seed=0)


def test_far_outputs_keep_their_place_in_the_result(one_near):
    assert_right(one_near, Z.sf(3))
    assert list(one_near.components) == [check.output for check in one_near.diagnostics]
    assert list(one_near.components) == list(range(30))
    again = pickle.loads(pickle.dumps(one_near))
    mean = again.model.posterior(torch.tensor([[1.0, 2.0]])).mean[0]
    assert mean.shape == (30,) and mean[29].item() == pytest.approx(2 - 90, abs=0.01)
    check = one_near.diagnostics[29]
    np.testing.assert_allclose(check.observed, one_near.y[:, 29], atol=1e-9)


@pytest.mark.slow
def test_far_outputs_come_back_for_other_questions():
    problem = bss.Problem(lambda x: x * [1, 0.01] + [0, 2], [Z] * 2, above=3, system="series")
    found = bss.estimate(problem, seed=0)
    assert found.exceedance([2.0]).probability[0] == close(1 - Z.cdf(2) / 2, 0.03)
    with pytest.warns(bss.TorchBSSWarning):
        assert found.under({"x2": stats.norm(0, 50)}).probability > 5 * Z.sf(3)


@pytest.mark.slow
def test_five_hundred_outputs_stay_readable():
    problem = members(500, 0)
    found = bss.estimate(problem, rtol=0.2, seed=0)
    truth = bss.importance_sampling(members(5, 0), n_starts=24, n_samples=50_000, seed=0)
    assert found.converged and found.probability == close(truth.probability, 0.2)
    assert len(str(found).splitlines()) < 12 and len(found.components) == 500
    assert {key for (key, _), share in found.violations.items() if share > 0.005} <= set(range(5))
    figure = found.plot()
    assert "Limits passed" in " ".join(ax.get_title("left") for ax in figure.axes)
    assert max(len(ax.get_legend_handles_labels()[0]) for ax in figure.axes) <= 7
    pyplot.close(figure)


def years(count, **options):
    """A new load each year, against a strength that falls."""
    strengths = np.linspace(4.6, 3.6, count)
    problem = bss.Problem(
        lambda x: strengths - x, [Z] * count, below=0, times=np.arange(1, count + 1), **options
    )
    return problem, 1 - Z.cdf(strengths).cumprod()


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_failure_over_time(count):
    problem, truth = years(count)
    found = bss.estimate(problem, seed=0)
    assert_right(found, truth[-1])
    curve = found.over_time()
    np.testing.assert_array_equal(curve.values, np.arange(1, count + 1))
    np.testing.assert_allclose(curve.probability, truth, rtol=0.1)
    assert (curve.low <= truth).all() and (truth <= curve.high).all()
    assert (curve.high < 1.5 * curve.low).all()
    assert (curve.probability[-1], curve.low[-1], curve.high[-1]) == (
        found.probability,
        *found.interval,
    )
    assert f"time {count} " in str(found)
    pyplot.close(curve.plot(units={"time": "years"}))


@pytest.mark.parametrize("method", [bss.monte_carlo, bss.subset_simulation])
def test_failure_over_time_without_a_surrogate(method):
    problem = bss.Problem(lambda x: x, [Z] * 4, above=2.5, times=[1, 2, 5, 10])
    curve, truth = method(problem, seed=0).over_time(), 1 - Z.cdf(2.5) ** np.arange(1, 5)
    assert (curve.low < 1.1 * truth).all() and (truth < 1.1 * curve.high).all()
    assert (curve.high < 4 * curve.low).all()


@pytest.mark.slow
def test_earlier_times_of_a_history_that_is_modelled_by_its_envelope():
    times = np.linspace(0.02, 1, 50)
    problem = bss.Problem(lambda x: (x[:, :1] + x[:, 1:]) * times, [Z] * 2, above=4, times=times)
    curve, truth = bss.estimate(problem, seed=0).over_time(), Z.sf(4 / times / 2**0.5)
    assert (curve.low <= truth).all() and (truth <= curve.high).all()
    np.testing.assert_allclose(curve.probability[25:], truth[25:], rtol=0.25)
    assert curve.high[0] < 1e-5 * truth[-1] and (np.diff(curve.probability) >= 0).all()


@pytest.mark.slow
def test_a_quantile_of_many_outputs():
    problem = bss.Problem(lambda x: x, [Z] * 8, above=0, system="series")
    found = bss.quantile(problem, 1e-3, rtol=0.2, seed=0)
    assert found.converged and found.threshold == pytest.approx(Z.ppf(0.999**0.125), abs=0.05)


@pytest.mark.slow
def test_outputs_with_random_numbers_of_their_own_are_separate_chances():
    def shaken(x, seed):
        return x + [np.random.default_rng(own).normal(size=20) for own in seed]

    problem = bss.Problem(shaken, [Z], above=5, times=np.arange(20), stochastic=True)
    found = bss.estimate(problem, rtol=0.5, seed=0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    truth = (1 - Z.cdf(5 - nodes) ** 20) @ weights / weights.sum()
    assert found.interval[0] / 1.2 <= truth <= 1.2 * found.interval[1] < 10 * truth


@pytest.mark.slow
def test_a_sweep_may_move_one_limit():
    def family(limit):
        return sheet(above={"offset": limit})

    found = bss.sweep(family, [25, 35], seed=0)
    truth = 1 - (1 - Z.sf([2.5, 3.5]) - CHANCES[1]) * (1 - CHANCES[2])
    assert found.converged and found.probability == close(truth, 0.05)


@pytest.mark.slow
def test_the_targets_of_a_design_follow_the_outputs():
    def family(width, supply):
        laws = [stats.norm(0, 1 / width), stats.norm(supply, 1)]
        return bss.Problem(amplifier, laws, **SHEET | {"above": {"offset": 32.0}})

    targets = {"offset": 1e-3, "current": 1e-4}
    box = {"width": (0.7, 2), "supply": (-1, 2)}
    design = bss.optimize(
        family,
        box,
        cost=lambda width, supply: width + supply,
        probability=targets,
        rtol=0.1,
        seed=0,
    )
    assert design.converged and len(design.results) == 2 and "current" in str(design)
    assert design.parameters["width"] == pytest.approx(Z.isf(5e-4) / 3.2, abs=0.03)
    assert design.parameters["supply"] == pytest.approx(Z.isf(1e-4) - 3.5, abs=0.06)


@pytest.mark.parametrize("method", [bss.form, bss.estimate])
def test_partial_factors(method):
    laws = {"strength": stats.norm(20, 3), "load": stats.norm(4, 1), "idle": bss.lognormal(1, 0.1)}
    found = method(bss.Problem(lambda strength, load, idle: strength - load, laws, below=0), seed=0)
    np.testing.assert_allclose(found.design_point[:2], [5.6, 5.6], atol=0.02)
    factors = found.partial_factors({"strength": 0.05, "load": 0.98})
    truth = {"strength": (20 + 3 * Z.ppf(0.05)) / 5.6, "load": 5.6 / (4 + Z.ppf(0.98))}
    assert factors == pytest.approx(truth, rel=0.005)
    for bad, words in (
        ({"span": 0.5}, "'span'"),
        ({"load": 98}, "between 0"),
        ({"load": 1e-9}, "no factor"),
    ):
        with pytest.raises(ValueError, match=words):
            found.partial_factors(bad)


@pytest.mark.slow
def test_a_design_point_among_hundreds_of_inputs():
    x = np.random.default_rng(0).normal(size=(60, 400))
    problem = bss.Problem(None, [Z] * 400, above=4)
    with bss.Study(problem, data=(x, x.sum(1) / 20), max_evaluations=0, seed=0) as study:
        np.testing.assert_allclose(study.result().design_point, 0.2, atol=0.02)


@pytest.mark.slow
def test_a_table_of_thousands_of_outputs_is_read_back(tmp_path):
    problem = members(8000, 0)
    found = bss.monte_carlo(problem, n_samples=3, seed=0)
    found.to_csv(tmp_path / "wide.csv")
    np.testing.assert_array_equal(bss.read_evaluations(tmp_path / "wide.csv", problem)[1], found.y)


def test_without_a_design_point_there_are_no_factors():
    found = bss.monte_carlo(plane(), n_samples=100, seed=0)
    assert found.design_point is None
    with pytest.raises(ValueError, match="needs a design point"):
        found.partial_factors({"a": 0.95})
