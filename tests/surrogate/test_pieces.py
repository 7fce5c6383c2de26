"""Outputs in pieces: the search, the rules between pieces, and whole runs."""

import pickle
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import stats

import torchbss as bss
from tests.helpers import Z, assert_right, close
from torchbss import problems
from torchbss.running.setup import model_options
from torchbss.surrogate.fitting import rounding
from torchbss.surrogate.fitting.origin import fit_origin
from torchbss.surrogate.fitting.propagation import propagate
from torchbss.surrogate.pieces import poles, rules, second_look
from torchbss.surrogate.pieces.evidence import (
    Evidence,
    Hypothesis,
    dictionary,
    shapes,
    standardised,
)
from torchbss.surrogate.pieces.partition import Partitioner
from torchbss.surrogate.pieces.piece import Calls
from torchbss.surrogate.pieces.piecewise import _tame

POINTS = np.random.default_rng(0).normal(0, 2, (70, 4))
A, B, C, D = POINTS.T


def partition(values):
    evidence = Evidence(dictionary([POINTS], values, 0.0))
    return Partitioner(evidence, POINTS, np.random.default_rng(0)).improved(np.zeros(70, int))


@pytest.mark.parametrize(
    ("values", "truth", "spare"),
    [
        (np.sin(A / 2) + B * C / 4, np.zeros(70), 0),
        (np.exp(A / 3 + B / 5), np.zeros(70), 0),
        (POINTS[:, :3].max(1), POINTS[:, :3].argmax(1), 0),
        (np.exp(0.2 * np.maximum(A + B, C - D)), A + B > C - D, 0),
        (np.where(A + B**2 / 5 > 1, 3 + np.sin(C / 3), B * D / 5), A + B**2 / 5 > 1, 1),
    ],
    ids=["smooth", "steep", "three planes", "a bent kink", "a curved jump"],
)
def test_the_search_finds_the_pieces(values, truth, spare):
    labels = partition(values)
    assert len(set(zip(labels, truth, strict=True))) == len(set(labels))  # none is mixed
    assert len(set(labels)) <= len(set(truth)) + spare


def test_the_evidence_is_students_density():
    values, rows = A + B**2, np.arange(9)
    prior = dictionary([POINTS], values, 0.0)[-1]
    shape = 0.02 / 0.5 * prior.covariance[:9, :9]
    expected = stats.multivariate_t(shape=shape, df=1).logpdf(prior.values[:9])
    assert Evidence([prior]).each(rows)[0] == pytest.approx(expected + prior.log_slopes[:9].sum())
    evidence = Evidence([prior])
    chained = Evidence([prior]).each(rows)[0] - Evidence([prior]).each(rows[:-1])[0]
    assert [evidence.predictive(r)[8] for r in (rows, rows[:-1])] == pytest.approx([chained] * 2)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (B > A, [((), ()), ((), ())]),
        (B < A, [((1,), ()), ((0,), ())]),
        (C > 0, [((), (1,)), ((), (0,))]),
    ],
    ids=["the larger", "the smaller", "a switch"],
)
def test_the_rules_between_two_pieces(labels, expected):
    excess = (np.stack([A, B]) - np.where(labels, B, A)) / 1e-3
    found = rules.infer(excess, labels.astype(int), *np.zeros((2, 2, 70), bool))
    assert [(tuple(rule.partners), tuple(rule.rivals)) for rule in found] == expected


@pytest.mark.parametrize("step", [1.0, 0.01, 0.25, 1 / 355])
def test_a_step_of_rounding_and_its_edge(step):
    values = 0.4 + step * np.round(5 * A)
    assert rounding.step_near(values, 0.4) == close(step, 1e-9) and not rounding.step_near(A, 0)
    assert rounding.edge(values, 0.4, step) == close(0.4 + step / 2, 1e-9)
    assert rounding.edge(values, 0.4 - step / 10, step) == close(0.4 - step / 2, 1e-9)


