from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Log, Normalize
from botorch.sampling import SobolQMCNormalSampler

import torchbss as bss
from benchmarks.own_models import PlainGP, single_task
from tests.helpers import BEAM, Counted, Z, assert_right, beam, close, deflection, first
from torchbss.result import findings_of
from torchbss.surrogate.custom.building import exactly, fit, predict


def other_kernel(X, Y):
    kernel = (
        gpytorch.kernels.ScaleKernel(gpytorch.kernels.RQKernel(active_dims=[1]))
        + gpytorch.kernels.LinearKernel()
    )
    return SingleTaskGP(
        X, Y, 1e-5 * Y.var().expand_as(Y), covar_module=kernel, input_transform=Normalize(2)
    )


class Doubtful(SingleTaskGP):
    """Its posterior is not what its parts say."""

    def __init__(self, X, Y):
        super().__init__(X, Y, 1e-5 * Y.var().expand_as(Y), input_transform=Normalize(X.shape[1]))

    def posterior(self, X, **options):
        posterior = super().posterior(X, **options)
        law = posterior.distribution
        return type(posterior)(type(law)(law.mean, 4 * law.lazy_covariance_matrix))


@pytest.mark.slow
@pytest.mark.parametrize("model", [single_task, PlainGP])
def test_the_beam(model):
    state = torch.get_rng_state()
    assert_right(result := bss.estimate(beam(), model=model, seed=0), BEAM)
    assert torch.equal(state, torch.get_rng_state()) and result.probes.any()
    X = torch.tensor(result.samples[np.argsort(deflection(*result.samples.T))[20:520:20]])
    errors = result.model.posterior(X).mean[:, 0].detach() / deflection(*X.T) - 1
    assert errors.abs().quantile(0.8) < 0.005  # a sample may lie far from every call
    assert result.under({}).probability == close(BEAM, 0.05)


@pytest.mark.parametrize(
    ("model", "fused"),
    [
        (single_task, True),
        (PlainGP, True),
        (other_kernel, False),
        (Doubtful, False),
        (SingleTaskVariationalGP, False),
    ],
)
def test_the_models_own_predictions_drive_the_run(model, fused):
    problem = bss.Problem(
        lambda x: 50 - np.sin(x[:, 1]) * 9 - 5 * x[:, 0], [Z, bss.gumbel(3, 1)], below=40
    )
    result = bss.sequential_design(
        problem, model=model, n_samples=300, max_evaluations=12, criterion="J4", seed=0
    )
    (part,) = (belief := findings_of(result).belief).components
    z = torch.tensor([[0.3, -1], [2, 0.5], [-3, 3]]).double()
    with torch.no_grad(), exactly():
        theirs, ours = predict(part.model, problem.space.from_normal(z)), belief(z)
    unit = part.warp.scale * part.warp.spread
    torch.testing.assert_close(40 - unit * ours.mean[:, 0], theirs.mean, rtol=1e-5, atol=0)
    torch.testing.assert_close(unit * ours.sd[:, 0], theirs.stddev, rtol=1e-2, atol=0)
    assert ("fused" in result.diagnostics[0].model) == fused


@pytest.mark.slow
def test_every_method_takes_a_model():
    problem, truth = bss.Problem(lambda x: x.sum(1), [Z, 1.0, Z], above=5), Z.sf(4 / 2**0.5)
    found = bss.quantile(problem, truth, model=single_task, seed=0)
    assert found.interval[0] < 5 < found.interval[1]
    result = bss.bayesian_subset_simulation(problem, model=single_task, seed=0)
    assert result.probability == close(truth, 0.5) and "SingleTaskGP" in result.diagnostics[0].model
    bound = bss.bounds.credible(problem, found, model=single_task, seed=0)
    assert truth < bound.value < 1.2 * truth


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": lambda X, Y: None}, "BoTorch model or an ExactGP"),
        ({"model": lambda X: None}, "cannot serve.*argument"),
        ({"model": single_task(*torch.rand(2, 3, 1).double())}, "not an instance"),
        ({"model": partial(SingleTaskGP, outcome_transform=Log())}, "not a Gaussian"),
        ({"model": lambda X, Y: SingleTaskGP(X, Y.repeat(1, 2))}, "one output"),
        ({"model": lambda X, Y: SingleTaskGP(X, X[:, :1])}, "depend on Y"),
        ({"model": partial(SingleTaskGP, input_transform=Normalize(5))}, "cannot serve"),
        ({"model": single_task, "kernel": gpytorch.kernels.RBFKernel()}, "leave out kernel"),
    ],
)
def test_a_model_that_cannot_serve_costs_no_call(options, message):
    counted = Counted(first)
    with pytest.raises((TypeError, ValueError), match=message):
        bss.estimate(bss.Problem(counted, [Z, Z], above=3), **options)
    assert not counted.points


@pytest.fixture(scope="module")
def rough():
    return bss.estimate(bss.problems.rp53(), max_evaluations=9, seed=0).model


