"""The laws of vectors and fields, against their formulas and other libraries."""

import gpytorch
import gstools
import numpy as np
import openturns as ot
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist

import torchbss as bss
from tests.helpers import Z, close
from torchbss.problem.blocks import expansion
from torchbss.problem.building import input_space

LINE = np.linspace(0, 10, 30)
PLANE = np.random.default_rng(0).uniform(0, [12, 6], (40, 2))
SOIL = bss.lognormal(20e3, 8e3)


def moments(points, *kernel, **options):
    """The mean and the covariance matrix of a Gaussian field, from its values."""
    space = input_space([bss.field(points, Z, *kernel, **options)])
    x = space.to_user(torch.from_numpy(np.eye(space.dimension + 1, space.dimension, -1)))
    return x[0], (x[1:] - x[0]).T @ (x[1:] - x[0])


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("exponential", ot.ExponentialModel([6, 1.5], [1])),
        ("gaussian", ot.SquaredExponential([6, 1.5], [1])),
        ("matern32", ot.MaternModel([6, 1.5], 1.5)),
        ("matern52", ot.MaternModel([6, 1.5], 2.5)),
    ],
)
def test_the_named_kernels_are_those_of_openturns(name, model):
    theirs = np.array(model.discretize(ot.Sample(PLANE)))
    assert moments(PLANE, name, [6, 1.5])[1] == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        gstools.Exponential(dim=2, var=7, len_scale=[6, 1.5], angles=0.4),
        gstools.Gaussian(dim=2, len_scale=3, nugget=0.2),
        gstools.Spherical(dim=2, len_scale=5),
    ],
    ids=["turned", "nugget", "compact"],
)
def test_a_gstools_model_keeps_its_own_lengths(model):
    theirs = model.cov_spatial((PLANE[:, None] - PLANE).reshape(-1, 2).T).reshape(40, 40)
    theirs = (theirs + model.nugget * np.eye(40)) / model.sill
    assert moments(PLANE, model)[1] == pytest.approx(theirs, abs=1e-9)


def test_a_gpytorch_kernel_keeps_its_own_lengths():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2))
    kernel.outputscale, kernel.base_kernel.lengthscale = 9, torch.tensor([6, 1.5])
    named = moments(PLANE, "matern32", [6, 1.5])[1]
    assert moments(PLANE, kernel)[1] == pytest.approx(named, abs=1e-6)
    assert kernel.raw_outputscale.dtype == torch.float32


def test_measurements_give_the_simple_kriging_of_gstools():
    model, places, values = gstools.Exponential(dim=2, len_scale=4), PLANE[:3] + 0.1, [1, -2, 0.5]
    mean, variances = gstools.krige.Simple(model, places.T, values, mean=0)(PLANE.T)
    ours = moments(PLANE, "exponential", 4, given=(places, values))
    assert ours[0] == pytest.approx(mean, abs=1e-9)
    assert ours[1].diagonal() == pytest.approx(variances, abs=1e-9)


def test_each_point_has_the_law_and_a_measured_one_its_value():
    free, held = (
        input_space([bss.field(LINE, SOIL, length=3, given=given)]).typical
        for given in (None, (LINE[[4, 20]], [15e3, 31e3]))
    )
    assert max(stats.kstest(column, SOIL.cdf).statistic for column in free.T) < 0.05
    assert held[:, [4, 20]] == close(np.tile([15e3, 31e3], (len(held), 1)), 1e-6)


@pytest.mark.parametrize("kernel", ["exponential", "gaussian", "matern52"])
def test_values_give_back_their_scores_even_if_rounded(kernel):
    space = input_space([bss.field(np.r_[LINE, LINE[:3]], SOIL, kernel, 5)])
    z = np.random.default_rng(0).normal(size=(20, space.dimension))
    x = space.to_user(torch.from_numpy(z))
    assert x[:, :3] == close(x[:, 30:], 1e-9) and space.dimension <= 30
    assert space.to_normal(x) == pytest.approx(z, abs=1e-6)
    rounded = space.to_normal(x.round(-1))
    assert rounded[:, :3] == pytest.approx(z[:, :3], abs=0.01) and np.abs(rounded).max() < 5
    x[:, 30] *= 2
    assert np.isnan(space.to_normal(x)).all()


def test_terms_keep_the_leading_modes_and_say_what_they_drop(monkeypatch):
    points = np.linspace(0, 10, 300)
    variances = np.linalg.eigvalsh(np.exp(-cdist(*[points[:, None]] * 2) / 2))[::-1]
    for whole in (300, 0):
        monkeypatch.setattr(expansion, "_ALWAYS_WHOLE", whole)
        monkeypatch.setattr(expansion, "_ENTRIES", 300 * 70)
        monkeypatch.setattr(expansion, "_in_use", {})
        own = np.linalg.eigvalsh(moments(points, length=2, terms=8)[1])[::-1]
        assert own[:9] == pytest.approx(np.append(variances[:8], 0), abs=1e-4)
        cut = bss.field(points, Z, length=2, terms=8)
        assert cut.dropped == close(variances[8:].sum() / 300, 1e-4)
    result = bss.monte_carlo(bss.Problem(lambda x: x[:, 0], cut, above=1), n_samples=100, seed=0)
    assert "'x1' keeps 8 terms, which drop 13% of its variance" in result.message
    assert bss.field(points, Z, length=2).dropped == 0


