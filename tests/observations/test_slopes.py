"""Slopes as rows of the model, the axes that they span, and the chain rule."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernelGrad
from scipy import stats

import torchbss as bss
from tests.helpers import Z, close
from torchbss.ops.process import Family
from torchbss.problem import chain_rule
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.kriging import Kriging, stock_kernel
from torchbss.surrogate.gradients.projection import projected
from torchbss.surrogate.gradients.tangents import Tangents
from torchbss.surrogate.solution import condition

X = np.random.default_rng(0).normal(size=(7, 2))
Y = np.sin(X[:, 0]) + X[:, 0] * X[:, 1]
SLOPES = np.c_[np.cos(X[:, 0]) + X[:, 1], X[:, 0]]


def tangents(calls, x=X, slopes=SLOPES):
    own = Tangents.along(np.tile(np.eye(2), (len(calls), 1, 1)), np.array(calls), x, slopes)
    return replace(own, ratio=1e-9)


def model(**options):
    own = Kriging(stock_kernel(Family.GAUSSIAN, 2), 2, "constant", **options)
    own.covar_module.lengthscale = torch.tensor([1.2, 1.5]).double()
    return own


def test_the_posterior_is_that_of_gpytorchs_kernel_with_derivatives():
    solution = condition(model().prior(), X, Y, np.full(7, 1e-9), 1.0, None, tangents(range(7)))
    new = torch.from_numpy(X[:5] + 0.5)
    mean, variance = solution.freeze(Features(), "numba").moments(new)
    kernel = RBFKernelGrad(ard_num_dims=2).double()
    kernel.lengthscale = torch.tensor([1.2, 1.5]).double()
    joint = kernel(torch.cat([torch.from_numpy(X), new])).to_dense().detach().numpy()
    joint[::3, ::3] += 1e6  # the flat constant
    gains = np.linalg.solve(joint[:21, :21] + 1e-5 * np.diag([0, 1, 1] * 7), joint[:21, 21::3])
    assert mean.numpy() == pytest.approx(np.c_[Y, SLOPES].ravel() @ gains, abs=0.02)  # two steps
    expected = (joint[21::3, 21::3] - joint[21::3, :21] @ gains).diagonal()
    assert variance.sqrt().numpy() == close(expected**0.5, 0.1)


def test_a_call_is_left_out_with_its_slopes():
    prior, ratios = model(scattered=True).prior(), np.full(7, 1e-6)
    mean, sd = condition(prior, X, Y, ratios, 2.0, None, tangents([1, 4, 6])).leave_one_out()
    for row, others in (6, [1, 4]), (5, [1, 4, 5]):
        x, y, slopes = (np.delete(own, row, 0) for own in (X, Y, SLOPES))
        rest = condition(prior, x, y, ratios[1:], 2.0, None, tangents(others, x, slopes))
        own = rest.freeze(Features(), "torch").moments(torch.from_numpy(X[[row]]))
        assert [mean[row], sd[row] ** 2] == close([own[0].item(), own[1].item()], 1e-3)


def test_the_likelihoods_gradient():
    objective = reml.Objective(model(scattered=True, noisy=True), X, Y, None, tangents([0, 2, 3]))
    theta = reml.flatten(objective.parameters)
    steps = 1e-4 * np.eye(len(theta))
    slopes = [(objective(theta + step)[0] - objective(theta - step)[0]) / 2e-4 for step in steps]
    assert objective(theta)[1] == pytest.approx(slopes, rel=1e-3, abs=1e-3)


def seen(function, d, n=30):
    """The share of the output's variance that a plane in the model's coordinates leaves."""
    z = torch.from_numpy(np.random.default_rng(0).normal(size=(n + 500, d))).requires_grad_()
    slopes = torch.autograd.grad((y := function(z)).sum(), z)[0][:n].numpy()
    directions, z, y = slopes / np.linalg.norm(slopes, axis=1)[:, None], z.detach(), y.detach()
    own = projected(z[:n].numpy(), directions, np.ones(n), np.zeros(0, int), Features())
    x = np.c_[own(z[n:]).numpy(), np.ones(500)]
    return own, np.linalg.lstsq(x, y[n:].numpy())[1].item() / 500 / y.var().item()


def test_a_ridge_has_its_own_axes_and_no_more():
    own, _ = seen(lambda z: z.sum(1) + (z[:, 0] - z[:, 1]) ** 2, 200)
    assert own.dimension == 2 and own.curves is None


@pytest.mark.parametrize("alike", [True, False])
def test_a_sum_of_curves_is_one_coordinate(alike):
    bends = torch.ones(100) if alike else torch.linspace(-1, 1, 100).roll(30)
    own, left = seen(lambda z: (z + 0.3 * bends * z**2).sum(1), 100)
    assert own.dimension == 10 and left < 0.01  # a plane in z leaves 0.06 to 0.15


FIELD = bss.field(np.linspace(0, 1, 5), stats.lognorm(0.3), length=0.5, given=(0.4, 1.2))
SPACES = {
    "correlated": ({"a": bss.gumbel(3, 1), "c": 2.0, "b": bss.lognormal(2, 1)}, {("a", "b"): 0.6}),
    "a field": ({"f": FIELD, "a": stats.uniform(), "v": bss.vector(stats.expon(), 2)}, None),
    "conditional": ({"a": stats.lognorm(0.3), "b": lambda a: stats.norm(a, a), "f": FIELD}, None),
    "a copula": (stats.multivariate_t([0, 1], [[1, 0.3], [0.3, 2]], df=5), None),
}


@pytest.mark.parametrize("kind", SPACES)
def test_the_chain_rule(kind):
    space = bss.Problem(None, SPACES[kind][0], correlation=SPACES[kind][1], above=0).space
    rng, d = np.random.default_rng(0), space.dimension
    z, gradient, way = rng.normal(size=d), rng.normal(size=(2, len(space.names))), rng.random(d)
    ends = space.to_user(torch.from_numpy(z + np.outer([-1e-3, 1e-3], way)))
    expected = gradient @ np.diff(ends, axis=0)[0] / 2e-3
    assert chain_rule.to_normal(space, z, gradient) @ way == close(expected, 1e-4)


def test_an_unknown_slope_spoils_only_its_own_coordinate():
    space = bss.Problem(None, [Z, 3.0, stats.poisson(2), Z], above=0).space
    found = chain_rule.to_normal(space, np.zeros(3), np.array([[2, np.nan, np.nan, np.inf]]))
    np.testing.assert_allclose(found, [[2, 0, np.nan]])
