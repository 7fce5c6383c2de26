"""Every law reaches the probability asked for, or the result says that it cannot."""

import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont

import torchbss as bss
from tests.helpers import assert_right, close, first
from torchbss.problem.marginals.reading import as_marginal

# Their densities are themselves quadratures, at up to a second a point.
SLOW = {"levy_stable", "studentized_range", "kstwo"}
LAWS = {name: shapes for name, shapes in reversed(distcont) if name not in SLOW}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(LAWS))
def test_every_scipy_law(name):
    """Between two depths, the density must hold the mass that the normal law does."""
    law = getattr(stats, name)(*LAWS[name])
    marginal, rng = as_marginal(name, law), np.random.default_rng(list(name.encode()))
    values = marginal.from_normal(torch.linspace(-40, 40, 81).double()).numpy()
    assert np.isfinite(values).all() and (np.diff(values) >= -1e-9 * np.abs(values[1:])).all()
    for end in marginal.reach:
        assert abs(end) >= 6
        z = np.sign(end) * (rng.uniform(4, min(abs(end), 11) - 0.1) + np.array([0, 0.1]))
        x = marginal.from_normal(torch.from_numpy(z)).numpy()
        if abs(x[1] - x[0]) > 1e-9 * abs(x[0]):  # or it is on a bound, to within rounding
            mass = integrate.quad(law.pdf, *sorted(x), epsabs=0)[0]
            assert mass == close(-np.diff(special.ndtr(-abs(z)))[0], 2e-3)
            np.testing.assert_allclose(marginal.to_normal(x), z, atol=1e-3)


@pytest.mark.slow
def test_a_tail_that_scipy_rounds_away(tmp_path):
    problem = bss.Problem(first, [stats.pearson3(1)], above=26)
    truth = float(mpmath.gammainc(4, 56, regularized=True))
    for _ in range(2):
        assert_right(result := bss.estimate(problem, journal=tmp_path / "j", seed=0), truth)
    assert np.isfinite(result.x).all() and bss.form(problem).probability == close(truth, 1e-3)


class WithoutDensity:
    """An exponential law with the rounding of 1 - q, and nothing better to go by."""

    cdf, ppf, support = stats.expon.cdf, stats.expon.ppf, stats.expon.support

    def sf(self, x):
        return 1 - self.cdf(x)

    def isf(self, q):
        return self.ppf(1 - q)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bss.estimate, bss.subset_simulation, bss.form])
def test_a_law_that_does_not_reach_says_so(method):
    result = method(bss.Problem(first, [WithoutDensity()], above=45), seed=0)
    assert not result.converged and "law of x1 can be computed only as far as" in result.message
    assert np.isfinite(result.x).all() and result.interval[1] > np.exp(-45)


@pytest.mark.slow
def test_a_short_reach_does_no_harm_where_it_is_not_needed():
    problem = bss.Problem(first, [stats.norm(), WithoutDensity()], above=9)
    assert_right(bss.estimate(problem, seed=0), stats.norm.sf(9))


@pytest.mark.slow
def test_a_quantile_beyond_the_reach():
    result = bss.quantile(
        bss.Problem(first, [WithoutDensity()], above=0), 1e-20, max_evaluations=8, seed=0
    )
    assert not result.converged and "computed only as far" in result.message