def test_blocks_mix_with_the_other_inputs():
    inputs = {
        "die": stats.norm(1, 2),
        "local": bss.vector(lambda die: stats.norm(die, 0.5), 3),
        "soil": bss.field(LINE, Z, length=3),
        "fixed": 4.0,
        "load": lambda soil: stats.norm(soil[:, 0], 1),
        "bolts": bss.vector(stats.binom(3, 0.2), 2),
        "heat": Z,
    }
    problem = bss.Problem(None, inputs, above=0, correlation={("die", "heat"): 0.6})
    assert problem.names[:5] == ("die", "local[0]", "local[1]", "local[2]", "soil[0]")
    x = problem.by_name(typical := problem.space.typical)
    assert [own.shape[1:] for own in x.values()] == [(), (3,), (30,), (), (), (2,), ()]
    assert (x["local"].T - x["die"]).std(1) == close([0.5] * 3, 0.02)
    assert (x["load"] - x["soil"][:, 0]).std() == close(1, 0.02)
    assert np.corrcoef(x["die"], x["heat"])[0, 1] == close(0.6, 0.02)
    assert x["bolts"].mean(0) == close([0.6, 0.6], 0.02)
    back = problem.space.to_user(torch.from_numpy(problem.space.to_normal(typical)))
    assert back == pytest.approx(typical, abs=1e-8)


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (bss.field(np.zeros((3, 2, 2)), Z, length=1), r"shape \(m,\) or \(m, k\)"),
        (bss.field(PLANE.T, Z, length=1), "a row for each point"),
        (bss.field([0, np.nan], Z, length=1), "finite"),
        (bss.field([], Z, length=1), "shape"),
        (bss.field(LINE, Z), "needs a length"),
        (bss.field(LINE, Z, length=0), "length must be positive"),
        (bss.field(PLANE, Z, length=[1, -2]), "length must be positive"),
        (bss.field(PLANE, Z, length=[1, 2, 3]), "3 entries"),
        (bss.field(LINE, Z, "cubic", 1), "kernel must be one of"),
        (bss.field(LINE, Z, gstools.Gaussian, 1), "kernel must be one of"),
        (bss.field(LINE, Z, gstools.Gaussian(dim=1), 1), "leave out length"),
        (bss.field(LINE, Z, gstools.Gaussian(dim=2)), "dim=2"),
        (bss.field(LINE, Z, gpytorch.kernels.RBFKernel(ard_num_dims=2)), "does not work"),
        (bss.field(PLANE, Z, gpytorch.kernels.CosineKernel()), "not valid at these points"),
        (bss.field(LINE, stats.poisson(3), length=1), "continuous law"),
        (bss.field(LINE, stats.norm(0, -1), length=1), "invalid parameters"),
        (bss.field(LINE, SOIL, length=1, given=([1, 2], [9e3, -1])), "-1 in given lies outside"),
        (bss.field(LINE, SOIL, length=1, given=([1], [20.0])), "check the units"),
        (bss.field(PLANE, Z, length=1, given=(PLANE[:3], [1, 2])), r"places \(p, 2\)"),
        (bss.field(LINE, Z, length=1, given=([1, 1], [0, 1])), "cannot all hold"),
        (bss.field(LINE, Z, length=1, given=3), "a pair"),
        (bss.field(LINE, Z, length=1, terms=0), "terms must be at least 1"),
        (bss.field(np.arange(10_001), Z, length=1), "50,000 with terms="),
        (bss.field(np.arange(50_001), Z, length=1, terms=5), "50,001 points"),
        (bss.field(np.arange(20_000), Z, length=1, terms=5000), "at most 1,000"),
        (bss.vector(Z, 0), "size must be at least 1"),
        (bss.vector(Z, 2.5), "whole number"),
        (bss.vector(bss.vector(Z, 2), 2), "not another block"),
        (bss.vector(stats.norm([0, 1]), 2), "array parameters"),
    ],
)
def test_a_wrong_block_is_named(block, words):
    with pytest.raises((ValueError, TypeError), match=f"input 'soil'.*{words}"):
        bss.Problem(None, {"load": Z, "soil": block}, above=0)


def test_names_and_correlations_that_cannot_be():
    inputs = {"a": bss.vector(Z, 2), "b": Z}
    with pytest.raises(ValueError, match="'a' is a block"):
        bss.Problem(None, inputs, above=0, correlation=[[1, 0.5], [0.5, 1]])
    with pytest.raises(ValueError, match=r"'a\[1\]' names both"):
        bss.Problem(None, inputs | {"a[1]": Z}, above=0)
    with pytest.raises(ValueError, match="'a' names both an input and an output"):
        bss.Problem(None, inputs, above=0, outputs=["a"])
