"""A model of the user's whose mean, or map of the inputs, has no value at some points."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP

import torchbss as bss
from tests.helpers import Counted, Z, assert_right
from torchbss.acquisition import failure_particles
from torchbss.result import findings_of
from torchbss.surrogate.custom import reading
from torchbss.surrogate.posterior import Posterior

TRUTH = Z.expect(lambda s: Z.sf(5 - 0.1 * np.sin(s)))
PARTS = pytest.mark.parametrize("part", ["mean", "map"])


def simulator(x):
    return x[:, 0] + 0.1 * np.sin(x[:, 1])


def undefined(where, part="mean", value=np.nan):
    class Model(gpytorch.models.ExactGP):
        def __init__(self, X, Y):
            tiny = gpytorch.constraints.Interval(1e-10, 1e-8)
            likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=tiny)
            super().__init__(X, Y[:, 0], likelihood)
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())

        def forward(self, X):
            spoilt = X.masked_fill(where(X)[..., None], value)
            mean, seen = (spoilt, X) if part == "mean" else (X, spoilt)
            return gpytorch.distributions.MultivariateNormal(mean[..., 0], self.kernel(seen))

    return Model


@PARTS
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_no_value_far_out_does_no_harm(part, value):
    model = undefined(lambda X: X[..., 1] < -7.5, part, value)
    result = bss.estimate(bss.Problem(simulator, [Z, Z], above=5), model=model, seed=0)
    assert_right(result, TRUTH)
    assert "fused" in result.diagnostics[0].model


@pytest.mark.parametrize(("part", "taken_apart"), [("mean", True), ("map", True), ("mean", False)])
def test_failure_has_even_odds_where_there_is_no_value(part, taken_apart, monkeypatch):
    if not taken_apart:
        monkeypatch.setattr(reading, "transparent", lambda *args: None)
    model = undefined(lambda X: X[..., 1] < -9, part)
    problem = bss.Problem(simulator, [Z, Z], above=1)
    result = bss.sequential_design(problem, model=model, n_samples=300, max_evaluations=12, seed=0)
    z = torch.tensor([[-3, -10.0], [3, -10], [-1, 0], [2, 0]]).double()
    with torch.no_grad():
        chances = findings_of(result).belief(z).log_likelihood().exp()
    assert chances.tolist() == pytest.approx([0.5, 0.5, 0, 1], abs=1e-3)


@PARTS
@pytest.mark.filterwarnings("ignore:model keeps its first", "ignore:a fit failed")
@pytest.mark.parametrize("method", [bss.estimate, bss.bayesian_subset_simulation])
def test_a_run_that_needs_a_value_where_there_is_none_says_so(part, method):
    model = undefined(lambda X: (X - X.new_tensor([5.3, 0])).norm(dim=-1) < 0.8, part)
    problem = bss.Problem(counted := Counted(simulator), [Z, Z], above=5)
    result = method(problem, model=model, seed=0)
    assert not result.converged and result.interval == (0, 1)
    assert "has no finite value" in result.message
    assert len(result.x) == len(counted.points)


def test_a_model_known_by_its_predictions_alone_needs_its_map_everywhere(monkeypatch):
    monkeypatch.setattr(reading, "transparent", lambda *args: None)
    model = undefined(lambda X: (X[..., 1] - 1).abs() < 0.02, "map")
    problem = bss.Problem(simulator, [Z, Z], above=1)
    result = bss.sequential_design(problem, model=model, n_samples=300, max_evaluations=12, seed=0)
    assert not result.converged and "has no finite value" in result.message


def test_a_prediction_that_is_not_a_number_never_passes_for_a_probability(monkeypatch):
    moments = Posterior.moments

    def broken(posterior, z):
        mean, variance = moments(posterior, z)
        return mean, variance.masked_fill((z[:, 0] > 5) & (len(z) > 500), np.nan)

    monkeypatch.setattr(Posterior, "moments", broken)
    problem, model = bss.Problem(simulator, [Z, Z], above=5), undefined(lambda X: X[..., 1] < -99)
    result = bss.estimate(problem, model=model, seed=0)
    assert not result.converged and "not a number" in result.message


@pytest.mark.parametrize(("column", "edge", "holds"), [(1, 7, True), (0, 5, False)])
def test_failure_particles_say_that_they_leave_such_inputs_out(column, edge, holds):
    class Mean(gpytorch.means.Mean):
        def forward(self, X):
            return X[..., 0].masked_fill(X[..., column] > edge, np.nan)

    X = torch.from_numpy(np.random.default_rng(0).uniform(-4, 4, (30, 2)))
    noise = torch.full_like(X[:, :1], 1e-6)
    model = SingleTaskGP(X, X[:, :1], noise, mean_module=Mean(), outcome_transform=None)
    model.covar_module.lengthscale = 30.0
    with pytest.warns(bss.TorchBSSWarning, match="those are left out"):
        low, high = failure_particles(model.eval(), [Z, Z], above=5, seed=0).interval
    assert (low <= Z.sf(5) <= high) == holds
