import numpy as np
import pytest
from scipy import stats

import torchbss as bss
from tests.helpers import PLANE, Counted, Z, close, first, plane


def test_monte_carlo_has_the_exact_interval():
    result = bss.monte_carlo(bss.Problem(first, [Z], above=2), n_samples=5000, seed=0)
    exact = stats.binomtest(int((result.y > 2).sum()), 5000).proportion_ci()
    assert result.interval == pytest.approx(tuple(exact)) and (result.samples > 2).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "threshold", "truth"),
    [
        (first, 3.5, Z.sf(3.5)),
        (lambda x: np.floor(x[:, 0]), 3, Z.sf(4)),
        (lambda x: np.maximum(x[:, 0], 2), 3.5, Z.sf(3.5)),
        (lambda x: np.minimum(np.floor(2 * x[:, 0]), 6), 5.5, Z.sf(3)),
    ],
    ids=["smooth", "steps", "floor", "ceiling"],
)
def test_subset_simulation_is_unbiased_and_its_interval_holds(function, threshold, truth):
    problem = bss.Problem(function, [Z, Z], above=threshold)
    results = [bss.subset_simulation(problem, n_particles=3000, seed=seed) for seed in range(100)]
    ratios = np.array([result.probability for result in results]) / truth
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 10
    # 88 of 100 lies three standard deviations below 95%.
    assert sum(r.interval[0] <= truth <= r.interval[1] for r in results) >= 88


def test_form_on_a_plane():
    problem = plane()
    problem.function = counted = Counted(problem.function)
    result = bss.form(problem)
    assert result.converged and result.probability == close(PLANE, 1e-5)
    np.testing.assert_allclose(result.design_point, [1 + 3 * 2.4, 2 + 4 * 3.2, 0.5], atol=1e-4)
    np.testing.assert_allclose(result.importance_factors, [0.36, 0.64, 0], atol=1e-5)
    assert result.n_evaluations == len(counted.points) < 20


@pytest.mark.parametrize("curvature", [0.3, -0.1])
def test_sorm_on_a_paraboloid(curvature):
    problem = bss.Problem(
        lambda x: x[:, 0] - curvature / 2 * (x[:, 1:] ** 2).sum(1), [Z] * 3, above=4
    )
    assert bss.sorm(problem).probability == close(Z.sf(4) / (1 + 4 * curvature), 1e-3)


def test_form_and_sorm_match_openturns():
    ot = pytest.importorskip("openturns")
    problem = bss.problems.rp8()
    moments = [(law.mean(), law.std()) for law in problem.inputs]
    law = ot.JointDistribution([ot.LogNormalMuSigma(*pair).getDistribution() for pair in moments])
    function = ot.PythonFunction(6, 1, func_sample=lambda x: problem.function(np.array(x))[:, None])
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(law)), ot.Less(), 0.0
    )
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(law.getMean())
    (algorithm := ot.SORM(solver, event)).run()
    theirs, ours = algorithm.getResult(), bss.form(problem)
    assert ours.reliability_index == close(theirs.getHasoferReliabilityIndex(), 1e-4)
    np.testing.assert_allclose(ours.design_point, theirs.getPhysicalSpaceDesignPoint(), rtol=1e-3)
    np.testing.assert_allclose(ours.importance_factors, theirs.getImportanceFactors(), atol=1e-3)
    assert bss.sorm(problem).probability == close(theirs.getEventProbabilityBreitung(), 0.01)
    hohenbichler = bss.sorm(problem, formula="hohenbichler").probability
    assert hohenbichler == close(theirs.getEventProbabilityHohenbichler(), 0.01)


def test_a_search_that_does_not_settle_says_so():
    for result in (
        bss.form(bss.problems.oscillator(), max_iterations=1),
        bss.sorm(bss.problems.rp25()),
    ):
        assert not result.converged and "did not converge" in result.message


def test_sorm_sees_a_saddle():
    result = bss.sorm(bss.Problem(lambda x: x[:, 0] + 0.3 * x[:, 1] ** 2, [Z, Z], above=4))
    assert not result.converged and "saddle" in result.message


