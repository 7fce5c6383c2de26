"""Several outputs, outcome transforms, joint batches, and the interval of a user's model."""

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Bilog, Log, Normalize, Power, Standardize
from botorch.models.transforms.input import InputPerturbation
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import kernels
from scipy import stats

import torchbss as bss
from benchmarks.cost.plugin import toy_model
from tests.helpers import Z, close
from torchbss import acquisition
from torchbss.acquisition import failure_particles, qLogSUR
from torchbss.plugin import gaussian, readers

pytestmark = pytest.mark.filterwarnings("ignore")

POINTS = 10 * torch.rand(120, 2, generator=torch.Generator().manual_seed(2), dtype=torch.float64)
BOX, LAWS = torch.tensor([[0.0, 0.0], [10.0, 10.0]]).double(), [stats.norm(5, 1)] * 2
X = POINTS[100:106].reshape(3, 2, 2)


def model_of(Y, length=0.4, noise=1e-4, **options):
    options = {"input_transform": Normalize(2, bounds=BOX)} | options
    variance = None if noise is None else torch.full_like(Y, noise)
    model = SingleTaskGP(POINTS[: len(Y)], Y, variance, **options)
    if "covar_module" not in options:
        model.covar_module.lengthscale = length
    return model.eval()


def two_outputs(n=8):
    a, b = POINTS[:n].T
    return torch.stack([a + torch.sin(b), 100 * (b - 0.2 * a)], 1)


def pick(*weights, offset=0.0):
    return ScalarizedPosteriorTransform(torch.tensor(weights).double(), offset)


def listed(Y, **options):
    return ModelListGP(*(model_of(y[:, None], **options) for y in Y.T))


@pytest.mark.parametrize("build", [listed, model_of])
@torch.no_grad()
def test_a_system_against_fantasies(build):
    model, particles = build(two_outputs()), POINTS[20:60]
    limits, signs = torch.tensor([7.0, 200.0]).double(), torch.tensor([1, -1])

    def uncertainty(model):
        law = model.posterior(particles)
        safe = torch.special.ndtr(signs * (limits - law.mean) / law.variance.sqrt()).prod(-1)
        return (safe * (1 - safe)).mean(-1)

    ours = qLogSUR(model, limits, particles, side=["above", "below"])(X).exp()
    sampler = SobolQMCNormalSampler(torch.Size([1024]), seed=0)
    if build is listed:  # a list takes a sampler for each model
        model = model_of(two_outputs())
    drops = uncertainty(model) - uncertainty(model.fantasize(X, sampler))
    torch.testing.assert_close(ours, drops.mean(0), rtol=0.03, atol=0)


def test_a_systems_gradient_and_its_far_outputs():
    model = listed(two_outputs())
    assert torch.autograd.gradcheck(
        qLogSUR(model, [7.0, 600.0], POINTS[20:40]), X.clone().requires_grad_(), atol=1e-4
    )
    alone = qLogSUR(model.models[0], 7.0, POINTS[20:40])(X)
    for other in None, float("inf"), 1e7:
        torch.testing.assert_close(
            qLogSUR(model, [7.0, other], POINTS[20:40])(X), alone, rtol=0, atol=1e-4
        )
    values = qLogSUR(model, [1e4, 1e7], POINTS[20:40])(far := X.clone().requires_grad_())
    assert values.isfinite().all() and torch.autograd.grad(values.sum(), far)[0].isfinite().all()


def test_outputs_in_other_units_each_get_their_share():
    model = listed(POINTS[:40] * torch.tensor([1.0, 1e4]), length=3.0, noise=1e-12)
    found = failure_particles(model, LAWS, above=[8.5, None], below=[None, 1.4e4], seed=0)
    assert found.probability == close(exact := Z.sf(3.5) + Z.sf(3.6), 0.1)
    assert found.interval[0] < exact < found.interval[1] < 2 * found.interval[0]
    assert (found.particles[:, 0] > 8).double().mean().item() == close(Z.sf(3.5) / exact, 0.3)
    assert found.weights.sum().item() == close(exact, 0.3)


@pytest.mark.slow
def test_the_model_of_a_system_run():
    problem = bss.Problem(lambda x: x * [1, 2], [Z, Z], above=3, system="series")
    model = bss.estimate(problem, max_evaluations=12, seed=0).model
    found = failure_particles(model, [Z, Z], above=[2, 4.4], n_particles=300, seed=0)
    assert found.probability == close(1 - Z.cdf(2) * Z.cdf(2.2), 0.05)
    summed = failure_particles(
        model,
        [Z, Z],
        above=4,
        posterior_transform=pick(1.0, 1.0, offset=-1.0),
        n_particles=300,
        seed=0,
    )
    assert summed.probability == close(Z.sf(5**0.5), 0.05)
    assert qLogSUR(model, [2, 4.4], found.particles)(X / 5).isfinite().all()


