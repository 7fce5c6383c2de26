"""Device placement under fake CUDA tensors, and the traffic between device and host."""

from dataclasses import fields, is_dataclass, replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchbss as bss
from benchmarks.cost.traffic import measure_traffic
from tests.helpers import CPU, Z, belief_of, fitted
from torchbss.criteria.cloud import component_variances, make_cloud
from torchbss.criteria.selection import Criterion, select
from torchbss.smc import levels, mixture, population
from torchbss.surrogate.features import feature_spaces

CUDA = torch.device("cuda", 0)


def on_fake_device(value):
    if isinstance(value, tuple):
        return tuple(map(on_fake_device, value))
    if is_dataclass(value):
        return replace(
            value, **{f.name: on_fake_device(getattr(value, f.name)) for f in fields(value)}
        )
    if isinstance(value, torch.Tensor):
        return torch.empty(value.shape, dtype=value.dtype, device=CUDA)
    return value


@pytest.fixture
def belief():
    """A system of two processes with physical features and a local variance, on a fake device."""
    space = bss.Problem(
        None, [bss.lognormal(1, 0.2), Z], above=0, correlation=[[1, 0.5], [0.5, 1]]
    ).space
    real = belief_of(fitted(trend="learned")[1], "torch")
    part = real.components[0]
    features = feature_spaces(space, CPU)["physical"]
    posterior = replace(part.posterior, features=features, local=torch.ones(14).double())
    parts = replace(part, posterior=posterior), replace(part, warp=None, by_signs=True, valueless=1)
    real = replace(real, components=parts, cuts=frozenset({frozenset({0}), frozenset({1})}))
    with FakeTensorMode():
        yield on_fake_device(real)


def test_fake_tensors_catch_a_misplaced_one(belief):
    with pytest.raises(RuntimeError, match="device"):
        belief(torch.zeros(5, 2, dtype=torch.float64))


@pytest.mark.parametrize("resampling", ["systematic", "residual", "multinomial"])
@pytest.mark.parametrize("move", ["pcn", "random_walk"])
def test_a_level_of_smc_needs_no_host(belief, generator, resampling, move):
    # A fake tensor has no values, so any synchronisation would raise.
    scheme = population.Scheme(0.1, resampling, move, 2)
    start = population.start(500, 2, scheme, generator, CUDA)
    moved = levels.climb(start, belief, belief(start.points), -0.5, scheme, generator)
    assert {getattr(moved, f.name).device for f in fields(moved)} == {CUDA}


@pytest.mark.parametrize("rule", ["J1", "J3", "J4", "tIMSE"])
def test_choosing_a_batch_needs_no_host(belief, generator, rule):
    start = population.start(500, 2, population.Scheme(), generator, CUDA)
    cloud = make_cloud(belief, start.points, start.log_weights).widened(2.0)
    pending = start.points.narrow(0, 0, 1)
    chosen = select(cloud, Criterion(rule, 20), 2, pending, generator)
    assert (chosen.device, chosen.shape) == (CUDA, (2, 2))
    assert component_variances(cloud, generator).device == CUDA


def test_the_pool_is_drawn_on_the_device(belief, generator):
    start = population.start(500, 2, population.Scheme(), generator, CUDA)
    assert mixture.cluster(start.points, 3).device == CUDA
    new = start.points.new_ones
    proposal = mixture.Mixture(mixture.np.ones(3), new(3, 2), new(2, 2, 2), new(2, 2), new(1))
    assert {t.device for t in proposal.draw(start.points)} == {CUDA}


def test_traffic_does_not_grow_with_the_particles():
    small, large = (measure_traffic(m) for m in (10_000, 200_000))
    assert max(large.largest_transfer, small.largest_transfer) < 5000
    # The runs differ in their random numbers, and so in how often a search iterates.
    assert large.syncs <= 1.5 * small.syncs
    assert large.launches <= 1.5 * small.launches
