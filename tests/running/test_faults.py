"""Only a crash that is about its point may teach the surrogate, or stay in the journal."""

import errno
import json
import subprocess

import numpy as np
import pytest
import torch

import torchbss as bss
from tests.helpers import BEAM, Counted, Z, assert_right, beam, deflection, first


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal"


def failing(calls, error=RuntimeError("a slip")):  # noqa: B008
    def function(load, thickness):
        if len(counted.points) in calls:
            raise error
        return deflection(load, thickness)

    counted = Counted(function)
    return counted


@pytest.mark.slow
@pytest.mark.parametrize("source", ["journal", "old journal", "pair", "rescue file"])
@pytest.mark.parametrize("call", [1, 4])
def test_a_crash_that_ended_a_run_is_tried_again(path, source, call):
    with pytest.raises(bss.SimulatorError) as caught:
        bss.estimate(beam(failing({call})), journal=path if "journal" in source else None, seed=0)
    options = {"journal": path}
    if source == "old journal":
        path.write_text(path.read_text().replace(', "on_error": "raise"', ""))
    elif source != "journal":
        files = list(path.parent.glob("torchbss-rescue-*"))
        options = {"data": (caught.value.x, caught.value.y) if source == "pair" else files[0]}
    result = bss.estimate(beam(on_error="failure"), seed=0, **options)
    assert_right(result, BEAM)
    assert np.isfinite(result.y).all() and "crash" not in result.message
    assert (result.x[call - 1] == caught.value.point).all()


@pytest.mark.slow
def test_a_crash_that_was_counted_stays_until_all_are_retried(path):
    bss.estimate(beam(failing({4, 5}), on_error="safe"), journal=path, max_evaluations=5, seed=0)
    kept = bss.estimate(beam(on_error="safe"), journal=path, max_evaluations=7, seed=0)
    assert np.isnan(kept.y).sum() == 2
    mended = bss.estimate(beam(on_error="safe"), journal=path, retry_crashes=True, seed=0)
    assert_right(mended, BEAM)
    assert np.isfinite(mended.y).all()


@pytest.mark.slow
def test_a_first_design_of_crashes_stops_and_is_tried_again(path):
    def solver(pattern):
        return bss.Command(["echo", "value", "{{x1}}"], output=pattern)

    result = bss.estimate(
        bss.Problem(solver(r"valeu (.*)"), [Z], above=3, on_error="failure"), journal=path
    )
    assert (
        result.n_evaluations == 6
        and not result.converged
        and "'valeu (.*)' is not in" in result.message
    )
    assert any(str(folder) in str(result) for folder in path.parent.glob("torchbss-call-*"))
    mended = bss.Problem(solver(r"value (.*)"), [Z], above=3, on_error="failure")
    assert_right(bss.estimate(mended, journal=path, seed=0), Z.sf(3))


@pytest.mark.slow
def test_a_simulator_that_breaks_in_mid_run(path):
    broken = bss.estimate(beam(failing(range(10, 500)), on_error="failure"), journal=path, seed=0)
    assert not broken.converged and "now crashes" in broken.message and broken.n_evaluations < 20
    assert_right(bss.estimate(beam(on_error="failure"), journal=path, seed=0), BEAM)


@pytest.mark.parametrize("method", [bss.monte_carlo, bss.subset_simulation, bss.form])
def test_nothing_but_crashes_is_no_answer(method):
    result = method(
        bss.Problem(lambda x: 1 / 0, [Z], above=3, on_error="failure", vectorized=False)
    )
    assert not result.converged and "ZeroDivision" in result.message and result.n_evaluations <= 50


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, "No space left on device"),
        MemoryError(),
        subprocess.CalledProcessError(-9, "solver"),
        ModuleNotFoundError("No module named 'mesher'"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_other_faults_end_the_run_and_leave_the_point_pending(path, error):
    with pytest.raises(bss.SimulatorError, match="not of the point") as caught:
        bss.estimate(beam(failing({3}, error), on_error="failure"), journal=path, seed=0)
    with bss.Study(beam(), journal=path) as study:
        assert len(study.y) == 2 and (study.pending == caught.value.point).all()
    with pytest.raises(bss.SimulatorError, match="not of the point"):
        bss.monte_carlo(beam(failing({3}, error), on_error="failure", vectorized=False))


@pytest.mark.parametrize(
    ("script", "workdir"),
    [
        ("kill -9 $$", "calls"),
        ("echo 1 > /dev/full", "calls"),
        ("echo 1", "journal/calls"),
        ("no-such-solver", "calls"),
    ],
    ids=["killed", "full disk", "no folder", "no program"],
)
def test_a_solvers_faults_are_not_failures(path, script, workdir):
    args = ["bash", "-c", script, "{{x1}}"]
    solver = bss.Command(args, output="(1)", workdir=path.parent / workdir, env={"LC_ALL": "C"})
    with pytest.raises(bss.SimulatorError, match="not of the point"):
        bss.estimate(bss.Problem(solver, [Z], above=3, on_error="failure"), journal=path)
    assert not any("y" in json.loads(line) for line in path.read_text().splitlines())


def test_two_outputs_without_a_system_cost_no_call(path):
    log = path.with_name("log")
    solver = bss.Command(
        ["sh", "-c", f"echo a {{{{x1}}}} b 2 | tee -a {log}"], output=[r"a (\S+)", r"b (\S+)"]
    )
    with pytest.raises(bss.SimulatorError, match="system=") as caught:
        bss.estimate(bss.Problem(solver, [Z], above=3), journal=path)
    assert (caught.value.x.tolist(), caught.value.y.tolist()) == ([[0]], [[0, 2]])
    problem = bss.Problem(solver, [Z], above=3, system="series")
    assert bss.estimate(problem, journal=path, max_evaluations=1).y.tolist() == [[0, 2]]
    assert len(log.read_text().splitlines()) == 1


def test_a_journal_that_is_no_path_is_named():
    with pytest.raises(TypeError, match="journal must be"):
        bss.estimate(bss.Problem(first, [Z], above=3), journal=True)


@pytest.mark.parametrize("method", [bss.estimate, bss.monte_carlo])
def test_an_error_of_the_first_call_is_taken_for_a_mistake(method):
    problem = bss.Problem(lambda x: x @ torch.ones(2), [Z, Z], above=4, tensors=True)
    with pytest.raises(bss.SimulatorError, match="mistake.*float64") as caught:
        method(problem)
    assert "on_error" not in str(caught.value)


def test_a_module_gets_its_own_dtype():
    torch.nn.init.ones_((layer := torch.nn.Linear(2, 1, bias=False)).weight)
    for function in (layer, layer.forward):
        result = bss.monte_carlo(bss.Problem(function, [Z, Z], above=4, tensors=True), n_samples=9)
        np.testing.assert_allclose(result.y, result.x.sum(1), atol=1e-6)