@pytest.mark.parametrize("name", ["four_branch", "rp111", "rp25", "truss"])
def test_importance_sampling_finds_every_design_point(name):
    problem = getattr(bss.problems, name)()
    results = [bss.importance_sampling(problem, n_samples=20_000, seed=seed) for seed in (0, 10)]
    assert any(result.converged for result in results)  # its starts are random, and may miss one
    for result in (result for result in results if result.converged):
        assert result.probability == close(
            problem.reference, np.diff(result.interval)[0] / result.probability
        )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bss.monte_carlo, {"n_samples": 0}),
        (bss.subset_simulation, {"n_particles": 5}),
        (bss.subset_simulation, {"level_probability": 0.9}),
        (bss.form, {"step": 0}),
        (bss.form, {"start": [0, 0, 7]}),
        (bss.sorm, {"formula": "mine"}),
        (bss.importance_sampling, {"centers": [[0, 0]]}),
    ],
)
def test_bad_arguments_are_named(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        method(plane(), **options)


@pytest.mark.slow
def test_importance_sampling_on_a_boundary_that_bends_towards_the_origin():
    problem = bss.Problem(lambda x: x[:, 0] + 0.11 * x[:, 1] ** 2, [Z, Z], above=4.5)
    truth = Z.expect(lambda t: Z.sf(4.5 - 0.11 * t**2), epsabs=0)
    runs = [bss.importance_sampling(problem, seed=seed).interval for seed in range(20)]
    assert sum(low < truth < high for low, high in runs) >= 17


@pytest.mark.parametrize("method", [bss.form, bss.sorm])
@pytest.mark.parametrize("side", [1, -1])
def test_a_flat_stretch_is_not_an_input_without_effect(method, side):
    inputs = {"r": stats.norm(10, 1), "s": stats.norm(-0.5 * side, 3)}
    result = method(bss.Problem(lambda r, s: r - np.maximum(side * s, 0), inputs, below=0))
    assert result.converged and result.probability == close(Z.sf(10.5 / 10**0.5), 1e-3)


@pytest.mark.parametrize("method", [bss.form, bss.sorm])
@pytest.mark.parametrize(
    "function", [lambda x: x[:, 0] + np.floor(x[:, 1] + 0.5), lambda x: x.sum(1).round()]
)
def test_a_staircase_is_not_called_converged(method, function):
    assert not method(bss.Problem(function, [Z, Z], above=5.5)).converged


def printed(y, digits):
    return np.array([float(f"{value:.{digits - 1}e}") for value in y])


@pytest.mark.parametrize("method", [bss.form, bss.sorm])
@pytest.mark.parametrize("name", ["cantilever", "oscillator", "rp14", "truss"])
@pytest.mark.parametrize(
    ("rounded", "most"),
    [
        (lambda y: printed(y, 7), 1.3),
        (lambda y: printed(y, 5), 1.5),
        (lambda y: y.astype(np.float32), 1.3),
        (lambda y: printed(y * np.pi, 6) / np.pi, 3),
    ],
    ids=["7 digits", "5 digits", "single", "rescaled"],
)
def test_the_step_follows_the_resolution(method, name, rounded, most):
    problem = getattr(bss.problems, name)()
    exact, function = method(problem), problem.function
    offset = 2 * abs(exact.y[0])  # as when a limit is taken from a printed response
    problem.function = lambda x: rounded(function(x) + offset).astype(float) - offset
    result = method(problem)
    assert result.converged and result.probability == close(exact.probability, 0.03)
    assert result.n_evaluations <= most * exact.n_evaluations


def test_importance_sampling_counts_its_centres():
    result = bss.importance_sampling(bss.Problem(first, [Z], above=3), centers=[[3.0]], seed=0)
    assert "round 1 design point" in result.message


def test_form_sees_inputs_behind_a_rounding():
    def ratio(x):
        return (1000 + 100 * x[:, 0] + 50 * x[:, 1]).round(1) / (500 + 50 * x[:, 2])

    result = bss.form(bss.Problem(ratio, [Z] * 3, below=1))
    assert result.converged
    assert result.reliability_index == close(500 / np.linalg.norm([100, 50, 50]), 0.002)


@pytest.mark.parametrize("term", [lambda a, b: a**2 + b**2 / 2, lambda a, b: 2 * a * b])
def test_form_leaves_a_saddle_at_the_start(term):
    result = bss.form(bss.Problem(lambda x: x[:, 0] / 2 + term(*x.T[1:]), [Z] * 3, above=8))
    assert result.converged and result.reliability_index == close((8 - 1 / 16) ** 0.5, 0.002)
    assert "second design point" in result.message


def test_importance_sampling_near_one():
    low, high = bss.importance_sampling(bss.Problem(first, [Z], above=-9), n_samples=100).interval
    assert low == close(0.025 ** (1 / 100), 1e-6) and high == 1
