import pickle
from dataclasses import replace

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel
from matplotlib import pyplot
from scipy import stats

import torchbss as bss
from tests.helpers import PLANE, Z, assert_right, beam, close, deflection, first, plane


def test_the_mode_and_importances_of_a_plane(plane_result):
    (mode,) = plane_result.modes()
    np.testing.assert_allclose(mode.point, [8.2, 14.8, 0.5], atol=0.02)
    assert (mode.share, mode.reliability_index) == pytest.approx((1, 4), abs=1e-3)
    expected = pytest.approx({"a": 0.36, "b": 0.64, "idle": 0}, abs=0.015)
    assert plane_result.importances() == expected
    assert bss.form(plane()).importances() == expected


def test_two_modes_on_opposite_sides():
    problem = bss.Problem(lambda x: (x[:, 0] - 0.1) ** 2, [Z, Z], above=16)
    result = bss.estimate(problem, seed=0)
    near, far = result.modes()
    np.testing.assert_allclose([near.point, far.point], [[-3.9, 0], [4.1, 0]], atol=0.02)
    assert near.share == pytest.approx(Z.sf(3.9) / (Z.sf(3.9) + Z.sf(4.1)), abs=0.02)
    assert result.importances()["x1"] > 0.98


def test_sensitivities_of_a_plane(plane_result):
    found, density = plane_result.sensitivities(), Z.pdf(4)
    for name, sd in (("a", 3), ("b", 4)):
        assert (found[name].mean, found[name].sd) == close(
            (density / 5, density * 4 * sd / 25), 0.04
        )
    assert abs(found["idle"].mean) < 1e-3 * PLANE


@pytest.mark.parametrize(
    ("family", "threshold"),
    [
        (bss.lognormal, 20),
        (bss.gumbel, 25),
        (lambda mean, sd: stats.uniform(mean - 3**0.5 * sd, 12**0.5 * sd), 13.4),
    ],
    ids=["lognormal", "gumbel", "uniform"],
)
def test_sensitivities_keep_the_family(family, threshold):
    result = bss.estimate(bss.Problem(first, [family(10, 2)], above=threshold), seed=0)
    found = result.sensitivities()["x1"]
    by_mean = (family(10 + 1e-5, 2).sf(threshold) - family(10, 2).sf(threshold)) / 1e-5
    by_sd = (family(10, 2 + 1e-5).sf(threshold) - family(10, 2).sf(threshold)) / 1e-5
    assert (found.mean, found.sd) == close((by_mean, by_sd), 0.05)


def test_exceedance_of_a_plane(plane_result):
    curve = plane_result.exceedance([5, 15, 23, 60])
    truth = Z.sf((curve.thresholds - 3) / 5)
    np.testing.assert_allclose(curve.probability[:3], truth[:3], rtol=0.03)
    assert curve.refined.tolist() == [True, True, True, False] and curve.low[-1] == 0


@pytest.mark.slow
def test_the_band_is_wide_where_the_surrogate_was_not_refined():
    problem = bss.problems.four_branch()
    curve = bss.estimate(problem, kernel=MaternKernel(), seed=0).exceedance([-4, 0])
    assert curve.refined.tolist() == [True, False]
    assert curve.low[1] < 4.457e-3 < curve.high[1]