def test_conditioning_is_that_of_the_joint_gaussian(rough):
    X, Y = (
        torch.tensor([[0.0, 3], [1, 4], [0.3, 3.2]]).double(),
        torch.tensor([[1.0], [0.5]]).double(),
    )
    joint = rough.posterior(X).distribution
    gain = torch.linalg.solve(joint.covariance_matrix[:2, :2], joint.covariance_matrix[:2, 2])
    stepwise = rough.condition_on_observations(X[:1], Y[:1]).condition_on_observations(
        X[1:2], Y[1:]
    )
    for model in (rough.condition_on_observations(X[:2], Y), stepwise):
        after = model.posterior(X[2:])
        assert after.mean.item() == close(
            (joint.mean[2] + gain @ (Y[:, 0] - joint.mean[:2])).item(), 1e-4
        )
        assert after.variance.item() == close(
            (joint.variance[2] - gain @ joint.covariance_matrix[:2, 2]).item(), 1e-3
        )


def test_fantasies_keep_the_total_variance_and_serve_the_knowledge_gradient(rough):
    X = torch.tensor([[[0.0, 3]], [[1, 4]]]).double()
    fantasies = rough.fantasize(X, SobolQMCNormalSampler(torch.Size([512]), seed=0))
    before, after = rough.posterior(X + 0.2), fantasies.posterior(X + 0.2)
    assert fantasies.batch_shape == (512, 2)
    torch.testing.assert_close(
        after.mean.var(0) + after.variance[0], before.variance, rtol=0.02, atol=0
    )
    points = (X + torch.linspace(0, 1, 5)[:, None]).requires_grad_()
    qKnowledgeGradient(rough, num_fantasies=4)(points).sum().backward()
    assert points.grad.isfinite().all() and points.grad[:, 0].abs().sum() > 0


def test_a_systems_model_can_be_conditioned():
    model = bss.estimate(bss.problems.rp25(system=True), max_evaluations=7, seed=0).model
    X, Y = torch.tensor([[5.0, 5]]).double(), torch.tensor([[1.5, -43.0]]).double()
    before, after = (
        m.posterior(X).mean - Y for m in (model, model.condition_on_observations(X, Y))
    )
    assert abs(after[0, 0]) < abs(before[0, 0]) / 4 and abs(after[0, 1]) < 1e-3
    assert model.fantasize(X, SobolQMCNormalSampler(torch.Size([3]))).posterior(X).mean.shape == (
        3,
        1,
        2,
    )


def test_a_posterior_transform_with_or_without_the_points(rough):
    class Older(ScalarizedPosteriorTransform):
        def forward(self, posterior):
            return super().forward(posterior)

    X = torch.ones(1, 2).double()
    for kind in (ScalarizedPosteriorTransform, Older):
        doubled = rough.posterior(X, posterior_transform=kind(torch.tensor([2.0]).double()))
        torch.testing.assert_close(doubled.mean, 2 * rough.posterior(X).mean)


def tip(scale):
    return bss.Problem(lambda x: scale * (x.sum(1) + np.sin(x[:, 0])), [Z, Z], above=5 * scale)


def test_a_results_model_has_no_floor_in_the_users_units():
    X = torch.tensor([[2.5, 2.0]], dtype=torch.float64)
    small, large = (
        bss.estimate(tip(scale), max_evaluations=7, seed=0).model.posterior(X).variance.item()
        for scale in (2.0**-30, 1)
    )
    assert small == close(large * 2.0**-60, 0.05)


def test_a_model_that_is_blind_to_the_outputs_scale_warns():
    with pytest.warns(bss.TorchBSSWarning, match="scale of X and Y"):
        bss.estimate(tip(1e-9), model=single_task, max_evaluations=8, seed=0)


def test_a_likelihood_gets_the_inputs():
    X = torch.tensor(np.c_[np.linspace(0, 1, 12), np.arange(12) % 2])
    model = MultiTaskGP(X, X[:, :1].sin() + X[:, 1:], -1, output_tasks=[0])
    before = [parameter.detach().clone() for parameter in model.covar_module.parameters()]
    assert not fit(model, 5)[1]
    assert not all(map(torch.equal, before, model.covar_module.parameters()))


def test_a_model_whose_loss_raises_is_reported():
    class Unfit(PlainGP):
        def forward(self, X):
            if self.training:
                raise RuntimeError("a slip in training mode")
            return super().forward(X)

    with pytest.warns(bss.TorchBSSWarning, match="first hyperparameters.*a slip"):
        bss.estimate(beam(), model=Unfit, max_evaluations=7, seed=0)


def plane_only(X, Y):
    kernel = gpytorch.kernels.LinearKernel() + gpytorch.kernels.ConstantKernel()
    return SingleTaskGP(X, Y, torch.full_like(Y, 1e-6 * Y.var()), covar_module=kernel)


@pytest.mark.slow
def test_a_model_that_cannot_follow_the_calls_gives_no_interval():
    problem = bss.Problem(lambda x: x[:, 0] + 0.1 * x[:, 1] ** 2, [Z, Z], above=4.5)
    with pytest.warns(bss.TorchBSSWarning, match="misses its own calls"):
        result = bss.estimate(problem, model=plane_only, max_evaluations=15, seed=0)
    assert result.interval == (0, 1) and "cannot follow the calls" in result.message
