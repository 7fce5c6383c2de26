"""Conditional laws, correlations of each kind, and joint laws from other libraries."""

import numpy as np
import openturns as ot
import pytest
import torch
from scipy import stats

import torchbss as bss
from benchmarks import input_laws
from tests.helpers import Z, close, first
from torchbss.problem.dependence.copulas import Student

NORMAL = torch.from_numpy(Z.ppf(stats.qmc.Sobol(3, seed=0).random(2**15)))


def space_of(inputs, **options):
    return bss.Problem(None, inputs, above=0, **options).space


def draws(inputs, size=None, **options):
    space = space_of(inputs, **options)
    return space.to_user(NORMAL[:size, : space.dimension])


def test_a_conditional_law_is_exact_far_out():
    space = space_of({"a": Z, "k": 2.0, "b": lambda a, k: stats.gamma(k + a**2, scale=np.exp(a))})
    z = np.array([[1.0, 7.5], [-7.0, -7.5], [0.0, 0.0]])
    a, _, b = (x := space.to_user(torch.from_numpy(z))).T
    law = stats.gamma(2 + a**2, scale=np.exp(a))
    assert np.minimum(law.cdf(b), law.sf(b)) == close(Z.sf(np.abs(z[:, 1])), 1e-9)
    np.testing.assert_allclose(space.to_normal(x), z, atol=1e-8)


@pytest.mark.parametrize("helper", [bss.lognormal, bss.gumbel, bss.weibull])
def test_the_helpers_take_arrays(helper):
    mean, value = draws({"m": stats.uniform(5, 2), "v": lambda m: helper(m, 0.1 * m)}, 4096).T
    assert [(value / mean).mean(), (value / mean).std()] == close([1, 0.1], 0.01)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda b: stats.norm(b), "cannot form a cycle"),
        (lambda c: stats.norm(c), "does not come before"),
        (lambda d: stats.norm(d), "asks for 'd', but the inputs are"),
        (lambda: Z, "names no input"),
        (lambda a: 2 * a, "must return a SciPy law"),
        (lambda a: stats.norm(0, 1 if a > 0 else 2), "np.where"),
        (lambda a: stats.norm(0, 1 + 0.2 * a), "invalid parameters.*a = -"),
        (lambda a: stats.norm(np.zeros(2)), r"shape"),
    ],
)
def test_bad_conditional_laws(law, message):
    with pytest.raises((ValueError, TypeError), match=message):
        space_of({"a": Z, "b": law, "c": Z})


def test_a_law_that_turns_invalid_beyond_1e_12_states_its_reach():
    inputs = {"a": Z, "b": lambda a: stats.norm(0, 1 + 0.11 * a)}
    assert bss.form(bss.Problem(lambda a, b: a, inputs, below=-5)).converged
    result = bss.subset_simulation(bss.Problem(lambda a, b: a, inputs, below=-7.9), seed=0)
    assert not result.converged and "law of a can be computed only as far as" in result.message


@pytest.mark.parametrize(
    ("laws", "pearson", "copula"),
    [
        ([stats.lognorm(0.8)] * 2, 0.7, 0.76104),
        ([bss.lognormal(10, 2), bss.gumbel(20, 5)], 0.5, 0.5117),
        ([stats.uniform()] * 2, -0.4, 2 * np.sin(-0.4 * np.pi / 6)),
    ],
)
def test_natafs_transformation(laws, pearson, copula):
    space = space_of(laws, correlation={(0, 1): pearson}, correlation_kind="pearson")
    assert space.mixing[1, 0] == pytest.approx(copula, abs=5e-5)


@pytest.mark.parametrize(
    ("kind", "measure", "second"),
    [
        ("pearson", stats.pearsonr, stats.expon()),
        ("pearson", stats.pearsonr, stats.poisson(1)),
        ("spearman", stats.spearmanr, stats.expon()),
        ("spearman", stats.spearmanr, stats.poisson(1)),
        ("kendall", stats.kendalltau, stats.expon()),
    ],
)
def test_the_inputs_have_the_correlation_asked_for(kind, measure, second):
    inputs = {"wind": bss.gumbel(20, 5), "fixed": 1.0, "wave": second, "other": Z}
    x = draws(inputs, correlation={("wave", "wind"): 0.6}, correlation_kind=kind)
    found = [measure(x[:, 0], x[:, j])[0] for j in (2, 3)]
    assert found == pytest.approx([0.6, 0], abs=0.004)


