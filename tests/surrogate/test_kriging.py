import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize, special

import torchbss as bss
from tests.helpers import Z, fitted, wavy_data
from torchbss.ops.process import Family
from torchbss.running.setup import model_options
from torchbss.surrogate.features import Features, feature_spaces
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.choice import Candidates, Sample
from torchbss.surrogate.fitting.kriging import Kriging, adopt_kernel, stock_kernel
from torchbss.surrogate.prior import trend_matrix
from torchbss.surrogate.solution import condition

NEW = torch.from_numpy(np.random.default_rng(1).uniform(-4, 4, (9, 2)))


def matrix_of(prior, x):
    return prior.correlation(*[torch.from_numpy(x)] * 2).numpy()


def frozen(solution, backend="numba"):
    posterior = solution.freeze(Features(), backend)
    points = posterior.project(NEW)
    return (*posterior.moments(NEW), posterior.covariance(points, points))


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_textbook_kriging_equations(trend, backend):
    model, solution = fitted(Family.MATERN32, trend)
    x, y, kernel = torch.from_numpy(solution.x), solution.y, model.covar_module
    K, k, prior = (
        kernel(a, b).to_dense().detach().numpy() for a, b in [(x, x), (x, NEW), (NEW, NEW)]
    )
    H, h = (trend_matrix(points.numpy(), model.terms) for points in (x, NEW))
    p = H.shape[1]
    system = np.block([[K + np.diag(solution.ratios), H], [H.T, np.zeros((p, p))]])
    weights = np.linalg.solve(system, np.vstack([k, h.T]))
    variance = y @ np.linalg.solve(system, np.append(y, np.zeros(p)))[:-p] / (len(y) - p)
    expected = variance * (prior - weights.T @ np.vstack([k, h.T]))
    mean, diagonal, covariance = frozen(solution, backend)
    np.testing.assert_allclose(mean, y @ weights[:-p], atol=1e-7)
    np.testing.assert_allclose(covariance, expected, atol=1e-7)
    np.testing.assert_allclose(diagonal, expected.diagonal(), atol=1e-7)