def test_the_origin_of_a_logarithm():
    assert fit_origin(POINTS, 7 - np.exp(A / 5 - B / 4), 0.0) == close(7, 1e-5)


def test_many_signs_at_one_place_do_not_diverge():
    x = np.concatenate([np.geomspace(1e-6, 1, 25), -np.geomspace(1e-6, 1, 25)])
    sites = propagate(
        300 * (x - 2), 9e4 * np.outer(x + 2, x + 2) + 1e-4 * np.eye(50), np.sign(x), None
    )
    assert np.isfinite(sites.shifts).all() and (sites.precisions > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_calls", "words"),
    [
        ("black_swan", 60, "2 smooth pieces; a jump"),
        ("buckling", 130, "2 smooth pieces; a jump"),
        ("worst_of_six", 150, "6 smooth pieces"),
        ("hidden", 90, "2 smooth pieces"),
        ("roof", 130, "3 smooth pieces"),
        ("suspension", 100, "a pole"),
        ("three_digits", 70, "steps of 1"),
    ],
)
def test_rough_problems(name, most_calls, words):
    problem = getattr(problems, name)()
    assert_right(result := bss.estimate(problem, seed=0), problem.reference)
    assert result.n_evaluations <= most_calls and words in result.message
    if name in ("suspension", "three_digits"):
        # Another threshold, across the gap between the pole's branches or some steps away.
        threshold, truth = (
            (40, problem.reference)
            if name == "suspension"
            else (10, Z.sf(10 * np.log(225.5 / 150)))
        )
        assert result.exceedance([threshold]).probability[0] == close(truth, 0.15)


def test_a_pole_is_placed_and_weighed_as_the_pieces_are():
    values = 5 + 1 / (A + 0.3 * B - 1)
    pole, score = poles.find([POINTS], values)
    scale = standardised(1 / (pole - values), -2 * np.log(np.abs(pole - values)))
    evidence = Evidence([Hypothesis.of(own, *scale, 0.0) for own, _ in shapes(POINTS)])
    assert pole == pytest.approx(5, abs=0.01)
    assert score == pytest.approx(evidence.each(np.arange(70)).max(), rel=1e-12)


@pytest.fixture(scope="module")
def branch():
    return bss.estimate(problems.if_else(), seed=0)


def test_a_branch_is_named(branch):
    assert_right(branch, problems.if_else().reference)
    assert "The output has 2 smooth pieces; a jump near x4 = 3.7" in branch.message
    (check,) = pickle.loads(pickle.dumps(branch)).diagnostics
    assert "2 smooth pieces" in check.model and check.predicted == pytest.approx(
        check.observed, abs=1e-3
    )


@pytest.mark.slow
def test_printed_digits_do_not_prolong_a_smooth_run():
    def peak(R, L, C):
        damping = R / 2 * np.sqrt(C / L)
        return np.round(1 + np.exp(-np.pi * damping / np.sqrt(1 - damping**2)), 6)

    laws = bss.lognormal(25, 1.25), bss.lognormal(1e-3, 1e-4), bss.lognormal(1e-6, 1e-7)
    problem = bss.Problem(peak, dict(zip("RLC", laws, strict=True)), above=1.43)
    assert_right(result := bss.estimate(problem, max_evaluations=60, seed=3), 5.97e-7)
    assert "output has" not in result.message


