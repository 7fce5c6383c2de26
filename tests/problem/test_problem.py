import pickle

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as td

import torchbss as bss
from tests.helpers import Z, close, first
from torchbss.problem.marginals.reading import as_marginal

SCORES = torch.tensor([-9.0, -4.0, -0.3, 0.0, 1.0, 5.0, 9.0], dtype=torch.float64)
LAWS = [
    stats.norm(2, 3),
    stats.norm,
    stats.lognorm(s=0.4, loc=1, scale=2),
    stats.expon(scale=3),
    stats.gumbel_r(1, 2),
    stats.weibull_min(1.7, scale=4),
    stats.gamma(3, scale=2),
    stats.t(4),
]


@pytest.mark.parametrize("law", LAWS)
def test_both_tails_are_exact(law):
    marginal = as_marginal("x", law)
    x, z = marginal.from_normal(SCORES).numpy(), SCORES.numpy()
    np.testing.assert_allclose(
        np.where(z < 0, law.cdf(x), law.sf(x)), special.ndtr(-abs(z)), rtol=1e-9
    )
    np.testing.assert_allclose(marginal.to_normal(x), z, atol=1e-9)


def test_exponential_tail_against_mpmath():
    x = as_marginal("x", td.Exponential(1.0)).from_normal(torch.tensor([12.0]).double())
    assert x.item() == close(float(-mpmath.log(mpmath.ncdf(-12))), 1e-13)


@pytest.mark.parametrize(
    "law",
    [
        td.Normal(1.0, 2.0),
        td.LogNormal(0.5, 0.25),
        td.Uniform(1.0, 3.0),
        td.Exponential(2.0),
        td.Gumbel(1.0, 2.0),
        td.Weibull(2.0, 1.5),
        td.Gamma(3.0, 2.0),
        td.InverseGamma(3.0, 2.0),
        td.Chi2(4.0),
        td.Beta(2.0, 5.0),
        td.StudentT(5.0, 1.0, 2.0),
        td.Laplace(1.0, 2.0),
        td.Cauchy(1.0, 2.0),
        td.HalfNormal(2.0),
        td.HalfCauchy(2.0),
        td.Pareto(2.0, 3.0),
    ],
    ids=lambda law: type(law).__name__,
)
def test_torch_laws_keep_their_density(law):
    ends = as_marginal("x", law).from_normal(torch.tensor([-1.0, 0.5]).double()).tolist()
    mass = integrate.quad(lambda x: law.log_prob(torch.tensor(x)).exp().item(), *ends, epsabs=1e-6)[
        0
    ]
    assert mass == pytest.approx(Z.cdf(0.5) - Z.cdf(-1), abs=1e-5)


def test_newer_scipy_laws_even_if_they_cannot_be_pickled():
    gamma = stats.make_distribution(stats.gamma)(a=3.0)
    for law, frozen in [(stats.Normal(mu=1, sigma=2), stats.norm(1, 2)), (gamma, stats.gamma(3))]:
        marginal = as_marginal("x", law)
        expected = as_marginal("x", frozen).from_normal(SCORES)
        for copy in (marginal, pickle.loads(pickle.dumps(marginal))):
            torch.testing.assert_close(copy.from_normal(SCORES), expected, rtol=1e-6, atol=0)


@given(
    st.sampled_from(["lognormal", "gumbel", "weibull"]), st.floats(1e-3, 1e6), st.floats(0.01, 2)
)
def test_helpers_have_the_stated_moments(name, mean, variation):
    law = getattr(bss, name)(mean, variation * mean)
    assert (law.mean(), law.std()) == close((mean, variation * mean), 1e-7)


def test_copula_and_constants(generator):
    correlation = [[1, 0, 0.7], [0, 1, 0], [0.7, 0, 1]]
    space = bss.Problem(None, [stats.expon(), 3, Z], above=0, correlation=correlation).space
    z = torch.randn(20_000, 2, generator=generator, dtype=torch.float64)
    x = space.to_user(z)
    assert (x[:, 1] == 3).all()
    # Kendall's tau of a Gaussian copula; its standard error here is 0.004.
    assert stats.kendalltau(x[:, 0], x[:, 2])[0] == pytest.approx(
        2 / np.pi * np.arcsin(0.7), abs=0.015
    )
    np.testing.assert_allclose(space.to_normal(x), z, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": [stats.norm(0, -1)]}, "must be positive"),
        ({"inputs": [stats.norm(0, 0)]}, "must be positive"),
        ({"inputs": [stats.Normal(mu=0, sigma=-1)]}, "must be positive"),
        ({"inputs": [td.VonMises(0.0, 1.0)]}, "no exact tail"),
        ({"inputs": [td.Normal(torch.zeros(2), 1.0)]}, "batch shape"),
        ({"inputs": [stats.norm([0, 1])]}, "array parameters"),
        ({"inputs": [stats.gamma]}, "its parameters"),
        ({"inputs": ["normal"]}, "must be a SciPy law"),
        ({"inputs": [1.0]}, "at least one random"),
        ({"inputs": [Z, np.nan]}, "finite"),
        ({"inputs": Z}, "list or a dict"),
        ({"inputs": {"a": Z}}, r"called as function\(a=...\)"),
        ({"correlation": [[1, 2], [2, 1]]}, "positive definite"),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"correlation": [[2, 0], [0, 2]]}, "diagonal"),
        ({"correlation": 0.5}, r"shape \(2, 2\)"),
        ({"below": 1e9}, "no safe value"),
        ({"above": None}, "give a finite limit"),
        ({"above": np.nan}, "finite"),
        ({"on_error": "ignore"}, "on_error must be one of"),
        ({"system": [0, 1]}, "cut sets"),
        ({"system": "serial"}, "cut sets"),
        ({"noise": -1}, "noise must be"),
        ({"function": 3}, "callable"),
    ],
)
def test_bad_problems(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bss.Problem(**{"function": first, "inputs": [Z, Z], "above": 1} | arguments)


@pytest.mark.parametrize("helper", [bss.lognormal, bss.gumbel, bss.weibull])
def test_helpers_refuse_a_negative_sd(helper):
    with pytest.raises(ValueError, match="sd must be positive"):
        helper(1, -1)


def test_a_threshold_cannot_be_changed_in_silence():
    with pytest.raises(AttributeError, match="build a new Problem"):
        bss.Problem(first, [Z], above=1).above = 2


def test_inputs_that_share_a_law_are_mapped_as_if_each_had_its_own():
    laws = [stats.gamma(2), stats.poisson(3), stats.norm(1, 2)]
    order = [0, 0, 1, 1, None, 1, 2, 0, 2, 2]
    shared = [5.0 if j is None else laws[j] for j in order]
    apart = [law if law == 5.0 else law.dist(*law.args) for law in shared]
    one, other = (bss.Problem(None, own, above=0).space for own in (shared, apart))
    z = torch.from_numpy(np.random.default_rng(0).normal(0, 2, (7, 9)))
    assert ((x := one.to_user(z)) == other.to_user(z)).all()
    assert x[:, 7] == pytest.approx(stats.gamma(2).ppf(stats.norm.cdf(z[:, 6])))
    assert (one.to_normal(x) == other.to_normal(x)).all() and (one.spreads == other.spreads).all()
