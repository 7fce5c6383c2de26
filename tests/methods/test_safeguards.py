"""Each safeguard of `estimate`, on a case that goes wrong without it."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch

import torchbss as bss
from benchmarks.random_problems import random_problem
from tests.helpers import Z, assert_right, close, first
from torchbss.integration import interval
from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.methods import blind_spots
from torchbss.methods.rules.separation import central_half_space
from torchbss.result import findings_of
from torchbss.smc.likelihood import Prediction
from torchbss.surrogate.fitting.calibration import inflation


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [("islands", 10), ("islands", 12), ("jump", 14), ("jump", 16)],
    ids=["errors of one sign", "the same", "a safer piece", "a switch that no call is near"],
)
def test_the_interval_holds_where_the_model_is_too_sure(kind, seed):
    problem = random_problem(kind, seed)
    assert_right(bss.estimate(problem, seed=seed), problem.reference)


def test_the_central_half_space():
    outside = np.array([[0.0, 0], [3, 4], [3, -4], [-5, 0]])
    assert np.allclose(central_half_space(np.array([[6.0, 2], [6, -2]]), outside), [1, 0])
    assert central_half_space(np.array([[6.0, 0], [-6, 0]]), outside) is None


def test_recent_errors_widen_the_deviations():
    assert inflation(np.full(40, 3.0)) == close(3, 0.1) and inflation(np.zeros(40)) == 1
    assert inflation(np.append(np.full(20, 3.0), np.ones(20))) < 1.1


@pytest.mark.slow
def test_few_calls_cannot_average_out_many_errors(generator, monkeypatch):
    result = bss.estimate(bss.problems.truss(), max_evaluations=35, seed=0)
    belief = findings_of(result).belief
    cloud = Sampler(belief, POOL_SIZE, generator).draw(belief)
    offset = cloud.widened(1.0).doubts().sum().item()
    monkeypatch.setattr(interval, "posterior_error", lambda *_: np.zeros(1))
    assert interval.error_budget(cloud, generator, 0.0).surrogate > offset / 35**0.5


def test_the_variance_grows_where_the_errors_do():
    x = np.random.default_rng(0).uniform(-4, 4, (70, 2))
    y = np.sin(x[:, 0]) + np.exp(-(x**2).sum(1) / 2) * np.cos(9 * x[:, 1])
    result = bss.estimate(bss.Problem(None, [Z, Z], above=0.9), data=(x, y), max_evaluations=0)
    posterior = findings_of(result).belief.components[0].posterior
    distances = torch.as_tensor(posterior.factors.design).norm(dim=1)
    assert posterior.local[distances < 1.5].mean() > 3 * posterior.local[distances > 3.5].mean()


def test_an_early_stop_says_what_is_not_known():
    result = bss.estimate(bss.Problem(first, [Z] * 30, above=9), max_evaluations=30, seed=0)
    assert "No failure was found yet" in result.message
    assert result.interval[0] == 0 and result.interval[1] > 1e-3  # a half-space without a call


@pytest.mark.parametrize(("name", "calls"), [("rp25", 9), ("rp110", 11)])
def test_an_early_stop_allows_for_a_piece_without_a_model(name, calls):
    problem = getattr(bss.problems, name)()
    result = bss.estimate(problem, max_evaluations=calls, seed=2000)
    assert result.interval[0] < 0.02 * problem.reference < problem.reference < result.interval[1]


@pytest.mark.slow
def test_failed_probes_that_the_surrogate_passes_over_are_named():
    problem = bss.Problem(lambda x: np.where(x[:, 0] < -6, 4.1, x[:, 0]), [Z] * 60, above=4)
    assert_right(result := bss.estimate(problem, rtol=0.1, seed=0), Z.sf(4) + Z.sf(6), 0.1)
    failed = result.x[result.probes & (result.y > 4)]
    there = findings_of(result).belief(torch.from_numpy(failed))
    count = int((there.h < -1).all(1).sum())
    assert count and f"predicts safety at {count} of the probes that failed" in result.message
    assert result.message.count("system=") == 1


@pytest.mark.parametrize(("mean", "named"), [(-4e-6, False), (-0.1, True)])
def test_a_failed_probe_on_the_threshold_is_no_sign_of_a_missed_mode(mean, named):
    there = Prediction(torch.tensor([[mean]]), torch.tensor([[3e-4]]), ((0,),))
    run = Mock(learn=lambda: Mock(return_value=there))
    run.rows_of.return_value, run.data.exploratory = [0], np.array([True])
    run.probed_failures.return_value = np.array([True])
    assert ("may lack" in blind_spots._failed_probes(run)) == named


@pytest.mark.slow
def test_unexplored_directions_are_named():
    many, few = (bss.estimate(bss.Problem(first, [Z] * d, above=4), seed=0) for d in (50, 2))
    assert many.converged and "directions unexplored" in repr(many).replace("\n" + " " * 17, "")
    assert "system=" in many.message and "unexplored" not in few.message
    assert "may lack" not in many.message + few.message