@pytest.mark.parametrize("family", [*Family, None])
def test_matches_gpytorch(family):
    kernels = gpytorch.kernels
    own = adopt_kernel(kernels.RQKernel() + kernels.LinearKernel(), 2) if family is None else None
    model, solution = fitted(family, "learned", kernel=own)
    solution = condition(model.prior(), solution.x, solution.y, np.full(14, 1e-3))
    model.likelihood.noise = torch.tensor(1e-3, dtype=torch.float64)
    with torch.no_grad():
        theirs = model.eval()(NEW)
    mean, variance, covariance = frozen(solution)
    torch.testing.assert_close(mean, theirs.mean, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(variance / solution.variance, theirs.variance, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(
        covariance / solution.variance, theirs.covariance_matrix, rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("family", [*Family, None])
@pytest.mark.parametrize("noise", [None, "estimate", 0.2])
def test_reml_gradient(family, noise):
    kernel = (
        adopt_kernel(bss.Matern(1.7, estimate=True), 3)
        if family is None
        else stock_kernel(family, 3)
    )
    model = Kriging(kernel, 3, "learned", noisy=noise is not None)
    objective = reml.Objective(model, *wavy_data(20, 3), None if noise == "estimate" else noise)
    theta = np.random.default_rng(0).normal(0, 0.3, sum(p.numel() for p in objective.parameters))
    numerical = optimize.approx_fprime(theta, lambda t: objective(t)[0], 1e-6)
    np.testing.assert_allclose(objective(theta)[1], numerical, rtol=2e-3, atol=2e-3)


def test_reml_is_the_likelihood_of_the_contrasts():
    x, y = wavy_data()
    model = Kriging(adopt_kernel(gpytorch.kernels.MaternKernel(), 2), 2, "constant")
    objective, contrasts = reml.Objective(model, x, y, None), np.diff(np.eye(14), axis=0)
    gaps = []
    for raw in (0.0, 1.5):
        loss = objective(np.array([raw]))[0]
        K = contrasts @ matrix_of(model.prior(), x) @ contrasts.T
        residual = contrasts @ y @ np.linalg.solve(K, contrasts @ y)
        gaps.append(loss - 13 * np.log(residual) - np.linalg.slogdet(K)[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_the_search_pairs_each_value_with_its_gradient():
    def valley(t):
        return 100 * optimize.rosen(t), 100 * optimize.rosen_der(t)

    loss, best = reml.minimise(valley, np.zeros(2), [(-2, 2)] * 2, steps=60)
    assert loss == valley(best)[0] and best == pytest.approx([1, 1], abs=0.01)


def test_learnt_axes_find_a_ridge():
    x = np.random.default_rng(0).normal(size=(50, 4))
    direction = np.array([0.5, -0.5, 0.5, 0.5])
    model, y = Kriging(stock_kernel(Family.MATERN52, 4), 4, "constant"), np.sin(x @ direction)
    reml.fit(model, x, y)
    assert abs(reml.fit_axes(model, x, y, None)[:, 0] @ direction) > 0.99


def test_added_rows_and_leave_one_out_match_a_fresh_solution():
    _, full = fitted(trend="linear")
    head = condition(full.prior, full.x[:-1], full.y[:-1], full.ratios[:-1], full.variance)
    extended = condition(full.prior, full.x, full.y, full.ratios, previous=head)
    torch.testing.assert_close(frozen(extended), frozen(full))
    mean, variance = head.freeze(Features(), "torch").moments(torch.from_numpy(full.x[-1:]))
    assert [v[-1] for v in full.leave_one_out()] == pytest.approx(
        [mean.item(), variance.sqrt().item()], rel=1e-5
    )


@pytest.mark.parametrize("nu", [0.3, 0.5, 2.0, 7.3, 40.0])
def test_matern_of_any_regularity(nu):
    r = np.array([1e-3, 0.1, 0.7, 3.0])
    kernel = bss.Matern(nu).double()
    kernel.lengthscale = 1.0
    values = kernel(torch.zeros(1, 1).double(), torch.from_numpy(r[:, None])).to_dense()[0].detach()
    s = np.sqrt(2 * nu) * r
    np.testing.assert_allclose(
        values, 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s), atol=1e-7
    )


def test_the_regularity_is_estimated_from_the_data():
    x, found = np.linspace(-2, 2, 60)[:, None], []
    for y in (np.random.default_rng(0).normal(size=60).cumsum(), np.sin(2 * x[:, 0])):
        model = Kriging(adopt_kernel(bss.Matern(1.5, estimate=True), 1), 1, "constant")
        reml.fit(model, x, y)
        found.append(model.covar_module.nu.item())
    assert found[0] < 1 and found[1] > 3  # Brownian motion has regularity 1/2


def test_physical_features_are_linear_in_the_users_units(generator):
    space = bss.Problem(None, [bss.gumbel(5, 2), Z], above=0).space
    z = 2 * torch.randn(500, 2, generator=generator, dtype=torch.float64)
    features, x = feature_spaces(space)["physical"](z)[:, 0].numpy(), space.to_user(z)[:, 0]
    np.testing.assert_allclose(np.polyval(np.polyfit(x, features, 1), x), features, atol=1e-7)


@pytest.mark.parametrize("own", [True, False])
def test_the_fit_and_the_prediction_share_one_prior(own):
    kernel = (
        adopt_kernel(gpytorch.kernels.MaternKernel(), 2)
        if own
        else stock_kernel(Family.MATERN52, 2)
    )
    model, (x, y) = Kriging(kernel, 2, "learned"), wavy_data()
    objective, contrasts, gaps = reml.Objective(model, x, y, None), np.diff(np.eye(14), axis=0), []
    for raw in (-0.5, 0.5):
        kernel.raw_lengthscale.data.fill_(raw)
        loss = objective(torch.cat([p.detach().ravel() for p in objective.parameters]).numpy())[0]
        loss += 0 if own else 2 * kernel.log_length_prior.log_prob(kernel.raw_lengthscale).item()
        prior = model.prior()
        H = trend_matrix(x, prior.terms)[:, 1:]
        K = contrasts @ (matrix_of(prior, x) + H / prior.precisions[1:] @ H.T) @ contrasts.T
        residual = contrasts @ y @ np.linalg.solve(K, contrasts @ y)
        gaps.append(loss - 13 * np.log(residual) - np.linalg.slogdet(K)[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


@pytest.mark.parametrize("family", Family)
def test_the_search_follows_gpytorchs_marginal_likelihood(family):
    model, (x, y) = Kriging(stock_kernel(family, 2), 2, "learned", noisy=True), wavy_data()
    objective, gaps = reml.Objective(model, x, y, noise=0.1), []
    model.set_train_data(*map(torch.from_numpy, (x, y - y.mean())), strict=False)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    for theta in np.random.default_rng(0).normal(0, 0.5, (3, 6)):
        theta[-1] = np.log(0.1**2)  # which makes the process variance 1
        reml.assign(objective.parameters, theta)
        theirs = -2 * len(y) * likelihood(model(*model.train_inputs), model.train_targets).item()
        gaps.append(objective(theta)[0] - theirs - theta[2:5] @ theta[2:5] / 36)
    assert np.ptp(gaps) < 1e-4


def test_a_run_takes_its_matrix_from_the_models_own_kernel(monkeypatch):
    sizes = []
    for kind in (gpytorch.kernels.MaternKernel, gpytorch.kernels.RBFKernel):

        def forward(self, a, b, original=kind.forward):
            sizes.append(len(a))
            return original(self, a, b)

        monkeypatch.setattr(kind, "forward", forward)
    bss.estimate(bss.problems.cantilever(), max_evaluations=10, seed=0)
    assert set(sizes) == {7, 8, 9, 10}


def test_close_points_keep_their_distance():
    x = torch.tensor([[30.0, -20], [-30, 20], [30, -20 + 1e-9]], dtype=torch.float64)
    kernel = adopt_kernel(gpytorch.kernels.MaternKernel(0.5, ard_num_dims=2), 2)
    gap = (1 - kernel(x).to_dense()[0, 2]) * kernel.lengthscale[0, 1]
    assert gap.item() == pytest.approx(1e-9, rel=1e-4, abs=0)


def test_what_the_candidates_share_follows_their_axes():
    z = np.random.default_rng(0).normal(size=(40, 2))
    candidates = Candidates(model_options(bss.Problem(None, [Z, Z], above=2), "cpu", "torch"), 2)
    seen = Sample(z, np.sin(2 * z @ [0.6, 0.8]), 2.0, np.zeros(len(z), bool))
    for _ in range(2):
        candidates.choose(seen)
        assert candidates.best.turned
        for choice in candidates.models:
            x, warp = candidates.prepare(choice, seen)
            np.testing.assert_array_equal(x, candidates.features(choice).of(z))
            assert warp.name == choice.warp.removeprefix("shifted-")


def test_leaving_out_a_call_that_the_trend_needs_stays_finite():
    x = np.array([[0.0, 0], [1, 0], [2, 0], [3, 0], [0, 1]])
    model = Kriging(stock_kernel(Family.GAUSSIAN, 2), 2, "linear")
    solution = condition(model.prior(), x, np.sin(x.sum(1)), np.full(5, 1e-12))
    mean, sd = solution.leave_one_out()
    assert np.abs((solution.y - mean) / sd).max() < 100 and sd[-1] > 1e3 * sd[0]
