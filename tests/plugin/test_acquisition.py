import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Log, Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from scipy import stats

import torchbss as bss
from benchmarks.cost.plugin import brute_force, toy_model
from tests.helpers import Z, close, deflection
from torchbss import acquisition
from torchbss.acquisition import failure_particles, qLogSUR
from torchbss.result import findings_of

THRESHOLD = 120.0
PARTICLES = 10 * torch.rand(100, 2, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
BOUNDS = torch.tensor([[0.0, 0.0], [10.0, 10.0]], dtype=torch.float64)
BUILDERS = {
    "J3": lambda model, **k: qLogSUR(model, THRESHOLD, PARTICLES, criterion="J3", **k),
    "J4": lambda model, **k: qLogSUR(model, THRESHOLD, PARTICLES, **k),
    "tIMSE": lambda model, **k: acquisition.qLogTargetedIMSE(model, THRESHOLD, PARTICLES, **k),
    "U": lambda model, **k: acquisition.qLogU(model, THRESHOLD, **k),
    "EFF": lambda model, **k: acquisition.qLogEFF(model, THRESHOLD, **k),
    "Ranjan": lambda model, **k: acquisition.qLogRanjan(model, THRESHOLD, **k),
}
every = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def batches(q):
    return 0.1 + PARTICLES[: 3 * q].reshape(3, q, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "noise", "q"),
    [("J3", 0, 1), ("J4", 0, 3), ("J3", 5, 3), ("J4", 5, 1), ("J3", None, 1), ("J4", None, 3)],
)
def test_closed_form_against_fantasies(criterion, noise, q):
    model, X = toy_model(noise), batches(q)
    with torch.no_grad():
        ours = BUILDERS[criterion](model)(X).exp()
        drops = brute_force(model, THRESHOLD, PARTICLES, X, 2048, criterion)
    # The fantasies are quasi-random, so the plain standard error is on the safe side.
    assert ((ours - drops.mean(0)).abs() < 2 * drops.std(0) / 2048**0.5).all()
    torch.testing.assert_close(ours, drops.mean(0), rtol=0.05, atol=0)


@every
def test_gradients(build):
    function = build(toy_model(1.0), X_pending=PARTICLES[-1:])
    X = batches(2).requires_grad_()
    assert torch.autograd.gradcheck(function, X, atol=1e-4)
    with torch.no_grad():
        fused = function(X)
    torch.testing.assert_close(fused, function(X), rtol=0, atol=1e-4)


@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore")
def test_finite_at_awkward_points(build, dtype):
    model = toy_model(0.0, dtype)
    known = model.input_transform.untransform(model.eval().train_inputs[0][:2])
    X = torch.stack(
        [known, known[:1].expand(2, 2), PARTICLES[:1].expand(2, 2).to(dtype), known + 500]
    )
    for threshold in (THRESHOLD, 1e5):
        function = build(model)
        function = type(function)(model, threshold, *[PARTICLES] * hasattr(function, "_particles"))
        values = function(X.requires_grad_())
        assert values.dtype == dtype and values.isfinite().all()
        assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()
        with torch.no_grad():
            assert function(X).isfinite().all()


def test_pending_points_join_the_batch():
    model, X = toy_model(1.0), batches(2)
    alone = BUILDERS["J4"](model, X_pending=X[0, :1])(X[:1, 1:])
    torch.testing.assert_close(alone, BUILDERS["J4"](model)(X[:1]))


def test_the_fused_kernel_runs_without_gradients(monkeypatch):
    from torchbss.ops.cpu import launch

    calls, kernel = [], launch.criterion_sums
    monkeypatch.setattr(launch, "criterion_sums", lambda *args: calls.append(1) or kernel(*args))
    with torch.no_grad():
        BUILDERS["J4"](toy_model(1.0))(batches(1))
    assert calls


@every
@pytest.mark.filterwarnings("ignore")
def test_botorch_optimisers(build):
    model = toy_model(0.0)
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        best = build(model)(PARTICLES.unsqueeze(1)).median()
        options = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 15}}
        with torch.enable_grad():
            found = [
                optimize_acqf(build(model), BOUNDS, 2, sequential=s, **options)[0]
                for s in (False, True)
            ]
        found.append(optimize_acqf_discrete(build(model), 2, PARTICLES)[0])
        for X in found:
            assert build(model)(X) > best and not torch.equal(X[0], X[1])


