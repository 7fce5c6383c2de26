"""Every method and analysis, on inputs that are conditional, discrete or dependent."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from scipy import stats

import torchbss as bss
from benchmarks.input_laws import PROBLEMS
from tests.helpers import Counted, Z, assert_right, close

KINDS = "count", "absent_90", "few_data", "clayton"


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    problem = PROBLEMS[request.param]()
    return problem, bss.estimate(problem, seed=0)


@pytest.mark.slow
def test_estimate(case):
    problem, result = case
    assert_right(result, problem.reference)
    assert result.n_evaluations <= 50 and len(np.unique(result.x, axis=0)) == len(result.x)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sea_B17", "pearson"])
def test_other_problems(name):
    assert_right(bss.estimate(problem := PROBLEMS[name](), seed=0), problem.reference)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(
    "method", [bss.subset_simulation, bss.importance_sampling, bss.bayesian_subset_simulation]
)
def test_other_methods(method, name):
    result = method(problem := PROBLEMS[name](), seed=0)
    low, high = result.interval
    assert result.converged and high < 4 * low
    assert result.probability == close(problem.reference, (high - low) / result.probability)


def test_methods_for_common_events():
    problem = bss.Problem(lambda x: x.sum(1), [stats.binom(2, 0.3), Z], above=3)
    truth = stats.binom(2, 0.3).pmf([0, 1, 2]) @ Z.sf([3, 2, 1])
    assert bss.monte_carlo(problem, seed=0).probability == close(truth, 0.1)
    assert bss.sequential_design(problem, max_evaluations=15, seed=0).probability == close(
        truth, 0.2
    )


@pytest.mark.slow
def test_quantile(case):
    problem, result = case
    found = bss.quantile(problem, problem.reference, data=result, seed=0)
    assert found.converged and found.interval[0] < result.threshold < found.interval[1]


@pytest.mark.slow
def test_the_analyses(case):
    problem, result = case
    result = pickle.loads(pickle.dumps(result))
    failing = problem.function(result.samples) if not problem.space.named else None
    assert failing is None or np.mean(problem.event.sign * (failing - result.threshold) > 0) > 0.95
    assert sum(result.importances().values()) == close(1, 1e-9)
    assert not np.isnan(problem.space.to_normal(np.array([m.point for m in result.modes()]))).any()
    assert result.exceedance([result.threshold]).probability[0] == close(problem.reference, 0.1)
    assert result.under({}).probability == close(problem.reference, 0.05)
    assert problem.reference < bss.bounds.credible(result, seed=0).value < 2 * problem.reference
    near = ~result.probes
    mean = result.model.posterior(torch.tensor(result.x[near])).mean[:, 0]
    np.testing.assert_allclose(mean, result.y[near], atol=0.02 * result.y[near].std())
    pyplot.close(result.plot())


@pytest.mark.slow
def test_a_journal_and_a_table_resume(case, tmp_path):
    problem, result = case
    result.to_csv(tmp_path / "calls.csv")
    again = bss.estimate(problem, data=tmp_path / "calls.csv", journal=tmp_path / "j", seed=1)
    assert_right(again, problem.reference)
    last = bss.estimate(problem, data=tmp_path / "calls.csv", journal=tmp_path / "j", seed=2)
    assert last.converged and again.n_evaluations + last.n_evaluations < result.n_evaluations


@pytest.mark.slow
def test_a_step_in_the_law_costs_no_calls():
    stepped = bss.estimate(PROBLEMS["count"](), seed=0)
    smooth = bss.estimate(bss.Problem(lambda x: x.sum(1), [Z, Z], above=5), seed=0)
    assert stepped.n_evaluations <= smooth.n_evaluations + 2 and "piece" not in stepped.message
    assert set(stepped.x[:, 0]) == {0, 1, 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("laws", "function", "threshold"),
    [
        ([stats.poisson(2), stats.poisson(3)], lambda x: x.sum(1), 17),
        ([stats.poisson(2), stats.binom(9, 0.2)], lambda x: x[:, 0] ** 1.5 + np.pi * x[:, 1], 31.2),
        ([stats.bernoulli(0.01)] * 2, lambda x: x @ [1, 1.5], 2),
    ],
    ids=["ties at the threshold", "a curved lattice", "four points"],
)
def test_only_discrete_inputs(laws, function, threshold):
    grid = np.indices((60, 60)).reshape(2, -1).T.astype(float)
    truth = (laws[0].pmf(grid[:, 0]) * laws[1].pmf(grid[:, 1])) @ (function(grid) > threshold)
    counted = Counted(function)
    result = bss.estimate(bss.Problem(counted, laws, above=threshold), max_evaluations=80, seed=0)
    assert_right(result, truth)
    assert len(np.unique(counted.points, axis=0)) == len(counted.points)


@pytest.mark.parametrize("method", [bss.form, bss.sorm])
def test_design_points_need_continuous_laws(method):
    with pytest.raises(ValueError, match="'s'.*(discrete|atom)"):
        method(PROBLEMS["absent_90"]())
    inputs = {"a": Z, "b": lambda a: stats.norm(a, 1)}
    assert method(bss.Problem(lambda a, b: b, inputs, above=6)).probability == close(
        Z.sf(6 / 2**0.5), 1e-3
    )


@pytest.mark.slow
def test_sensitivities_and_other_laws():
    result = bss.estimate(PROBLEMS["absent_90"](), seed=0)
    with pytest.raises(ValueError, match="'s' is discrete, or has an atom"):
        result.sensitivities()
    assert result.sensitivities(["r"])["r"].mean == close(-0.1 * Z.pdf(5 / 2**0.5) / 2**0.5, 0.05)
    oftener = result.under({"s": bss.mixture([0, stats.norm(5, 1)], [0.7, 0.3])})
    assert_right(oftener, PROBLEMS["absent_70"]().reference)


@pytest.mark.slow
def test_a_conditional_law_follows_its_parent():
    inputs = {"a": Z, "b": lambda a: stats.norm(a, 1)}
    result = bss.estimate(bss.Problem(lambda a, b: b, inputs, above=6), seed=0)
    assert result.sensitivities(["a"])["a"].mean == close(Z.pdf(6 / 2**0.5) / 2**0.5, 0.05)
    assert_right(result.under({"a": stats.norm(0.3)}), Z.sf(5.7 / 2**0.5))


@pytest.mark.slow
def test_named_outputs(tmp_path):
    def beam(a, b):
        return {"sag": b - 4, "stress": a - 3.5}

    options = {"above": 0, "system": [["stress"], ["sag"]], "outputs": ["stress", "sag"]}
    problem = bss.Problem(beam, {"a": Z, "b": Z}, **options)
    result = bss.estimate(problem, journal=tmp_path / "j", seed=0)
    assert result.components["stress"] == close(Z.sf(3.5) / result.probability, 0.05)
    assert "stress 88%, sag 12%" in repr(result)
    result.to_csv(tmp_path / "calls.csv")
    table = pd.read_csv(tmp_path / "calls.csv")
    np.testing.assert_allclose(table["sag"], table["b"] - 4)
    swapped = bss.Problem(beam, {"a": Z, "b": Z}, **options | {"outputs": ["sag", "stress"]})
    np.testing.assert_allclose(
        bss.read_evaluations(tmp_path / "calls.csv", swapped)[1], result.y[:, ::-1]
    )
    np.testing.assert_array_equal(
        bss.read_evaluations(tmp_path / "j", swapped)[1], result.y[:, ::-1]
    )
    other = bss.Problem(beam, {"a": Z, "b": Z}, above=0, system="series", outputs=["sag", "mass"])
    with pytest.raises(bss.JournalError, match="outputs"):
        bss.estimate(other, journal=tmp_path / "j")
    figure = result.plot()
    assert any("stress" in text.get_text() for text in figure.findobj(pyplot.Text))
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": ["p", "q"]}, "system='series'"),
        ({"outputs": ["p", "p"], "system": "series"}, "different names"),
        ({"outputs": ["p", "q"], "system": [["p", "r"]]}, "names in outputs"),
        ({"outputs": ["a"]}, "both an input and an output"),
    ],
)
def test_bad_outputs(options, message):
    with pytest.raises(ValueError, match=message):
        bss.Problem(None, {"a": Z}, above=0, **options)
