import dataclasses
import pickle
import random

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats

import torchbss as bss
from tests.helpers import BEAM, Counted, Z, assert_right, beam, close, deflection, first, python
from torchbss import problems
from torchbss.methods.queries import Purpose
from torchbss.result import findings_of


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "most_calls"),
    [
        (problems.cantilever(), 22),
        (problems.four_branch(), 60),
        (problems.rp31(), 36),
        (problems.rp54(), 55),
        (problems.rp110(), 60),
        (problems.rp111(), 45),
        (problems.sinc(), 100),
    ],
    ids=["beam", "four_branch", "rp31", "rp54", "rp110", "rp111", "sinc"],
)
def test_known_answers(problem, most_calls):
    problem.function = counted = Counted(problem.function)
    result = bss.estimate(problem, seed=0)
    assert_right(result, problem.reference)
    assert result.n_evaluations == len(counted.points) == len(result.history) <= most_calls
    np.testing.assert_array_equal(result.x, counted.points)
    assert result.interval == close((result.probability,) * 2, 0.05)


@pytest.mark.slow
def test_a_steep_mode_off_the_axes_is_found():
    def function(x):
        return np.minimum(4 - x[:, 0], 12 * (4 - (x[:, 1] - x[:, 2]) / 2**0.5))

    assert_right(bss.estimate(bss.Problem(function, [Z] * 3, below=0), seed=0), 2 * Z.sf(4))


@pytest.mark.slow
def test_failure_that_ends_again_is_not_taken_for_a_half_space():
    def response(ratio, force):
        return force / np.hypot(1 - ratio**2, 0.06 * ratio)

    ratio, force = stats.norm(0.7, 0.07), bss.lognormal(1, 0.2)
    grid = np.linspace(0.7, 1.3, 6001)
    truth = np.trapezoid(ratio.pdf(grid) * force.sf(14 / response(grid, 1)), grid)
    problem = bss.Problem(response, {"ratio": ratio, "force": force}, above=14)
    assert_right(bss.estimate(problem, seed=2), truth)


@pytest.mark.slow
def test_the_far_side_of_a_pole_is_not_counted():
    load, size = stats.norm(5, 1), stats.norm(1, 0.25)
    problem = bss.Problem(lambda x: 50 - x[:, 0] / x[:, 1], [load, size], below=0)
    result = bss.estimate(problem, max_evaluations=130, seed=2)
    # A half-space would put a fifth of the failures at negative sizes, where there are none.
    sizes = np.linspace(0, 0.4, 4001)
    assert_right(result, np.trapezoid(size.pdf(sizes) * load.sf(50 * sizes), sizes))
    assert (result.samples[:, 1] < 0).mean() < 0.02


@pytest.mark.slow
def test_a_search_that_still_explores_is_not_given_up():
    def ishigami(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    problem = bss.Problem(ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 3, below=-9)
    # The second input is integrated in closed form.
    a, c = np.meshgrid(*[(np.arange(2000) + 0.5) / 1000 * np.pi - np.pi] * 2)
    room = (-9 - np.sin(a) * (1 + 0.1 * c**4)).clip(0) / 7
    result, truth = bss.estimate(problem, seed=2), np.arcsin(room**0.5).mean() * 2 / np.pi
    # Four of the six modes lie in corners, with an eighth each. Some runs meet only two of those.
    assert result.converged and 0.7 < result.probability / truth < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("problem", [problems.rp25(system=True), problems.four_branch(system=True)])
def test_systems_are_cheap(problem):
    result = bss.estimate(problem, seed=0)
    assert_right(result, problem.reference)
    assert result.n_evaluations <= 24 and result.y.ndim == 2


@pytest.mark.slow
def test_cut_sets_and_their_shares():
    problem = bss.Problem(lambda x: x - [2, 2, 3.2], [Z] * 3, above=0, system=[[0, 1], [2]])
    pair, single = Z.sf(2) ** 2, Z.sf(3.2)
    result = bss.estimate(problem, seed=0)
    assert_right(result, total := pair + single - pair * single)
    expected = {0: pair / total, 1: pair / total, 2: single / total}
    assert result.components == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_a_minor_mode_gets_its_share():
    result = bss.estimate(
        bss.Problem(lambda x: x - [3, 5.3], [Z] * 2, above=0, system="series"), seed=0
    )
    assert result.components[1] == close(Z.sf(5.3) / Z.sf(3), 0.1) and "below 1%" in str(result)


@pytest.mark.slow
def test_the_error_follows_the_request():
    problem = problems.oscillator()
    calls = []
    for rtol in (0.2, 0.05, 0.01):
        assert_right(result := bss.estimate(problem, rtol=rtol, seed=0), problem.reference, rtol)
        calls.append(result.n_evaluations)
    assert max(calls[:2]) < calls[2] and calls[1] <= 70  # the checks set the cost of the first two


@pytest.mark.slow
def test_a_hundred_inputs():
    problem = problems.sum100()
    assert_right(result := bss.estimate(problem, batch_size=8, seed=0), problem.reference)
    assert result.n_evaluations <= 180


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"backend": "torch"},
        {"batch_size": 4},
        {"kernel": gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=2))},
        {"kernel": gpytorch.kernels.RQKernel(ard_num_dims=2)},
        {"n_particles": 40_000},
    ],
    ids=["torch", "batch", "fused kernel", "other kernel", "particles"],
)
def test_options(options):
    assert_right(bss.estimate(beam(), seed=0, **options), BEAM)


