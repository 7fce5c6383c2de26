import numpy as np
import pytest
import torch

import torchbss as bss
from tests.helpers import Z, close
from torchbss.ops.process import Family
from torchbss.surrogate import tuning
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.curves import CurveKernel
from torchbss.surrogate.fitting.kriging import Kriging, stock_kernel
from torchbss.surrogate.solution import condition


def curved(d):
    return Kriging(CurveKernel(d), d, "constant", scattered=True)


def posterior_of(model, x, y, backend="numba", probes=False):
    prior = model.prior()
    solution = condition(prior, x, y, model.noise_ratio(len(x)) + prior.far_error(x, probes))
    return solution.freeze(Features(), backend)


def learnt(function, n, d, fits=3, far=None):
    """The errors of the fitted mean at new points, and their predicted deviations."""
    rng, model = np.random.default_rng(0), curved(d)
    x, new = rng.normal(size=(n, d)), rng.normal(size=(400, d))
    x = x if far is None else np.vstack([x, far])
    y, probes = function(x), np.arange(len(x)) >= n
    for _ in range(fits):
        reml.fit(model, x, y, probes=probes)
    mean, variance = posterior_of(model, x, y, probes=probes).moments(torch.from_numpy(new))
    return mean.numpy() - function(new), variance.sqrt().numpy()


@pytest.mark.parametrize("weights", [None, 1 / np.array([3, 1, 9, 2, 20, 5, 40])])
@pytest.mark.parametrize("fitted", [7, 4])
def test_the_closed_form_is_gpytorchs_matrix_and_gradient(fitted, weights, monkeypatch):
    monkeypatch.setattr(tuning, "FITTED_INPUTS", fitted)
    rng, kernel = np.random.default_rng(0), CurveKernel(7, weights)
    x, weights, parameters = (
        rng.normal(size=(9, 7)),
        rng.normal(size=(9, 9)),
        [*kernel.parameters()],
    )
    theta = reml.flatten(parameters) + rng.normal(size=3 * fitted + 12)
    reml.assign(parameters, theta)
    dense, value = kernel(torch.from_numpy(x)).to_dense(), kernel.closed_form(x)
    matrix, _, backward = value(theta)
    np.testing.assert_allclose(matrix, dense.detach(), rtol=1e-9, atol=1e-9)
    weights += weights.T
    expected = torch.autograd.grad((dense * torch.from_numpy(weights)).sum(), parameters)
    found = backward(weights) - (of_prior := backward(0 * weights))
    np.testing.assert_allclose(found, reml.flatten(list(expected)), rtol=1e-6, atol=1e-8)
    steps = 1e-6 * np.eye(len(theta))
    slopes = [(value(theta + step)[1] - value(theta - step)[1]) / 2e-6 for step in steps]
    np.testing.assert_allclose(of_prior, slopes, atol=1e-6)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_the_frozen_posterior_is_gpytorchs(backend, monkeypatch):
    monkeypatch.setattr(tuning, "NEGLIGIBLE", 0.0)
    rng, model = np.random.default_rng(0), curved(6)
    x, new = rng.normal(size=(30, 6)), torch.from_numpy(rng.normal(size=(5, 6)))
    y = np.exp(0.3 * x).sum(1) + x[:, 0] * x[:, 1] + 0.2 * rng.normal(size=30)
    reml.fit(model, x, y)
    with torch.no_grad():
        joint = model.forward(torch.cat([torch.from_numpy(x), new])).covariance_matrix.numpy()
    gains = np.linalg.solve(joint[:30, :30], joint[:30, 30:])
    mean, variance = (posterior := posterior_of(model, x, y, backend)).moments(new)
    np.testing.assert_allclose(mean, y @ gains, rtol=1e-5)
    expected = (joint[30:, 30:] - joint[30:, :30] @ gains).diagonal()
    np.testing.assert_allclose(variance / posterior.variance, expected, rtol=1e-4)


def test_a_few_inputs_are_found_among_many_more_than_the_calls():
    def function(x):
        return x[:, 700] - 0.7 * x[:, 13] + 0.5 * x[:, 999] ** 2 + 0.6 * np.sin(x[:, 412])

    assert learnt(function, 140, 1000)[0].std() < 0.3  # the output's is 1.5


def test_like_inputs_share_their_curve():
    assert learnt(lambda x: np.exp(0.4 * x).mean(1) * 30, 40, 200)[0].std() < 0.05  # of 1


def test_a_probe_far_out_does_not_spoil_the_fit():
    def function(x):
        return (x * np.linspace(1, 0, 30) ** 4).sum(1) + 50.0 * (x[:, 3] > 6)

    assert learnt(function, 60, 30, far=7 * np.eye(30)[3:6])[0].std() < 0.2


def softened(t):
    """Its slope rises from 1 to 3 near t = 3, where no first call lies."""
    return t + np.logaddexp(0, 2 * (t - 3))


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [1, 40])
@pytest.mark.parametrize("strong", [1, 2])
def test_a_limit_state_far_out_in_a_few_inputs_is_fitted(strong, outputs):
    def function(x):
        y = softened(x[:, :strong]).sum(1) + 0.2 * x[:, strong:].sum(1) / (30 - strong) ** 0.5
        return y[:, None] - np.linspace(0, 0.3, outputs) * (1 + 0.1 * np.tanh(x[:, 5:6]))

    t = np.linspace(-9, 9, 901)
    grid = np.stack(np.meshgrid(*[t] * strong))
    truth = (Z.pdf(grid).prod(0) * Z.sf((9 - softened(grid).sum(0)) / 0.2)).sum() * 0.02**strong
    problem = bss.Problem(function, [Z] * 30, above=9, system="series")
    runs = [bss.estimate(problem, rtol=0.1, seed=seed) for seed in range(3)]
    assert all(run.converged for run in runs)
    assert [run.probability for run in runs] == close([truth] * 3, 0.1)
    assert sum(run.interval[0] <= truth <= run.interval[1] for run in runs) >= 2


def test_what_no_input_explains_is_scatter_and_stays_in_the_variance():
    rng, model = (
        np.random.default_rng(0),
        Kriging(stock_kernel(Family.MATERN52, 2), 2, "learned", scattered=True),
    )
    x = rng.normal(size=(200, 2))
    reml.fit(model, x, y := x[:, 0] + 0.3 * rng.normal(size=200))
    posterior = posterior_of(model, x, y)
    sds = posterior.moments(torch.from_numpy(x[:20]))[1].sqrt()
    np.testing.assert_allclose(sds, 0.3, rtol=3 / 400**0.5)
    assert posterior.noise < 1e-6
