import os
import signal
import tempfile
from contextlib import suppress

import pytest
import torch
from threadpoolctl import threadpool_limits

import torchbss as bss
from torchbss.running.setup import choose_seed

SEEDED = "running.driver", "running.direct", "plugin.particles", "bounds.without_calls"

os.environ.setdefault("MPLBACKEND", "Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
with suppress(ImportError):  # the tests for a GPU need nothing optional
    from hypothesis import settings

    settings.register_profile(
        "quick", derandomize=True, max_examples=30, deadline=None, database=None
    )
    settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that the tests start
    threadpool_limits(1)


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, help="added to the seed of every run")


@pytest.fixture(autouse=True, scope="session")
def shifted_seeds(request):
    """Another processor takes another path from the same seed, so no test may need a lucky one."""
    shift = request.config.getoption("--shift-seeds")
    with pytest.MonkeyPatch.context() as patch:
        for module in SEEDED:
            patch.setattr(f"torchbss.{module}.choose_seed", lambda seed: choose_seed(seed) + shift)
        yield


def pytest_ignore_collect(collection_path, config):
    """The other files import optional packages."""
    other = collection_path.is_file() and collection_path.name != "test_gpu.py"
    return (config.getoption("markexpr") == "gpu" and other) or None


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(autouse=True)
def private_temporary_folder(tmp_path, monkeypatch):
    """Rescue files and the folders of failed calls stay out of the real one."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="session")
def beam_result():
    from tests.helpers import beam

    return bss.estimate(beam(), seed=0)


@pytest.fixture(scope="session")
def plane_result():
    from tests.helpers import plane

    return bss.estimate(plane(), seed=0)