def test_the_result(beam_result):
    result = pickle.loads(pickle.dumps(beam_result))
    assert result.reliability_index == pytest.approx(Z.isf(result.probability))
    assert (deflection(*result.samples.T) > 6 / 325).mean() > 0.95
    np.testing.assert_allclose(result.y, deflection(*result.x.T))
    assert result.history[-1].interval == result.interval
    assert result.stages[-1].threshold == 6 / 325
    assert [s.conditional_probability for s in result.stages[:-1]] == close(
        [0.1] * (len(result.stages) - 1), 0.02
    )
    (check,) = result.diagnostics
    assert ((check.low <= check.observed) & (check.observed <= check.high)).mean() > 0.7
    assert len(str(result).splitlines()) == 4 and f"{result.probability:.4g}" in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.probability = 0
    with pytest.raises(ValueError, match="read-only"):
        result.x[0, 0] = 0


@pytest.mark.slow
def test_each_call_records_what_chose_it(beam_result):
    purposes = list(findings_of(beam_result).purposes)
    assert purposes[:6] == [Purpose.DESIGN] * 6 and len(purposes) == beam_result.n_evaluations
    assert {Purpose.CONFIRM, Purpose.EXPLORE} <= set(purposes[6:]) and Purpose.GIVEN not in purposes
    again = bss.estimate(beam(), data=(beam_result.x[:8], beam_result.y[:8]), seed=0)
    assert list(findings_of(again).purposes[:8]) == [Purpose.GIVEN] * 8


def test_the_same_seed_gives_the_same_bits_and_no_global_state_changes(beam_result):
    def state():
        generators = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        return (
            generators,
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )

    before = state()
    again = bss.estimate(beam(), seed=0)
    bss.subset_simulation(beam(), n_particles=500)
    assert state() == before
    assert again.interval == beam_result.interval
    np.testing.assert_array_equal(again.samples, beam_result.samples)


@pytest.mark.slow
def test_a_run_loads_neither_botorch_nor_matplotlib_and_prints_nothing():
    code = """
import sys, torchbss as bss
assert "torch" not in sys.modules
bss.estimate(bss.problems.rp53(), seed=0)
assert not {"botorch", "matplotlib", "pandas"} & set(sys.modules)
"""
    assert [line for line in python(code).splitlines() if "compiling" not in line] == []


def test_the_progress_line(capsys):
    bss.estimate(problems.four_branch(), max_evaluations=12, seed=0, progress=True)
    shown = capsys.readouterr().err
    assert "first design: 1 calls" in shown and "p = " in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0}, "rtol must be positive"),
        ({"rtol": 5}, "write 5% as 0.05"),
        ({"n_particles": 10**8}, "n_particles must be at most"),
        ({"n_particles": 3}, "n_particles must be at least"),
        ({"max_evaluations": 5000}, "at most 2,000"),
        ({"batch_size": 1.5}, "whole number"),
        ({"backend": "cupy"}, "backend must be"),
        ({"device": "gpu"}, "device must be"),
        ({"kernel": "matern"}, "GPyTorch kernel"),
        ({"kernel": gpytorch.kernels.RBFKernel(ard_num_dims=5)}, "2 random inputs"),
        ({"seed": -1}, "seed must be"),
        ({"executor": 4}, "executor must be"),
        ({"callback": 1}, "callable"),
        ({"data": np.ones((4, 3))}, "data must be"),
        ({"data": (np.ones((4, 3)), np.ones(4))}, r"shape \(n, 2\)"),
        ({"data": (np.ones((4, 2)), np.ones(3))}, r"shape \(3,\) for 4"),
    ],
)
def test_bad_arguments_cost_no_call(options, message):
    counted = Counted(deflection)
    with pytest.raises((ValueError, TypeError), match=message):
        bss.estimate(beam(counted), **options)
    assert not counted.points


@pytest.mark.slow
def test_too_many_inputs_are_refused():
    with pytest.raises(ValueError, match=r"at most 10,000: .* far too low"):
        bss.estimate(bss.Problem(first, [Z] * 10_001, above=3))
    with pytest.raises(ValueError, match="at most 100: use estimate with its default model"):
        bss.bayesian_subset_simulation(bss.Problem(first, [Z] * 101, above=3))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cantilever", "four_branch"])
def test_quantile_returns_the_papers_thresholds(name):
    problem = getattr(problems, name)()
    side = "above" if problem.below is None else "below"
    blind = bss.Problem(problem.function, problem.inputs, **{side: 123.0})
    result = bss.quantile(blind, problem.reference, seed=0)
    assert result.converged and result.probability == problem.reference
    assert result.interval[0] <= problem.event.threshold <= result.interval[1]
    assert np.diff(result.interval) < 0.01 * np.ptp(result.y)


@pytest.mark.slow
def test_quantile_of_a_system():
    problem = bss.Problem(lambda x: x, [stats.norm(1, 2)] * 2, below=0, system="series")
    expected = 1 + 2 * Z.ppf(0.5e-5)
    assert bss.quantile(problem, 1e-5, seed=0).threshold == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_an_early_quantile_can_miss_a_mode_and_says_so():
    branches = problems.four_branch()
    short = [bss.quantile(branches, 5.5965e-9, max_evaluations=15, seed=s) for s in range(6)]
    assert sum(own.interval[0] < -4 < own.interval[1] for own in short) >= 5
    assert all(not own.converged and "no call has met" in own.message for own in short)
    assert np.isnan(bss.quantile(branches, 1e-5, max_evaluations=3).threshold)
    with pytest.raises(ValueError, match="between 0 and 1"):
        bss.quantile(branches, 1.0)
