from functools import partial

import numpy as np
import pytest
from scipy import stats

import torchbss as bss
from tests.helpers import BEAM, Counted, Z, beam, close, deflection, first
from torchbss import bounds


def test_binomial():
    assert round(float(bounds.binomial(0, 100, confidence=0.98)), 3) == 0.038  # the paper's
    problem = bss.Problem(first, [Z], above=2)
    result = bss.monte_carlo(problem, n_samples=1000, seed=0)
    bound = bounds.binomial(result)
    assert stats.binom.cdf((result.y > 2).sum(), 1000, bound.value) == pytest.approx(0.05)
    assert bounds.binomial(problem, (result.x, result.y)) == bound


def test_binomial_refuses_chosen_points(beam_result):
    with pytest.raises(ValueError, match="not independent"):
        bounds.binomial(beam_result)


@pytest.mark.slow
def test_bounds_from_the_posterior_are_ordered(beam_result):
    credible, chebyshev, markov = (
        bound(beam_result, confidence=0.98, seed=0).value
        for bound in (bounds.credible, bounds.chebyshev, bounds.markov)
    )
    # The model is so sure that both lie within their sampling error, 0.1%, of its mean.
    assert BEAM < credible <= 1.003 * chebyshev < 1.2 * BEAM and markov == close(50 * BEAM, 0.05)
    refitted = bounds.chebyshev(beam(), (beam_result.x, beam_result.y), confidence=0.98, seed=0)
    assert BEAM < refitted.value < 1.2 * BEAM


@pytest.mark.slow
def test_the_credible_bound_of_a_vague_model_is_far_from_its_mean():
    problem = bss.problems.four_branch(0)
    result = bss.sequential_design(problem, criterion="maximin", max_evaluations=20, seed=0)
    low, high = (bounds.credible(result, confidence=c, seed=0).value for c in (0.05, 0.95))
    mean = bounds.markov(result, confidence=0.5, seed=0).value / 2
    assert low < 0.9 * mean and 1.1 * mean < high <= bounds.chebyshev(result, seed=0).value


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "slack", "fewest"), [(None, 1.5, 40), (5.0, 5, 21)])
def test_importance_sampling_works_at_one_in_a_billion(kappa, slack, fewest):
    """A region that is forced wide may loosen the bound, and repeat draws, which cost no call."""
    problem = bss.problems.four_branch()
    result = bss.estimate(problem, seed=0)
    problem.function = counted = Counted(problem.function)
    bound = bounds.importance_sampling(problem, result, n_evaluations=40, kappa=kappa, seed=0)
    assert problem.reference < bound.value < slack * problem.reference
    assert fewest <= bound.n_evaluations == len(counted.points) <= 40
    assert len(bound.data[0]) == len(result.x) + bound.n_evaluations
    assert bound.kappa == (kappa or bound.kappa)


@pytest.mark.slow
def test_importance_sampling_resumes_from_its_journal(beam_result, tmp_path):
    options = {"n_evaluations": 20, "journal": tmp_path / "bound.jsonl", "seed": 0}
    fresh, again = (bounds.importance_sampling(beam(), beam_result, **options) for _ in range(2))
    assert (fresh.n_evaluations, again.n_evaluations) == (20, 0) and again.value == fresh.value


def test_real_calls_correct_a_surrogate_that_fears_too_much(beam_result):
    sturdy = beam(lambda load, thickness: 0.5 * deflection(load, thickness))
    assert bounds.importance_sampling(sturdy, beam_result, seed=0).value < 0.3 * BEAM


def test_a_result_for_other_laws_is_refitted(beam_result):
    inputs = {"load": stats.norm(1.1e-3, 2e-4), "thickness": stats.norm(0.3, 0.03)}
    heavier = bss.Problem(deflection, inputs, above=6 / 325)
    assert bounds.chebyshev(heavier, beam_result, seed=0).value > 1.5 * BEAM


@pytest.mark.slow
def test_verdicts():
    limits = [8, 4.8, 3.2, 1.5]
    problems = [bss.Problem(lambda x: x.sum(1) / 2, [Z] * 4, above=limit) for limit in limits]
    verdicts = bounds.verdict(problems, n_evaluations=30, seed=0)
    expected = [("safe", 1), ("safe", 2), ("relatively safe", 2), ("unsafe", 1)]
    assert [(v.label, v.stage) for v in verdicts] == expected
    assert all(v.bound.value > Z.sf(limit) for v, limit in zip(verdicts[:3], limits, strict=False))
    assert verdicts[2].n_evaluations == verdicts[2].result.n_evaluations + 30
    (strict,) = bounds.verdict(problems[2:3], unsafe=1e-4, data=[verdicts[2].result], seed=0)
    assert strict.label == "unsafe" and strict.n_evaluations <= 3  # they only confirm the data


def test_bad_arguments(beam_result):
    with pytest.raises(ValueError, match="confidence"):
        bounds.markov(beam_result, confidence=95)
    with pytest.raises(ValueError, match="n_paths"):
        bounds.credible(beam_result, confidence=0.9999)
    with pytest.raises(ValueError, match="needs a surrogate"):
        bounds.markov(bss.monte_carlo(beam(), n_samples=10))
    with pytest.raises(ValueError, match="rows in data"):
        bounds.markov(beam(), (np.ones((1, 2)), [1.0]))


@pytest.mark.parametrize("bound", [bounds.markov, bounds.chebyshev, bounds.credible])
def test_a_bound_from_an_unfinished_run_says_so(bound):
    result = bss.estimate(bss.problems.four_branch(), max_evaluations=10, seed=0)
    with pytest.warns(bss.TorchBSSWarning, match="did not converge"):
        assert "NOT TO BE RELIED ON" in str(bound(result, seed=0))


@pytest.mark.slow
def test_a_bound_from_data_without_a_failure_says_so():
    problem = bss.Problem(lambda x: np.sqrt(1 + (x**2).sum(1)), [Z, Z], above=5)
    data = (x := np.random.default_rng(0).normal(size=(30, 2))), problem.function(x)
    for bound in (bounds.markov, partial(bounds.importance_sampling, n_evaluations=2)):
        with pytest.warns(bss.TorchBSSWarning, match="leave the probability open"):
            assert "NOT TO BE RELIED ON" in repr(bound(problem, data, seed=0))


def test_a_bound_from_good_calls_has_no_caveat(beam_result):
    for source in ([beam_result], [beam(), (beam_result.x, beam_result.y)]):
        assert repr(bounds.markov(*source)).endswith("kappa=None)")


@pytest.mark.parametrize(
    ("problem", "options", "why"),
    [
        (bss.problems.four_branch(), {"n_design": 15}, "budget"),
        (bss.Problem(lambda x: np.nan * x, [Z], above=4, on_error="safe"), {}, "crashed"),
        (beam(), {"data": [([[1e-3, 0.3], [1e-3, 0.1]], [2e-3, 5e-2])]}, "contradict"),
    ],
)
def test_a_verdict_on_an_open_question_is_undecided(problem, options, why):
    with pytest.warns(bss.TorchBSSWarning, match=why):
        (verdict,) = bounds.verdict([problem], safe=1e-10, unsafe=1e-9, seed=0, **options)
    assert (verdict.label, verdict.bound) == ("undecided", None)


def test_a_verdict_on_an_output_that_never_varies():
    problems = [bss.Problem(lambda x: np.ones(len(x)), [Z], above=limit) for limit in (2, 0)]
    assert [v.label for v in bounds.verdict(problems, unsafe=0.01, seed=0)] == ["safe", "unsafe"]
