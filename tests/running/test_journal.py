import errno
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time

import numpy as np
import pytest

import torchbss as bss
from tests.helpers import BEAM, ROOT, Counted, Z, assert_right, beam, deflection, python

SAMPLE = ROOT / "tests/data/journal-v1.jsonl"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "beam.jsonl"


def results_in(path):
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [tuple(record["x"]) for record in map(json.loads, lines) if "x" in record]


def test_version_1_opens_whole(path):
    shutil.copy(SAMPLE, path)
    with bss.Study(beam(None), journal=path) as study:
        np.testing.assert_array_equal(study.x, [[0.001, 0.3], [0.0015, 0.1], [0.0016, 0.15]])
        np.testing.assert_array_equal(study.y, [0.0027692307692307695, np.nan, np.inf])
        np.testing.assert_array_equal(study.pending, [[0.0012, 0.25]])
        assert study.result().probes.tolist() == [False, True, False]
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_inputs_in_another_order(path):
    shutil.copy(SAMPLE, path)
    with bss.Study(bss.Problem(None, {"thickness": Z, "load": Z}, above=1), journal=path) as study:
        study.tell([0.25, 0.0012], 0.5)
        assert study.x[0].tolist() == [0.3, 0.001] and not len(study.pending)
    assert results_in(path)[-1] == (0.0012, 0.25)


@pytest.mark.slow
def test_a_finished_run_needs_few_calls_or_none(path):
    first = bss.estimate(beam(), journal=path, seed=0)
    again = bss.estimate(beam(), journal=path, data=first, seed=0)
    assert_right(again, BEAM)
    assert again.n_evaluations <= 3 and len(again.x) == len(first.x) + again.n_evaluations


def test_a_restart_does_not_double_the_budget(path):
    counts = [
        bss.estimate(beam(), journal=path, max_evaluations=n).n_evaluations for n in (4, 4, 6)
    ]
    assert counts == [4, 0, 2]


def test_each_result_is_synced_before_the_next_call(path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (fsync(fd), synced.append(len(results_in(path)))))

    def function(load, thickness):
        assert synced[-1] == len(counted.points) - 1
        return deflection(load, thickness)

    counted = Counted(function)
    assert bss.estimate(beam(counted), journal=path, max_evaluations=5).n_evaluations == 5


def test_a_torn_line_is_dropped_with_a_warning(path):
    path.write_bytes(SAMPLE.read_bytes()[:-9])
    with pytest.warns(bss.TorchBSSWarning, match="last line"):
        result = bss.estimate(beam(), journal=path, max_evaluations=4)
    assert results_in(path) == list(map(tuple, result.x))
    assert result.x[2].tolist() == [0.0012, 0.25]  # the call that was out comes first


def test_a_whole_last_line_without_its_newline_is_kept(path):
    path.write_bytes(SAMPLE.read_bytes().rstrip())
    bss.estimate(beam(), journal=path, max_evaluations=4)
    assert len(results_in(path)) == 4 and results_in(path)[2] == (0.0016, 0.15)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"load"', b'"force"', "written for the inputs"),
        (b'"version": 1', b'"version": 3', "upgrade torchbss"),
        (b'{"format"', b"load,y", "not a torchbss journal"),
        (b'{"cancel": 2}', b'{"can', "line 6 is damaged"),
    ],
)
def test_refused_journals_are_left_untouched(path, old, new, message):
    path.write_bytes(content := SAMPLE.read_bytes().replace(old, new)[:-3])
    with pytest.raises(bss.JournalError, match=message):
        bss.estimate(beam(), journal=path)
    assert path.read_bytes() == content and list(path.parent.iterdir()) == [path]


def test_a_last_line_spoilt_by_an_edit_is_not_dropped_as_torn(path):
    path.write_bytes(content := SAMPLE.read_bytes().removesuffix(b"}\n") + b",}\n")
    with pytest.raises(bss.JournalError, match="damaged"):
        bss.estimate(beam(), journal=path)
    assert path.read_bytes() == content


@pytest.mark.slow
def test_one_process_at_a_time(path):
    code = """
import sys, torchbss as bss
from tests.helpers import beam
try:
    bss.Study(beam(), journal=sys.argv[1])
except bss.JournalError as error:
    print(error)
"""
    older = bss.Study(beam(), journal=path)
    with bss.Study(beam(), journal=path):  # as when a notebook cell is run again
        assert "in use by another process" in python(code, path)
        with pytest.raises(bss.JournalError, match="newer run"):
            older.ask()