@pytest.mark.slow
def test_the_analyses_see_every_piece(branch):
    def truth(place=3.75, threshold=0.0):
        return Z.cdf(place) * Z.sf(4.75 - threshold) + Z.sf(place) * Z.sf(-1 - threshold)

    x = np.random.default_rng(0).normal(0, 1, (30, 4)) + np.outer(np.arange(30) % 2, [0, 0, 0, 7])
    model = branch.model.condition_on_observations(
        torch.zeros(1, 4).double(), torch.tensor([[4.75]]).double()
    )
    np.testing.assert_allclose(
        model.posterior(torch.tensor(x)).mean[:, 0], problems.if_else().function(x), atol=1e-3
    )
    assert branch.exceedance([1.0]).probability[0] == close(truth(threshold=1), 0.05)
    assert branch.under({"x4": stats.norm(0.1)}).probability == close(truth(3.65), 0.05)
    assert branch.modes()[0].point == pytest.approx([0, 0, 0, 3.75], abs=0.3)
    assert branch.sensitivities()["x4"].mean == close(Z.pdf(3.75) * Z.cdf(1), 0.15)
    assert truth() < bss.bounds.credible(branch, seed=0).value < 1.2 * truth()


@pytest.mark.slow
def test_the_picture_shows_the_pieces():
    ax = bss.plot.levels(bss.estimate(problems.rp25(), seed=0))
    assert {"piece 1", "piece 2"} <= set(ax.get_legend_handles_labels()[1])
    pyplot.close(ax.figure)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["if_else", "three_digits"])
def test_quantile(name):
    problem = getattr(problems, name)()
    result = bss.quantile(problem, problem.reference, max_evaluations=120, seed=0)
    assert result.converged and result.interval[0] < 0 < result.interval[1]


@pytest.mark.slow
def test_batches_and_a_resume():
    problem = problems.black_swan()
    head = bss.estimate(problem, batch_size=4, max_evaluations=20, seed=0)
    assert_right(bss.estimate(problem, batch_size=4, data=head, seed=0), problem.reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"),
    [("cantilever", 1), ("oscillator", 1), ("rp14", 1), ("rp53", 1)]
    + [("rp31", seed) for seed in (1, 2, 3, 8, 10)],
)
def test_smooth_problems_are_not_split(name, seed):
    assert "output has" not in bss.estimate(getattr(problems, name)(), seed=seed).message


@pytest.mark.parametrize("step", [0.0, 0.01])
def test_one_call_off_a_plane_is_worth_the_last_search(step, monkeypatch):
    monkeypatch.setattr(second_look, "Partitioner", search := Mock(wraps=Partitioner))
    monkeypatch.setattr(second_look, "_REFITS", 0)
    calls = Calls(POINTS, A + B + step * (C.max() == C), np.zeros(70, bool), 5.0)
    unfitted = Mock(hypotheses=lambda *_, **__: [])
    second_look.second_look(dictionary([POINTS], calls.values, 0.0), unfitted, calls, 0.0)
    assert search.called == bool(step)


def test_an_exponential_above_a_plateau_is_not_searched_for_pieces():
    x = np.r_[np.linspace(-2, 1, 7), np.linspace(2.7, 4.5, 12)]
    assert not _tame(np.exp(20 * x - 80) + 3 - 4, 2)
    assert _tame(np.maximum(x - 2.69, 0) ** 2 - 1, 2)


def test_two_directions_of_failure_are_tried_as_pieces():
    rng, d = np.random.default_rng(0), 12
    lobe = np.arange(80) % 2
    z = np.vstack([2 * rng.normal(size=(d + 5, d)), rng.normal(size=(80, d)) / 2])
    z[d + 5 :, :2] += 5 * np.eye(2)[lobe]
    values = (z[:, :2] + 0.05 * z[:, 2:4] ** 2).max(1)
    options = model_options(bss.Problem(None, [Z] * d, above=5), "cpu", "auto")
    hypotheses, labels = second_look.by_modes(Calls(z, values, values > 99, 5.0), options, 0.0)
    assert len(hypotheses) == 2 and len(set(zip(labels[d + 5 :], lobe, strict=True))) == 2
    one_lobe = np.r_[: d + 5, d + 5 : len(z) : 2]
    calls = Calls(z[one_lobe], values[one_lobe], values[one_lobe] > 99, 5.0)
    assert second_look.by_modes(calls, options, 0.0) is None
