"""No conclusion rests on earlier calls that the run's own contradict."""

from functools import partial

import numpy as np
import pytest

import torchbss as bss
from tests.helpers import BEAM, Counted, Z, assert_right, beam, deflection, plane

X = np.random.default_rng(0).normal([1e-3, 0.3], [4e-4, 0.05], (20, 2))
Y = deflection(*X.T)


def assert_contradicted(result):
    assert not result.converged and "New calls contradict" in result.message


@pytest.mark.parametrize(
    "y",
    [1000 * Y, Y / 1000, 1.1 * Y, -Y, np.where(np.arange(20) < 6, 1000 * Y, Y), Y[::-1]],
    ids=["mm", "km", "a tenth more", "sign", "some in mm", "other order"],
)
def test_data_of_another_simulator(y):
    assert_contradicted(result := bss.estimate(beam(), data=(X, y), seed=0))
    assert result.n_evaluations <= 12


@pytest.mark.parametrize(
    "method",
    [
        bss.bayesian_subset_simulation,
        partial(bss.sequential_design, n_samples=2000),
        partial(bss.quantile, probability=1e-5),
        partial(bss.estimate, batch_size=4),
    ],
)
def test_every_method(method):
    assert_contradicted(method(beam(), data=(X, 1000 * Y), seed=0))


@pytest.mark.slow
def test_a_bound(beam_result):
    with pytest.raises(ValueError, match="contradict the data") as caught:
        bss.bounds.importance_sampling(
            beam(lambda load, thickness: 2 * deflection(load, thickness)), beam_result, seed=0
        )
    assert len(caught.value.y) == 50


@pytest.mark.slow
def test_given_rows_alone_never_pass(beam_result):
    alone = bss.estimate(beam(), data=beam_result, max_evaluations=0, seed=0)
    assert not alone.converged and alone.interval[0] < BEAM < alone.interval[1]
    assert_contradicted(bss.estimate(beam(), data=(beam_result.x, 1.02 * beam_result.y), seed=0))


@pytest.mark.slow
def test_good_data_still_save_calls_even_if_rounded(beam_result):
    def printed(values):
        return np.vectorize(lambda value: float(f"{value:.5g}"))(values)

    for data in (X, Y), (printed(X), printed(Y)):
        assert_right(result := bss.estimate(beam(), data=data, seed=0), BEAM)
        assert result.n_evaluations < beam_result.n_evaluations - 3


@pytest.mark.slow
@pytest.mark.parametrize("calls", [3, 14])
@pytest.mark.parametrize("factor", [1000, 1.2])
def test_a_journal_whose_simulator_has_changed(tmp_path, calls, factor):
    bss.estimate(beam(), journal=(path := tmp_path / "j"), max_evaluations=calls, seed=0)
    changed = Counted(lambda load, thickness: factor * deflection(load, thickness))
    assert_contradicted(bss.estimate(beam(changed), journal=path, seed=0))
    changed.points.clear()
    assert_contradicted(bss.estimate(beam(changed), journal=path, seed=0))
    assert not changed.points


@pytest.mark.slow
def test_a_rough_output_and_declared_noise_contradict_nothing():
    problem = bss.problems.four_branch()
    head = bss.estimate(problem, max_evaluations=20, seed=0)
    assert_right(result := bss.estimate(problem, data=head, seed=0), problem.reference)
    assert len(np.unique(result.x, axis=0)) == len(result.x)
    rng = np.random.default_rng(0)
    noisy = beam(lambda **x: deflection(**x) + rng.normal(0, 3e-4, 1), noise="estimate")
    result = bss.estimate(noisy, data=(X, Y + rng.normal(0, 3e-4, 20)), max_evaluations=14, seed=0)
    assert "contradict" not in result.message


@pytest.mark.slow
def test_two_like_values_do_not_pass_for_a_flat_output(tmp_path):
    bss.estimate(beam(), journal=(path := tmp_path / "j"), max_evaluations=2, seed=2013)
    result = bss.estimate(beam(), journal=path, seed=2013)
    assert result.converged and len(np.unique(result.x, axis=0)) == len(result.x)


@pytest.mark.parametrize(
    "changed", [lambda t: 1.15 * t, lambda t: t + 0.3 * np.maximum(t - 2, 0)], ids=["gain", "yield"]
)
def test_a_simulator_that_has_changed_only_towards_failure(changed, plane_result):
    def function(a, b, idle):
        return 3 + 5 * changed((a + b - 3) / 5)

    problem = bss.Problem(function, plane().inputs, above=23)
    assert_contradicted(bss.estimate(problem, data=plane_result, rtol=0.1, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("side", [-1, 1])
def test_each_mode_of_the_old_runs_is_tested(side):
    old = bss.estimate(bss.Problem(lambda x: x[:, 0] ** 2, [Z, Z], above=16), seed=0)
    new = bss.Problem(lambda x: x[:, 0] ** 2 + (side * x[:, 0] - 2).clip(0), [Z, Z], above=16)
    assert_contradicted(bss.estimate(new, data=old, seed=0))


def test_a_bound_notices_a_small_change(beam_result):
    with pytest.raises(ValueError, match="contradict the data"):
        bss.bounds.importance_sampling(
            beam(lambda **x: 1.02 * deflection(**x)), beam_result, n_evaluations=9, seed=0
        )
