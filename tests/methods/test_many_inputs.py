"""Whole runs with many inputs, and what a run says before it ends."""

import io
from contextlib import redirect_stderr
from dataclasses import replace

import numpy as np
import pytest

import torchbss as bss
from benchmarks.many_inputs import KINDS, many_inputs
from tests.helpers import Z, close, first
from torchbss.integration.interval import measure
from torchbss.records import Step
from torchbss.result import findings_of
from torchbss.running.progress import Progress
from torchbss.running.setup import model_options
from torchbss.surrogate.fitter import Fitter
from torchbss.surrogate.fitting.choice import Candidates


def assert_near(result, truth, rtol=0.1):
    assert result.converged, result.message
    assert result.probability == close(truth, 2 * rtol)


@pytest.mark.parametrize("kind", KINDS)
def test_the_references_are_those_of_plain_sampling(kind):
    rng = np.random.default_rng(0)
    function, truth = KINDS[kind](rng, 30, 1.5)
    found = (function(rng.normal(size=(50_000, 30))) > 0).mean()
    assert found == pytest.approx(truth, abs=4 * (truth / 50_000) ** 0.5)


@pytest.mark.slow
def test_more_inputs_than_calls():
    slopes = np.zeros(300)
    slopes[[7, 150, 299]] = 0.8, -0.48, 0.36
    problem = bss.Problem(lambda x: x @ slopes, [Z] * 300, above=4.5)
    assert_near(result := bss.estimate(problem, rtol=0.1, seed=0), Z.sf(4.5))
    assert result.n_evaluations < 100 and result.unexplained < 1e-3
    assert "directions unexplored" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "d"), [("bowl", 400), ("products", 60), ("dense", 80)])
def test_random_problems(kind, d):
    problem = many_inputs(kind, 0, d)
    assert_near(result := bss.estimate(problem, rtol=0.1, seed=0), problem.reference)
    said = [step.interval for step in result.history if step.interval != (0, 1)]
    assert np.mean([low <= problem.reference <= high for low, high in said]) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("d", [24, 30])  # with more, whether a probe finds the mode is chance
def test_one_input_does_not_hide_a_mode_of_all_the_others(d):
    slopes = np.abs(np.random.default_rng(0).normal(size=d - 1))
    slopes /= np.linalg.norm(slopes)
    problem = bss.Problem(lambda x: np.maximum(x[:, 0], x[:, 1:] @ slopes), [Z] * d, above=4.3)
    assert_near(result := bss.estimate(problem, rtol=0.1, seed=0), 1 - Z.cdf(4.3) ** 2)
    assert "smooth pieces" in result.message and "may lack" not in result.message


@pytest.mark.slow
def test_a_quantile_and_a_sweep():
    problem = many_inputs("dense", 0, 60)
    found = bss.quantile(problem, problem.reference, rtol=0.1, seed=0)
    assert found.converged and abs(found.threshold) < 2 * np.ptp(found.interval)

    def family(limit):
        return bss.Problem(problem.function, problem.inputs, above=limit)

    curve = bss.sweep(family, [-0.2, 0.0], rtol=0.1, data=found, seed=0)
    assert_near(curve.results[1], problem.reference)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_measurement(tmp_path):
    def shaken(x, seed):
        return x[:, 0] + [np.random.default_rng(own).normal(0, 0.2) for own in seed]

    problem, path = bss.Problem(shaken, [Z], above=3, stochastic=True), tmp_path / "run.jsonl"
    made = bss.estimate(problem, max_evaluations=150, journal=path, seed=0)
    again = [bss.estimate(problem, data=data, max_evaluations=0) for data in (path, made)]
    bare = bss.estimate(problem, data=(made.x, made.y), max_evaluations=0)
    width, *others, unmeasured = (
        np.log(r.interval[1] / r.interval[0]) for r in (made, *again, bare)
    )
    assert max(others) < 1.4 * width < unmeasured
    # Its error falls as the root of the calls.
    assert made.calls_needed == close(150 * ((width / 2 / 0.043) ** 2 - 1), 0.6)
    assert "calls needed" in repr(made)


def test_nothing_is_said_before_a_call_has_failed():
    result = bss.estimate(bss.problems.four_branch(), max_evaluations=7, seed=0)
    assert result.calls_needed is None and "calls needed" not in repr(result)
    assert all(step.interval == (0, 1) for step in result.history[:-1])


def test_the_progress_line_and_the_picture_say_when_there_is_no_interval(beam_result):
    with redirect_stderr(shown := io.StringIO()):
        (line := Progress(True)).update(Step(9, 1e-5, (0.0, 1.0), "level 2"))
        line.close()
    assert "no interval yet" in shown.getvalue()
    *early, last = beam_result.history
    unsure = replace(
        beam_result, history=(*(replace(step, interval=(0.0, 1.0)) for step in early), last)
    )
    labels = bss.plot.convergence(unsure).get_legend_handles_labels()[1]
    assert {"no interval yet", "95% interval"} <= set(labels)


@pytest.mark.slow
def test_the_live_interval_allows_for_a_mode_that_is_not_found_yet():
    problem = bss.problems.four_branch()
    steps = bss.estimate(problem, seed=0).history
    assert np.mean([s.interval[0] <= problem.reference <= s.interval[1] for s in steps]) >= 0.9


def test_no_model_is_chosen_once_the_time_is_up(monkeypatch):
    with bss.Study(bss.Problem(None, [Z] * 2, above=3), max_time=1e-9, seed=0) as study:
        x = np.random.default_rng(0).normal(size=(30, 2))
        study.tell(x[:10], first(x[:10]))
        study.result()
        monkeypatch.setattr(Candidates, "choose", None)
        study.tell(x[10:], first(x[10:]))
        assert study.result().probability == close(Z.sf(3), 0.05)


@pytest.mark.parametrize("pieces", [False, True])
def test_values_that_level_off_past_the_threshold_are_bounds(pieces, generator):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 3)) * [0.6, 1, 1] + [3, 0, 0]
    depth = x[:, 0] + 0.1 * x[:, 1] ** 2 - 3
    y = np.where(depth > 0, np.minimum(depth, rng.uniform(0, 0.1, 120)), depth)
    problem = bss.Problem(None, [Z] * 3, above=0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    options = replace(model_options(problem, "cpu", "auto"), pieces=pieces)
    belief, smooth = (
        Fitter(problem.event, options, 3).update(x, own[:, None], np.zeros(120, bool))
        for own in (y, np.tanh(depth))
    )
    assert "level off past the threshold" in belief.outputs[0].found
    assert "level off" not in smooth.outputs[0].found
    found = measure(belief, generator, settled=True)[0].probability
    assert found == close(Z.sf(3 - 0.1 * nodes**2) @ weights / weights.sum(), 0.05)


@pytest.mark.slow
def test_learnt_axes_in_many_inputs_are_tested_by_fresh_calls():
    d, x = 12, np.random.default_rng(0).normal(0, 1.5, (70, 12))
    along, across = np.linalg.qr(np.random.default_rng(1).normal(size=(d, 2)))[0].T

    def ridge(x):
        return x @ along + 0.5 * np.sin(x @ across)

    result = bss.estimate(bss.Problem(ridge, [Z] * d, above=3), data=(x, ridge(x)), seed=0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    assert_near(result, Z.sf(3 - 0.5 * np.sin(nodes)) @ weights / weights.sum(), 0.025)
    assert "learnt axes" in result.diagnostics[0].model
    assert findings_of(result).purposes.count("draw") >= 10