def test_a_full_disk_loses_nothing(path, monkeypatch):
    def full(fd):
        if len(counted.points) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    counted = Counted(deflection)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as caught:
        bss.estimate(beam(counted), journal=path)
    np.testing.assert_array_equal(caught.value.x, counted.points)


def test_a_study_catches_up_once_the_disk_has_room(path, monkeypatch):
    study = bss.Study(beam(None), journal=path, batch_size=2)
    x = study.ask()
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(os, "fsync", lambda fd: os.close(-1))
        study.tell(x[0], 0.001)
    study.tell(x[1], 0.002)
    assert results_in(path) == list(map(tuple, x))


def kill_and_resume(folder):
    """Runs in its own process, whose forks start at once because everything is imported."""
    path, log = folder / "beam.jsonl", folder / "calls.log"
    rng, context = random.Random(0), multiprocessing.get_context("fork")
    problem = bss.problems.four_branch()
    bss.estimate(problem, max_evaluations=9, seed=0)
    function = problem.function

    def logged(x):
        with open(log, "a") as file:
            file.write(json.dumps(x[0].tolist()) + "\n")
        time.sleep(0.05)
        return function(x)

    def started():
        return [tuple(json.loads(line)) for line in log.read_text().splitlines()]

    problem.function = logged
    log.touch()
    for _ in range(20):
        saved, before = results_in(path), len(started())
        run = context.Process(
            target=bss.estimate, args=[problem], kwargs={"journal": path, "seed": 0}
        )
        run.start()
        while len(started()) == before and run.is_alive():
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.15))
        run.kill()
        run.join()
        assert run.exitcode == -signal.SIGKILL
        calls, now = started()[before:], results_in(path)
        assert not set(calls) & set(saved), "a finished call was repeated"
        # Only the call under way at the kill may lack its result.
        assert now in (saved + calls, saved + calls[:-1]), "a finished call was lost"
    result = bss.estimate(problem, journal=path, seed=0)
    assert_right(result, problem.reference)
    assert len(set(results_in(path))) == len(result.x) > result.n_evaluations + 10


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks, and sends SIGKILL")
def test_twenty_kills(tmp_path):
    code = "import sys, pathlib, tests.running.test_journal as t;"
    code += "t.kill_and_resume(pathlib.Path(sys.argv[1]))"
    python(code, tmp_path, timeout=300)
    assert len(results_in(tmp_path / "beam.jsonl")) > 20


def asked(path):
    study = bss.Study(beam(None), journal=path, batch_size=2, seed=0)
    return study, (x := study.ask()), deflection(*x.T)


def no_room(descriptor):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_closing_a_study_writes_what_a_full_disk_held_back(path, monkeypatch):
    study, x, y = asked(path)
    before = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(OSError) as caught:
        patch.setattr(os, "fsync", no_room)
        study.tell(x, y)
    np.testing.assert_array_equal(caught.value.y, y)
    os.truncate(path, len(before) + 9)
    study.close()
    assert results_in(path) == list(map(tuple, x))


def test_a_backup_leaves_the_lock_in_place(path, tmp_path_factory):
    fcntl = pytest.importorskip("fcntl")
    with bss.Study(beam(None), journal=path), open(f"{path}.lock") as other:
        shutil.copytree(path.parent, tmp_path_factory.mktemp("backup"), dirs_exist_ok=True)
        with pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_file_system_without_locks(path, monkeypatch):
    def refuse(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(bss.TorchBSSWarning, match="cannot be locked"):
        study, x, y = asked(path)
    with path.open("a") as other:
        other.write('{"x": [0.001, 0.25], "y": [0.005]}\n')
    study.tell(x, y)
    assert results_in(path) == [(0.001, 0.25), *map(tuple, x)]


@pytest.mark.parametrize("change", [os.remove, lambda path: os.truncate(path, 20)])
def test_a_journal_that_is_moved_or_cut_is_written_again(path, change):
    study, x, y = asked(path)
    study.tell(x[0], y[0])
    change(path)
    with pytest.warns(bss.TorchBSSWarning, match="written again"):
        study.tell(x[1], y[1])
    np.testing.assert_array_equal(bss.read_evaluations(path, beam())[1], y)


def test_a_journal_that_is_overwritten_is_left_alone(path):
    study, x, y = asked(path)
    path.write_text("other")
    with pytest.raises(bss.JournalError, match="overwritten") as caught:
        study.tell(x, y)
    np.testing.assert_array_equal(caught.value.y, y)
    assert path.read_text() == "other" and list(path.parent.glob("torchbss-rescue-*"))