def test_the_interval_is_that_of_the_posteriors_paths(generator):
    model = model_of(POINTS[:9].sum(1, keepdim=True), length=0.8)
    x = 5 + torch.randn(1200, 2, generator=generator, dtype=torch.float64)
    with torch.no_grad():
        paths = SobolQMCNormalSampler(torch.Size([1024]), seed=0)(model.posterior(x))
    shares = (paths > 11).double().mean((1, 2))
    found = failure_particles(model, LAWS, above=11, seed=0)
    expected = np.quantile(shares / shares.mean(), [0.025, 0.975])
    assert np.divide(found.interval, found.probability) == close(expected, 0.1)


@pytest.mark.parametrize(
    "transform",
    [Log(), Bilog(), Power(-0.5), ChainedOutcomeTransform(a=Log(), b=Standardize(1))],
    ids=["log", "bilog", "falling", "chained"],
)
def test_a_monotone_outcome_transform_moves_the_threshold(transform):
    Y = (0.2 * POINTS[:25].sum(1, keepdim=True)).exp()
    model = model_of(Y, 3.0, None, outcome_transform=transform)
    latent, (moved, higher) = transform(Y)[0], transform(Y.new_tensor([[12.0], [13.0]]))[0][:, 0]
    by_hand = model_of(latent, 3.0, None, outcome_transform=None)
    for build in acquisition.qLogEFF, lambda *given: qLogSUR(*given, POINTS[30:70]):
        torch.testing.assert_close(build(model, 12.0)(X), build(by_hand, moved.item())(X))
    side = {"above" if higher > moved else "below": moved.item()}
    ours = failure_particles(model, LAWS, above=12.0, n_particles=200, seed=0)
    assert ours.probability == close(
        failure_particles(by_hand, LAWS, **side, n_particles=200, seed=0).probability, 1e-6
    )


def test_what_is_unsupported_is_refused_by_its_cause():
    Y, both = two_outputs()[:, :1], listed(two_outputs())
    tasks = torch.cat([POINTS[:8] / 10, (torch.arange(8) % 2)[:, None]], 1)
    perturbed = model_of(Y, input_transform=InputPerturbation(POINTS[:3] / 100))
    for error, words, build in [
        (UnsupportedError, "input transform", lambda: qLogSUR(perturbed, 7.0, POINTS)),
        (UnsupportedError, "correlated", lambda: qLogSUR(MultiTaskGP(tasks, Y, 2), [1, 2], POINTS)),
        (UnsupportedError, "J3", lambda: qLogSUR(both, [1, 2], POINTS, criterion="J3")),
        (UnsupportedError, "one limit", lambda: acquisition.qLogU(both, [1, 2])),
        (ValueError, "2 output", lambda: qLogSUR(both, [1, 2, 3], POINTS)),
        (ValueError, "side", lambda: qLogSUR(both, [1, 2], POINTS, side=["above"])),
        (
            ValueError,
            "exactly one",
            lambda: failure_particles(both, LAWS, above=[1, 2], below=[0, None]),
        ),
        (ValueError, "exactly one", lambda: failure_particles(both, LAWS)),
    ]:
        with pytest.raises(error, match=words):
            build()


@pytest.mark.parametrize("kernel", [None, kernels.ScaleKernel(kernels.RQKernel())])
@pytest.mark.parametrize("q", [1, 2])
@torch.no_grad()
def test_a_model_that_is_taken_apart_gives_its_own_values(kernel, q, monkeypatch):
    model = model_of(two_outputs()[:, :1], **({} if kernel is None else {"covar_module": kernel}))
    quick = qLogSUR(model, 7.0, POINTS[20:60], X_pending=POINTS[60:62])
    assert isinstance(quick._outputs[0].terms[0][1], readers.Exact)
    monkeypatch.setattr(gaussian, "quickest", lambda asked, points: asked)
    asked = qLogSUR(model, 7.0, POINTS[20:60], X_pending=POINTS[60:62])
    torch.testing.assert_close(quick(X[:, :q]), asked(X[:, :q]), rtol=0, atol=1e-4)


def test_a_model_with_its_own_forward_is_only_asked():
    class Doubled(SingleTaskGP):
        def forward(self, x):
            return super().forward(2 * x)

    function = qLogSUR(Doubled(POINTS[:8] / 10, two_outputs()[:, :1]), 7.0, POINTS / 10)
    assert isinstance(function._outputs[0].terms[0][1], readers.Asked)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qLogU", "qLogEFF", "qLogRanjan"])
def test_every_point_of_a_joint_batch_is_of_use(name):
    model = toy_model(0.0, n=40)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        function = getattr(acquisition, name)(model, 120.0)
        batch = optimize_acqf(function, BOX, 4, 4, 64, {"maxiter": 60})[0]
    law = model.posterior(batch)
    assert ((law.mean - 120).abs() < 3 * law.variance.sqrt()).all()
    assert torch.pdist(batch).min() > 0.2