@pytest.mark.parametrize(
    ("correlation", "kind", "message"),
    [
        ({("a", "b"): -0.5}, "pearson", "reach only from -0.3679 to 1"),
        ({("a", "t"): 0.5}, "pearson", "no finite variance"),
        ({("a", "n"): 0.5}, "kendall", "needs continuous laws"),
        ({("a", "given"): 0.5}, "copula", "conditional law"),
        ({("a", "z"): 0.5}, "copula", "give pairs of"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "copula", "cannot be 0.4"),
        ({("a", "b"): 0.9, ("a", "t"): 0.9}, "spearman", "positive definite"),
        ({("a", "b"): 0.5}, "linear", "correlation_kind must be"),
    ],
)
def test_bad_correlations(correlation, kind, message):
    inputs = {"a": stats.lognorm(1), "b": stats.lognorm(1), "t": stats.t(2), "n": stats.poisson(2)}
    with pytest.raises(ValueError, match=message):
        space_of(
            inputs | {"given": lambda a: stats.norm(a)},
            correlation=correlation,
            correlation_kind=kind,
        )


@pytest.mark.parametrize(
    "copula",
    [
        ot.ClaytonCopula(2),
        ot.GumbelCopula(1.5),
        ot.FrankCopula(-3),
        ot.NormalCopula(ot.CorrelationMatrix([[1, 0.5], [0.5, 1]])),
        ot.StudentCopula(4, ot.CorrelationMatrix([[1, 0.5], [0.5, 1]])),
        ot.BlockIndependentCopula([ot.IndependentCopula(1), ot.ClaytonCopula(1)]),
    ],
    ids=lambda copula: copula.getClassName(),
)
def test_joint_laws_of_openturns(copula):
    d = copula.getDimension()
    joint = ot.JointDistribution([ot.Gumbel(2, 1), ot.LogNormal(), ot.Uniform()][:d], copula)
    x, corner = draws(joint, 2048), [1.5, 0.8, -0.2][:d]
    assert (x < corner).all(1).mean() == pytest.approx(joint.computeCDF(corner), abs=0.005)
    np.testing.assert_allclose(space_of(joint).to_normal(x), NORMAL[:2048, :d], atol=1e-4)


@pytest.mark.parametrize("freedom", [np.inf, 5])
def test_joint_laws_of_scipy(freedom):
    moments = [1, 2], [[4, 1], [1, 1]]
    law = stats.multivariate_t(*moments, freedom)  # x1 + x2 has the scale √7
    law = stats.multivariate_normal(*moments) if np.isinf(freedom) else law
    problem = bss.Problem(lambda x: x.sum(1), law, above=3 + 7**0.5 * stats.t.isf(1e-6, freedom))
    assert bss.subset_simulation(problem, n_particles=20_000, seed=0).probability == close(
        1e-6, 0.2
    )


def test_a_joint_law_keeps_its_own_dependence():
    with pytest.raises(ValueError, match="leave out correlation"):
        space_of(stats.multivariate_normal([0, 0]), correlation=np.eye(2))
    with pytest.raises(ValueError, match="give it as inputs itself"):
        space_of([ot.Normal(2), Z])


def test_a_copula_on_uniform_values_states_its_reach():
    joint = ot.JointDistribution([ot.Normal()] * 2, ot.ClaytonCopula(2))
    assert bss.form(bss.Problem(first, joint, above=6)).probability == close(Z.sf(6), 1e-3)
    assert "only as far as" in bss.subset_simulation(bss.Problem(first, joint, above=7)).message


@pytest.mark.parametrize(
    ("name", "published"),
    [("sea_A15", 9.84e-6), ("sea_A20", 3.57e-7), ("sea_B17", 1.364e-5), ("sea_B22", 5.82e-7)],
)
def test_the_sea_states_references(name, published):
    assert input_laws.PROBLEMS[name]().reference == close(published, 0.01)


