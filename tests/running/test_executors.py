import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import torchbss as bss
from tests.helpers import BEAM, Counted, assert_right, beam, deflection


@pytest.mark.slow
def test_a_slow_call_holds_up_no_other():
    lock, release, active, peak = threading.Lock(), threading.Event(), [], []

    def function(load, thickness):
        with lock:
            active.append(1)
            peak.append(len(active))
            first = len(peak) == 1
        if first:
            assert release.wait(60)
        elif len(peak) >= 12:
            release.set()
        time.sleep(0.01)
        active.pop()
        return deflection(load, thickness)

    with ThreadPoolExecutor(8) as pool:
        result = bss.estimate(beam(function), executor=pool, batch_size=3, seed=0)
    assert_right(result, BEAM)
    assert max(peak) == 3 and result.n_evaluations == len(peak)


def test_an_error_waits_for_the_calls_in_flight():
    started = threading.Barrier(4, timeout=60)

    def function(load, thickness):
        if started.wait() == 0:
            raise RuntimeError("no licence")
        time.sleep(0.2)
        return deflection(load, thickness)

    with (
        ThreadPoolExecutor(4) as pool,
        pytest.raises(bss.SimulatorError, match="licence") as caught,
    ):
        bss.estimate(beam(function), executor=pool, batch_size=4, max_evaluations=4, seed=0)
    assert np.isfinite(caught.value.y).sum() == 3


def test_the_budget_holds_with_calls_in_flight():
    counted = Counted(deflection)
    with ThreadPoolExecutor(4) as pool:
        result = bss.estimate(
            beam(counted), executor=pool, batch_size=4, max_evaluations=10, seed=0
        )
    assert len(counted.points) == result.n_evaluations == 10


def test_a_dead_worker_is_not_a_failure_of_the_design():
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, os._exit, (1,)) as pool,
        pytest.raises(BrokenExecutor) as caught,
    ):
        bss.estimate(beam(on_error="failure"), executor=pool, seed=0)
    assert len(caught.value.x) == 0


@pytest.mark.slow
def test_dask_with_a_worker_killed_in_mid_run(tmp_path):
    distributed = pytest.importorskip("distributed")
    flag = tmp_path / "killed"

    def function(load, thickness):
        if thickness[0] < 0.2 and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 1.5 * 6**4 / 2.6e4 * load / thickness**3

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = bss.estimate(beam(function), executor=client, batch_size=2, seed=0)
    assert flag.exists() and np.isfinite(result.y).all()
    assert_right(result, BEAM)
