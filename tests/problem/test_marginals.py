"""Discrete laws, laws with atoms, and single laws from other libraries."""

import numpy as np
import openturns as ot
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbss as bss
from tests.helpers import Z, close

SCORES = np.linspace(-7.03, 7.03, 57)  # to a probability of 1e-12
SAMPLE = np.random.default_rng(0).gumbel(size=40)


def values(law, z=SCORES):
    space = bss.Problem(None, [law], above=0).space
    x = space.to_user(torch.from_numpy(z[:, None]))
    np.testing.assert_allclose(space.to_user(torch.from_numpy(space.to_normal(x))), x, rtol=1e-6)
    return x[:, 0]


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (stats.binom(8, 0.01),) * 2,
        (stats.poisson(3, loc=2),) * 2,
        (stats.geom(0.01),) * 2,
        (stats.rv_discrete(values=([0, 2, 5], [0.9, 0.09, 0.01])),) * 2,
        (stats.Binomial(n=8, p=0.3), stats.binom(8, 0.3)),
        (torch.distributions.Poisson(3.0), stats.poisson(3)),
        (ot.Binomial(8, 0.3), stats.binom(8, 0.3)),
        (ot.Poisson(3), stats.poisson(3)),
    ],
)
def test_discrete_quantiles(law, same):
    x, tails, upper = values(law), Z.sf(np.abs(SCORES)), SCORES > 0
    assert ((same.sf(x) <= tails) & (same.sf(x - 1) > tails))[upper].all()
    assert ((same.cdf(x) >= tails) & (same.cdf(x - 1) < tails))[~upper].all()


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (ot.Gumbel(2, 1), stats.gumbel_r(1, 2)),
        (ot.WeibullMin(2, 1.5), stats.weibull_min(1.5, scale=2)),
        (ot.Distribution(ot.LogNormal(0, 0.5)), stats.lognorm(0.5)),
        (ot.Gamma(3, 1), stats.gamma(3)),
    ],
)
def test_marginals_of_openturns(law, same):
    x = values(law)
    assert np.minimum(same.cdf(x), same.sf(x)) == close(Z.sf(np.abs(SCORES)), 1e-3)


def test_a_kernel_density():
    kde = stats.gaussian_kde(SAMPLE)
    parts = stats.norm(SAMPLE[:, None], kde.covariance[0, 0] ** 0.5)
    x = values(kde)
    tails = np.minimum(parts.cdf(x).mean(0), parts.sf(x).mean(0))
    assert tails == close(Z.sf(np.abs(SCORES)), 1e-4)


@pytest.mark.parametrize(
    "law",
    [
        bss.mixture([0, stats.expon()], [0.9, 0.1]),
        ot.Mixture([ot.Dirac(0), ot.Exponential()], [0.9, 0.1]),
    ],
)
def test_a_load_that_is_mostly_absent(law):
    np.testing.assert_allclose(values(law), np.log(0.1 / Z.sf(SCORES)).clip(0), atol=1e-4)


@pytest.mark.parametrize("sample", [SAMPLE, list(SAMPLE), pd.Series(SAMPLE), ot.Sample(40, 1)])
def test_a_sample_is_refused_with_advice(sample):
    with pytest.raises(TypeError, match="no tail.*Fit a law"):
        bss.Problem(None, {"load": sample}, above=0)


def test_bad_mixtures():
    with pytest.raises(ValueError, match="sum to 1"):
        bss.mixture([0, Z], [9, 1])
    with pytest.raises(ValueError, match="dimension|one input|one-dimensional"):
        values(stats.gaussian_kde(SAMPLE.reshape(2, -1)))
