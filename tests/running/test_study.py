import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import torchbss as bss
from tests.helpers import BEAM, Counted, assert_right, beam, deflection


def simulate(x):
    return deflection(*np.transpose(x))


@pytest.mark.slow
def test_a_study_is_estimate(beam_result):
    study = bss.Study(beam(None), seed=0)
    while not study.done:
        study.tell(x := study.ask(), simulate(x))
        if len(study.x) == 10:
            assert not study.result().converged  # looking must not change the course
    assert study.result().interval == beam_result.interval
    assert study.ask().shape == (0, 2)


@pytest.mark.slow
def test_results_late_in_part_rounded_and_unasked():
    rng, study, out = np.random.default_rng(0), bss.Study(beam(None), batch_size=3, seed=0), []
    study.tell({"thickness": [0.25], "load": [1.2e-3]}, simulate([[1.2e-3, 0.25]]))
    while not study.done:
        out += list(study.ask())
        rng.shuffle(out)
        for _ in range(min(len(out), 2 if len(out) < 6 else 4)):
            point = [float(f"{value:.5g}") for value in out.pop()]
            study.tell(point, float(f"{simulate(point):.7g}"))
        assert sorted(map(tuple, study.pending)) == sorted(map(tuple, out))
    assert_right(study.result(), BEAM)
    assert len(np.unique(study.x, axis=0)) == len(study.x)


@pytest.mark.slow
def test_a_told_crash_raises_after_all_is_recorded():
    study = bss.Study(beam(None), batch_size=3, seed=0)
    x = study.ask()
    with pytest.raises(bss.SimulatorError, match="gave NaN"):
        study.tell(x, simulate(x) * [np.nan, 1, 1])
    assert len(study.x) == 3 and not len(study.pending)
    while not study.done:
        study.tell(x := study.ask(), simulate(x))
    assert_right(study.result(), BEAM)


@pytest.mark.slow
def test_a_late_surprise_reopens_a_study(beam_result):
    study = bss.Study(beam(None), data=beam_result, seed=0)
    while not study.done:
        study.tell(x := study.ask(), simulate(x))
    study.tell([1e-3, 0.39], 1.0)
    assert not study.done


def test_pending_points_count_against_the_budget_until_cancelled():
    study = bss.Study(beam(None), max_evaluations=5, batch_size=4, seed=0)
    first, second, third = study.ask(), study.ask(), study.ask()
    assert [len(x) for x in (first, second, third)] == [4, 1, 0]
    study.cancel(first[:2])
    assert len(study.ask()) == 2
    with pytest.raises(ValueError, match="not pending"):
        study.cancel([[1.0, 1.0]])


def test_two_values_for_one_point_warn():
    study = bss.Study(beam(None), batch_size=3, seed=0)
    study.tell(x := study.ask(), simulate(x))
    with pytest.warns(bss.TorchBSSWarning, match="noise="):
        study.tell(x[0], 1.0)


def test_a_callback_watches_and_ends_a_run():
    seen = []
    result = bss.estimate(beam(), seed=0, callback=lambda s: seen.append(s) or s.n_evaluations >= 9)
    assert [step.n_evaluations for step in seen] == list(range(1, 10))
    assert not result.converged and "callback" in result.message and len(result.x) == 9


def test_max_time(monkeypatch):
    counted = Counted(deflection)
    monkeypatch.setattr(time, "monotonic", lambda: 60.0 * len(counted.points))
    result = bss.estimate(beam(counted), max_time=500, seed=0)
    assert result.n_evaluations == 9 and "max_time" in result.message


@pytest.mark.slow
def test_ctrl_c_leaves_every_call_reachable(tmp_path):
    def interrupted(load, thickness):
        if len(counted.points) == 10:
            raise KeyboardInterrupt
        return deflection(load, thickness)

    counted = Counted(interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        bss.estimate(beam(counted, on_error="safe"), seed=0)
    np.testing.assert_array_equal(caught.value.x, counted.points[:9])
    (rescue,) = tmp_path.glob("torchbss-rescue-*")
    assert str(rescue) in caught.value.__notes__[0]
    resumed = bss.estimate(beam(), data=rescue, seed=0)
    assert_right(resumed, BEAM)
    assert len(resumed.x) == resumed.n_evaluations + 9


@pytest.mark.slow
def test_a_study_survives_an_interrupt_in_the_fit(monkeypatch):
    study = bss.Study(beam(None), batch_size=8, seed=0)
    study.tell(x := study.ask(), simulate(x))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "torchbss.surrogate.fitting.reml.fit",
            lambda *a, **k: (_ for _ in ()).throw(KeyboardInterrupt),
        )
        study.ask()
    while not study.done:
        study.tell(x := study.ask(), simulate(x))
    assert_right(study.result(), BEAM)


def test_a_study_is_kept_by_its_journal_not_by_pickle():
    study = bss.Study(beam(), seed=0)
    study.ask(2)
    assert repr(study) == "<Study: 0 calls, 2 pending>"
    with pytest.raises(TypeError, match="journal="):
        pickle.dumps(study)


@pytest.mark.slow
def test_a_loop_that_rounds_coarsely_ends():
    study = bss.Study(beam(None), batch_size=4, max_evaluations=40, seed=0)
    while not study.done:
        study.tell(x := study.ask().round(4), simulate(x))
        assert len(x) and not len(study.pending)
    assert_right(study.result(), BEAM)


def test_a_blocked_ask_warns():
    study = bss.Study(beam(None), max_evaluations=2, batch_size=2, seed=0)
    study.ask()
    with pytest.warns(bss.TorchBSSWarning, match="2 in study.pending"):
        assert not len(study.ask())


def test_a_told_point_answers_only_its_own_request():
    tight = {"a": stats.norm(100, 0.01), "b": stats.norm(99.9, 0.01)}
    study = bss.Study(bss.Problem(None, tight, below=0.04), batch_size=4, seed=0)
    x = study.ask()
    for point in (x[0], x[0], x[1] + 0.01):
        study.tell(point, point[0] - point[1])
    np.testing.assert_array_equal(study.pending, x[1:])
    study.tell(x[1:].round(3), x[1:] @ [1, -1])
    assert not len(study.pending) and len(study.x) == 5


@pytest.mark.slow
def test_a_whole_sheet_may_be_told_again(beam_result):
    study, sheet = bss.Study(beam(None), seed=0), np.empty((0, 2))
    while not study.done:
        sheet = np.vstack([sheet, study.ask()])
        study.tell(sheet, simulate(sheet))
    np.testing.assert_array_equal(study.x, beam_result.x)


@pytest.mark.slow
def test_threads_share_a_study():
    def work(_):
        while not study.done:
            study.tell(x := study.ask(), simulate(x))

    study = bss.Study(beam(None), max_evaluations=40, seed=0)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert len(np.unique(study.x, axis=0)) == len(study.x)
    assert_right(study.result(), BEAM)
