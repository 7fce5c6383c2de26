"""However a run ends, it starts nothing new and keeps what is running."""

import faulthandler
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import torchbss as bss
from benchmarks import stops
from tests.helpers import ROOT, Counted, Z, beam, deflection, python
from torchbss.running.execution import executors

posix = pytest.mark.skipif(sys.platform != "linux", reason="forks, and signals process groups")


@pytest.mark.slow
@posix
def test_stops_at_random_moments():
    code = """
from benchmarks import stops
for executor in stops.EXECUTORS:
    counts = stops.series(executor, 3, 0)
    del counts["solver runs"]
    print(executor, dict(+counts))
"""
    printed = python(code, timeout=800)
    for executor in stops.EXECUTORS:
        assert f"{executor} {{'stops': 3, 'estimates': 1, 'right': 1}}" in printed


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("it never happened")


SCRIPT = """
import os, pathlib, sys, time, torchbss as bss
from benchmarks.stops import executor_of
from tests.helpers import beam

def slow(load, thickness):
    pathlib.Path(f"began-{load[0]}").touch()
    while not os.path.exists("go"):
        time.sleep(0.01)
    return load

if __name__ == "__main__":
    with executor_of(sys.argv[1], "spawn") as executor:
        try:
            bss.estimate(beam(slow), executor=executor, batch_size=3, seed=0)
        except KeyboardInterrupt as stop:
            print(len(stop.y), "kept")
"""


@pytest.mark.slow
@posix
@pytest.mark.parametrize(
    ("executor", "number"),
    [("processes", signal.SIGINT), ("processes", signal.SIGTERM), ("dask", signal.SIGINT)],
)
def test_a_signal_to_the_group_keeps_the_running_python_calls(executor, number, tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([sys.executable, "job.py", executor], **options, **pipes) as run:
        wait_for(lambda: len(list(tmp_path.glob("began-*"))) == 2)
        os.killpg(run.pid, number)
        assert any("waiting for the running" in line for line in run.stderr)
        (tmp_path / "go").touch()
        assert run.communicate(timeout=120)[0] == "2 kept\n"
    assert len(list(tmp_path.glob("began-*"))) == 2


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("method", [bss.estimate, bss.monte_carlo])
@pytest.mark.parametrize("dies", [False, True])
def test_a_signal_lets_the_call_end_and_is_never_a_crash(number, method, dies):
    def function(load, thickness):
        if len(counted.points) == 3:
            signal.raise_signal(number)
            assert not dies
        return load

    counted, before = Counted(function), signal.getsignal(number)
    with pytest.raises(KeyboardInterrupt) as caught:
        method(beam(counted, vectorized=False, on_error="failure"), seed=0)
    np.testing.assert_array_equal(caught.value.y, np.array(counted.points)[: 3 - dies, 0])
    assert len(counted.points) == 3 and signal.getsignal(number) is before


@pytest.mark.slow
@posix
def test_a_second_ctrl_c_does_not_wait():
    def function(load, thickness):
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.6)
        signal.raise_signal(signal.SIGINT)
        return load

    with pytest.raises(KeyboardInterrupt) as caught:
        bss.estimate(beam(function))
    assert not len(caught.value.y)


@pytest.mark.slow
@posix
def test_the_timeout_holds_without_python(tmp_path):
    code = """
import torchbss as bss
args = ["sh", "-c", "echo $$ > ../pid; sleep {{a}}"]
bss.Command(args, output="(.)", timeout=2, workdir=".")(a=600)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, env={"PYTHONPATH": ROOT, "PATH": os.defpath}
    ) as run:
        wait_for(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
        run.kill()
    wait_for(lambda: list(tmp_path.glob("*/torchbss.status.json")))
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 2])
def test_max_time_starts_nothing_from_a_batch(workers):
    def slow(load, thickness):
        time.sleep(max(0, end - time.monotonic()))
        return deflection(load, thickness)

    counted, end = Counted(slow), time.monotonic() + 2
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool if workers else None, "batch_size": 6, "max_time": 1.5}
        result = bss.estimate(beam(counted, vectorized=False), **options)
    assert len(counted.points) == result.n_evaluations == max(workers, 1)


@pytest.mark.slow
@posix
def test_a_forked_worker_can_use_torch():
    code = """
import torch, torchbss as bss
from concurrent.futures import ProcessPoolExecutor
from tests.helpers import Z
def function(x):
    return x[:, 0] + torch.zeros(10**6).sum().item()
torch.set_num_threads(2), bss.estimate, function(Z.rvs((1, 1)))
with ProcessPoolExecutor(2) as pool:
    print(bss.estimate(bss.Problem(function, [Z], above=3), executor=pool, batch_size=2).converged)
"""
    assert "True" in python(code, timeout=200)


def test_idle_workers_are_pointed_out():
    problem = bss.Problem(lambda x: x[:, 0], [Z], above=3)
    with ThreadPoolExecutor(4) as pool, pytest.warns(bss.TorchBSSWarning, match="4 workers"):
        bss.estimate(problem, executor=pool, max_evaluations=1)


@posix
@pytest.mark.parametrize("name", ["SIGUSR1", "SIGUSR2"])
def test_a_schedulers_notice_keeps_the_calls(name):
    def function(load, thickness):
        if len(counted.points) == 3:
            signal.raise_signal(getattr(signal, name))
        return deflection(load, thickness)

    signal.signal(getattr(signal, name), signal.SIG_DFL)  # OpenSees sets a handler when imported
    with pytest.raises(KeyboardInterrupt, match=name) as caught:
        bss.estimate(beam(counted := Counted(function)))
    assert len(caught.value.y) == 3
    faulthandler.register(getattr(signal, name), file=sys.__stderr__)  # a handler of the user's
    try:
        assert bss.estimate(beam(counted := Counted(function)), max_evaluations=4).x.shape == (4, 2)
    finally:
        faulthandler.unregister(getattr(signal, name))


def keyboard_handler(pause):
    time.sleep(pause)
    return signal.getsignal(signal.SIGINT)


def test_on_windows_no_worker_of_a_pool_ends_at_ctrl_c(monkeypatch):
    monkeypatch.setattr(executors, "_ON_WINDOWS", True)
    with ProcessPoolExecutor(2) as pool:
        executors.workers_of(pool).start()
        assert set(pool.map(keyboard_handler, [0.1] * 4)) == {signal.SIG_IGN}