def test_a_conditional_count_with_a_fractional_shift():
    space = space_of({"m": stats.uniform(), "k": lambda m: stats.poisson(3, loc=m)})
    x = space.to_user(NORMAL[:2048, :2])
    assert (x[:, 1] - x[:, 0]).mean() == close(3, 0.01)
    np.testing.assert_allclose(space.to_user(torch.from_numpy(space.to_normal(x))), x)


@pytest.mark.parametrize(
    "parts",
    [
        lambda m: [stats.norm(m, 0.5), stats.gamma(2, loc=m)],
        lambda m: [stats.poisson(1 + m**2), stats.norm(2, 1)],
        lambda m: [m, stats.expon()],
        lambda m: [0, 2],
    ],
)
def test_a_conditional_mixture(parts):
    def mass_below(law, x):
        return law.cdf(x) if hasattr(law, "cdf") else x >= law

    space = space_of({"m": Z, "v": lambda m: bss.mixture(parts(m), [Z.cdf(m), Z.sf(m)])})
    z = 2 * NORMAL[:512, :2]
    m, v = (x := space.to_user(z)).T
    for step, side in ((1e-6, 1), (-1e-6, -1)):
        left, right = (mass_below(law, v + step) for law in parts(m))
        assert (side * (Z.cdf(m) * left + Z.sf(m) * right - Z.cdf(z[:, 1])) > -1e-14).all()
    np.testing.assert_allclose(space.to_user(torch.from_numpy(space.to_normal(x))), x, atol=1e-6)


@pytest.mark.parametrize("freedom", [1.5, 4.0])
def test_the_student_copula_has_the_radii_of_a_student_law(freedom):
    mixing = np.linalg.cholesky([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])
    z = np.random.default_rng(0).normal(size=(40_000, 3))
    scores = Student(mixing, freedom).correlate(z)
    t = stats.t(freedom).ppf(Z.cdf(scores)) @ np.linalg.inv(mixing).T
    assert stats.kstest((t**2).mean(1), stats.f(3, freedom).cdf).statistic < 0.008
    assert stats.kstest(scores[:, 2], Z.cdf).statistic < 0.008


def test_a_joint_student_law_of_openturns_is_that_of_scipy():
    shape = [[1, 0.5], [0.5, 1]]
    law = ot.Student(5, [0, 0], [1, 1], ot.CorrelationMatrix(shape))
    np.testing.assert_allclose(draws(law, 64), draws(stats.multivariate_t([0, 0], shape, 5), 64))
    assert space_of(law).reach(0)[1] >= 13


@pytest.mark.slow
def test_a_hierarchical_law_is_taken_as_conditional_laws():
    link = ot.SymbolicFunction(["m"], ["m", "1"])
    space = space_of(ot.JointByConditioningDistribution(ot.Normal(), ot.Normal(), link))
    z = 2 * NORMAL[:64, :2]
    for own in (space, space.quick()):
        np.testing.assert_allclose(own.to_user(z), z.cumsum(1), atol=1e-4)


@pytest.mark.slow
def test_a_copula_is_judged_where_the_failures_lie():
    law, u = ot.JointDistribution([ot.Normal()] * 2, ot.ClaytonCopula(-0.5)), Z.cdf(2.5)
    result = bss.importance_sampling(bss.Problem(lambda x: x.min(1), law, above=2.5), seed=0)
    assert result.converged
    assert result.probability == close(1 - 2 * u + (2 * u**0.5 - 1) ** 2, 0.15)


def test_joint_laws_of_torch():
    laws, mean = torch.distributions, torch.tensor([1.0, 2.0])
    covariance = torch.tensor([[4.0, 1.0], [1.0, 1.0]])
    np.testing.assert_allclose(
        draws(laws.MultivariateNormal(mean, covariance), 8),
        draws(stats.multivariate_normal(mean, covariance), 8),
    )
    for law in (laws.Gamma(mean, 2.0), laws.Independent(laws.Gamma(mean, 2.0), 1)):
        np.testing.assert_allclose(
            draws(law, 8), draws([stats.gamma(k, 0, 0.5) for k in (1, 2)], 8)
        )