def test_other_input_laws(plane_result):
    changed = plane_result.under({"a": stats.norm(2, 3.5), "idle": 0.3})
    assert_right(changed, Z.sf(19 / np.hypot(3.5, 4)))
    assert changed.n_evaluations == 0 and pickle.loads(pickle.dumps(changed)).modes()
    correlated = plane_result.under({}, correlation=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    assert_right(correlated, Z.sf(20 / 37**0.5))


@pytest.mark.parametrize(
    "inputs", [{"a": stats.norm(-30, 3)}, {"idle": stats.uniform(0, 2)}, {"idle": 4.0}]
)
def test_a_change_that_the_run_cannot_support(plane_result, inputs):
    with pytest.warns(bss.TorchBSSWarning, match="cannot support"):
        assert not plane_result.under(inputs).converged


def test_questions_without_an_answer_say_why(plane_result):
    with pytest.raises(ValueError, match="the inputs are"):
        plane_result.under({"c": Z})
    with pytest.raises(ValueError, match="needs a surrogate"):
        bss.monte_carlo(plane(), n_samples=10).exceedance()


def test_names_are_escaped_in_a_notebook():
    problem = bss.Problem(lambda **x: x["<b>$"], {"<b>$": Z}, above=0)
    html = bss.monte_carlo(problem, n_samples=100, seed=0)._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html


@pytest.mark.parametrize("name", bss.plot.__all__)
def test_each_picture_takes_and_returns_axes(name, beam_result):
    figure, ax = pyplot.subplots()
    shares = {"components": {0: 1.0}, "violations": {(0, "above"): 1.0}}
    result = replace(beam_result, **shares)
    if name.startswith("field"):
        field = bss.field(np.arange(5), Z, length=2)
        result = bss.form(bss.Problem(lambda x: x.mean(1), field, above=2))
    assert getattr(bss.plot, name)(result, ax) is ax and ax.has_data()
    figure.canvas.draw()
    if legend := ax.get_legend():
        assert not legend.get_window_extent().overlaps(ax.get_window_extent())
    pyplot.close(figure)


def test_the_levels_have_a_key_and_crashes_a_marker(beam_result):
    y = np.append(beam_result.y[:-1], np.nan)
    ax = bss.plot.levels(replace(beam_result, y=y))
    drawn = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    assert {"levels", "limit state", "calls"} <= drawn.keys()
    assert np.array_equal(drawn["crashes"].get_offsets(), beam_result.x[-1:])
    (key,) = ax.child_axes
    labels = [label.get_text() for label in key.get_yticklabels()]
    assert len(labels) == len(beam_result.stages) and labels[1] == "2: 1e-02"
    pyplot.close(ax.figure)


def test_the_records_print_in_a_line_each(beam_result):
    records = *beam_result.stages, *beam_result.diagnostics
    assert all("\n" not in repr(own) and len(repr(own)) < 200 for own in records)


def test_axes_carry_names_and_units(beam_result):
    ax = bss.plot.levels(beam_result, stage=2, units={"load": "MPa"})
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load (MPa)", "thickness")
    assert 0 < np.mean(ax.get_xlim()) < 2e-3
    pyplot.close(ax.figure)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "panels"),
    [
        (lambda: bss.estimate(bss.problems.rp25(system=True), seed=0), 6),
        (lambda: bss.estimate(bss.Problem(lambda x: x[:, 0] > 2, [Z], above=0.5), seed=0), 5),
        (lambda: bss.quantile(plane(), 1e-3, seed=0), 6),
        (lambda: bss.subset_simulation(plane(), seed=0), 3),
        (lambda: bss.form(plane()), 1),
    ],
    ids=["system", "signs", "quantile", "subset", "form"],
)
def test_the_sheet_shows_what_a_result_has(run, panels):
    figure = run().plot()
    figure.canvas.draw()
    assert len(figure.axes) == panels
    pyplot.close(figure)


def test_a_proof_test_is_a_truncated_law(beam_result):
    load, limit = stats.norm(1e-3, 2e-4), 6 / 325
    thinnest = (deflection(1.5e-3, 1.0) / limit) ** (1 / 3)
    law = stats.truncnorm((thinnest - 0.3) / 0.03, np.inf, 0.3, 0.03)
    exact = law.expect(lambda own: load.sf(limit / deflection(1.0, own)), ub=0.3, epsabs=0)
    assert_right(beam_result.under({"thickness": law}), exact)


def test_other_laws_are_known_no_better_than_the_runs_own(beam_result):
    changed = beam_result.under({"thickness": stats.norm(0.3, 0.029)})
    ours, theirs = (r.interval[1] / r.probability for r in (changed, beam_result))
    assert changed.converged and ours >= theirs - 1e-3  # the sampling errors differ


@pytest.mark.slow
def test_the_sheet_after_a_resume_with_a_stray_crash(beam_result):
    x, y = beam_result.x[:12], np.append(np.nan, beam_result.y[1:12])
    result = bss.estimate(beam(on_error="failure"), data=(x, y), max_evaluations=6, seed=0)
    figure = result.plot(units={"load": "MPa"})
    figure.canvas.draw()
    assert figure.axes[0].lines[0].get_xdata()[-1] == 18
    assert figure.axes[1].get_xlabel() == "load (MPa)"
    pyplot.close(figure)
