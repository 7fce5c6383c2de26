import pickle

import pytest
import torch

import torchbss as bss
from tests.helpers import BEAM, Z, assert_right, beam, close
from torchbss.ops import trial
from torchbss.ops.interface import load_backend

pytestmark = pytest.mark.gpu


def test_triton_matches_the_reference():
    for sizes in [(1, 1, 1), (17, 5, 3), (300_003, 61, 6), (333, 130, 40)]:
        trial.compare(load_backend("triton"), torch.device("cuda"), *sizes)


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_estimate(backend):
    result = bss.estimate(beam(), n_particles=100_000, device="cuda", backend=backend, seed=0)
    assert_right(result, BEAM)
    assert pickle.loads(pickle.dumps(result)).modes()[0].share > 0.9


def test_subset_simulation_stays_on_the_device():
    def function(x):
        assert x.is_cuda and x.dtype == torch.float64
        return x[:, 0]

    problem = bss.Problem(function, [Z, Z], above=4, tensors=True)
    result = bss.subset_simulation(problem, n_particles=10**6, device="cuda", seed=0)
    assert result.probability == close(Z.sf(4), 0.05)
