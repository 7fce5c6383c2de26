"""Who gets the CPU's threads: the libraries, the fused kernels, and the user's own code."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import torchbss as bss
from tests.helpers import beam
from torchbss.ops import trial
from torchbss.ops.cpu import launch, threads
from torchbss.ops.moving import CPU

openmp = pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="needs OpenMP")


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    with threadpool_limits(3):
        torch.set_num_threads(3)
        yield
    torch.set_num_threads(before)


def counts():
    blas = [own["num_threads"] for own in threadpool_info() if own["internal_api"] == "openblas"]
    return torch.get_num_threads(), threads.available(), blas


def test_threads_do_not_change_the_bits():
    runs = []
    for count in (1, 3):
        torch.set_num_threads(count)
        found = trial.results(launch, CPU, 30_001, 20, 4)
        runs.append([value for name, value, _ in found if name in ("moments", "weigh", "move")])
    torch.testing.assert_close(*runs, rtol=0, atol=0)


@openmp
def test_serial_libraries_leave_the_threads_to_the_kernels_and_to_others():
    before = counts()
    with pytest.raises(KeyboardInterrupt), threads.serial_libraries(), threads.serial_libraries():
        assert counts() == (1, 3, [1] * len(before[2]))
        threads.share(threading.Barrier(3, timeout=60).wait, pieces=5)
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(torch.get_num_threads).result() == 3
        raise KeyboardInterrupt
    assert counts() == before


@pytest.mark.slow
@openmp
@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, 1), ({"n_particles": 100_000}, 3), ({"backend": "torch"}, 3)],
)
def test_only_a_light_run_holds_torch_back_and_never_the_simulator(options, expected, monkeypatch):
    problem, inside, outside, before = beam(), set(), [], counts()
    function, searchsorted = problem.function, torch.searchsorted

    def watched(*arguments, **keywords):
        inside.add(torch.get_num_threads())
        return searchsorted(*arguments, **keywords)

    def simulator(*arguments, **keywords):
        outside.append(counts())
        return function(*arguments, **keywords)

    monkeypatch.setattr(torch, "searchsorted", watched)
    problem.function = simulator
    bss.estimate(problem, max_evaluations=9, callback=lambda _: outside.append(counts()), **options)
    assert inside == {expected}
    assert len(outside) > 9 and all(own == before for own in outside)