def test_one_output_of_several():
    single, other = toy_model(1.0), toy_model(5.0)
    both, pick = (
        ModelListGP(other, single),
        ScalarizedPosteriorTransform(torch.tensor([0.0, 1.0]).double()),
    )
    with torch.no_grad():
        ours = BUILDERS["J4"](both, posterior_transform=pick)(batches(2))
        torch.testing.assert_close(ours, BUILDERS["J4"](single)(batches(2)))
    with pytest.raises(UnsupportedError, match="posterior_transform"):
        BUILDERS["J4"](both)


def test_unsupported_models_and_arguments():
    options = {"input_transform": Normalize(2), "outcome_transform": Log()}
    logged = SingleTaskGP(PARTICLES, PARTICLES[:, :1], **options)
    with pytest.raises(ValueError, match="outside the outcome transform Log"):
        qLogSUR(logged, -1.0, PARTICLES)
    with pytest.raises(UnsupportedError, match="batched"):
        BUILDERS["U"](
            SingleTaskGP(PARTICLES.reshape(2, 50, 2) / 10, PARTICLES[:, :1].reshape(2, 50, 1))
        )
    with pytest.raises(ValueError, match="weights"):
        qLogSUR(toy_model(1.0), 0.0, PARTICLES, -torch.ones(100))
    with pytest.raises(ValueError, match="criterion"):
        qLogSUR(toy_model(1.0), 0.0, PARTICLES, criterion="J1")


@pytest.mark.slow
def test_failure_particles_on_a_known_model(plane_result):
    laws = {"a": stats.norm(1, 3), "b": stats.norm(2, 4), "idle": 0.5}
    found = failure_particles(plane_result.model, laws, above=23, seed=0)
    assert found.probability == close(Z.sf(4), 0.03)
    assert found.weights.sum().item() == close(found.probability, 0.01)
    assert (found.particles[:, :2].sum(1) > 22.99).all() and found.particles.shape == (1000, 3)
    with pytest.warns(bss.TorchBSSWarning, match="below 1e-30"):
        assert (
            failure_particles(plane_result.model, laws, below=-1e4, n_particles=100).probability
            == 0
        )


def test_the_results_model_is_in_the_users_units(beam_result):
    model, X = beam_result.model, torch.tensor(beam_result.samples[:50])
    assert isinstance(model, Model) and "log output" in beam_result.diagnostics[0].model
    mean = PosteriorMean(model)(X.unsqueeze(1).requires_grad_())
    np.testing.assert_allclose(mean.detach(), deflection(*X.numpy().T), rtol=0.02)
    assert torch.autograd.gradcheck(
        lambda x: model.posterior(x).mean, X[:2].clone().requires_grad_(), eps=1e-8, rtol=1e-2
    )
    posterior = model.posterior(X)
    assert posterior.rsample(torch.Size([3])).shape == (3, 50, 1)
    assert qLogSUR(model, 6 / 325, X)(X[:4].unsqueeze(1)).isfinite().all()
    many = model.posterior(X.repeat(1000, 1)).variance
    torch.testing.assert_close(many[:50], posterior.variance, rtol=1e-3, atol=0)


def test_a_warped_model_keeps_the_probability_of_failure():
    result = bss.estimate(bss.problems.rp31(), max_evaluations=14, seed=0)
    assert "asinh" in result.diagnostics[0].model
    X = torch.tensor(result.samples[:50])
    posterior = result.model.posterior(X)
    h = -posterior.mean / posterior.variance.sqrt()
    torch.testing.assert_close(h, findings_of(result).belief(X).h, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_systems_model_has_an_output_for_each_part():
    problem = bss.problems.rp25(system=True)
    X = torch.tensor([[1.0, 2.0]], dtype=torch.float64)
    mean = bss.estimate(problem, seed=0).model.posterior(X).mean
    np.testing.assert_allclose(mean, problem.function(X.numpy()), atol=1e-2)
