"""The cheapest safe design, on families whose optima are known."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import torchbss as bss
from benchmarks.design.problems import CASES
from tests.design.test_sweep import by_closure, by_constant, by_law, by_threshold, never
from tests.helpers import Z, close
from torchbss.methods.adaptive.goal import Goal

TARGET = Z.sf(4)


def cheapest(family, low=2, high=9, **options):
    options = {"cost": lambda c: c, "probability": TARGET, "seed": 0} | options
    return bss.optimize(lambda c: family(c), {"c": (low, high)}, **options)


def assert_on_target(best, truth, target=TARGET):
    assert best.converged, best.message
    assert 0.9 * target < truth < target and best.results[0].interval[1] <= target


@pytest.fixture(scope="module")
def column():
    return CASES["column_1e-9"]().optimize(seed=0)


def test_the_column(column):
    case, (b, h) = CASES["column_1e-9"](), column.parameters.values()
    assert_on_target(column, case.ratio(column.parameters) * 1e-9, 1e-9)
    assert column.cost == b * h == close(269.756**2, 0.002) and b >= h
    assert column.n_evaluations <= 45 and (column.x[:, 0] >= column.x[:, 1]).all()
    assert column.results[0].probes.sum() >= 5


@pytest.mark.slow
def test_it_is_the_upper_end_that_must_meet_the_target(monkeypatch):
    def wide(*given):
        outcome = within(*given)
        return outcome and replace(
            outcome, interval=(outcome.interval[0] / 3, outcome.interval[1] * 3)
        )

    within = Goal._within
    monkeypatch.setattr(Goal, "_within", wide)
    best = cheapest(by_threshold)
    assert best.converged and Z.sf(best.cost / 2**0.5) == close(TARGET / 3, 0.1)


@pytest.mark.slow
def test_its_print_and_pictures(column):
    assert "b = 269." in repr(column) and "target 1e-09" in column._repr_html_()
    (ax,) = column.plot(units={"b": "mm"}).axes
    assert ax.get_xlabel() == "b (mm)"
    assert {"safe, roughly", "not allowed", "best"} <= set(ax.get_legend_handles_labels()[1])
    assert pickle.loads(pickle.dumps(column)).plot().axes[0].get_ylabel() == "cost"
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("family", [by_law, by_constant, by_threshold, by_closure])
def test_each_kind_of_parameter(family):
    best = cheapest(family)
    assert_on_target(best, Z.sf(best.cost / 2**0.5))


@pytest.mark.slow
def test_a_target_for_each_output_and_many_local_optima():
    case = CASES["lee_jung"]()
    best = case.optimize(seed=0)
    assert best.converged and best.cost == close(case.optimum, 0.005)
    assert case.ratio(best.parameters) <= 1.02
    assert best.results[1].interval[1] < Z.sf(2) / 10 and "output 1" in repr(best)


def two_sided(c):
    inputs = {"x": stats.norm(0, 1 / c)}
    return bss.Problem(lambda x: np.c_[x, -x], inputs, above=1, system="series", outputs=["p", "q"])


@pytest.mark.slow
def test_one_target_is_for_the_whole_system():
    best = cheapest(two_sided)
    assert_on_target(best, 2 * Z.sf(best.cost))
    best = cheapest(two_sided, probability={"q": TARGET, "p": 0.01})
    assert best.converged and best.cost == close(4, 0.005)
    assert best.results[1].components == {"q": 1.0}


@pytest.mark.slow
def test_it_uses_the_true_probability_and_not_forms():
    def family(c):
        return bss.Problem(lambda x: x[:, 0] + 0.15 * x[:, 1] ** 2, [Z, Z], above=c)

    best, grid = cheapest(family), np.linspace(-9, 9, 2001)
    assert_on_target(best, np.trapezoid(Z.sf(best.cost - 0.15 * grid**2) * Z.pdf(grid), grid))
    assert best.cost > 4.3


@pytest.mark.slow
def test_a_mode_that_only_a_probe_finds():
    def output(c, r, s):
        return np.minimum(c - r, 8 * (0.8 * c + s))

    best = cheapest(lambda c: bss.Problem(output, {"c": c, "r": Z, "s": Z}, below=0), 3.5, 6)
    assert_on_target(best, Z.sf(best.cost) + Z.sf(0.8 * best.cost))


@pytest.mark.slow
def test_a_law_that_does_not_move_in_a_line():
    best = cheapest(lambda c: by_law(3 + c / 2 + 2 * np.sin(3 * c)), 0, 6)
    mean = 3 + best.cost / 2 + 2 * np.sin(3 * best.cost)
    assert_on_target(best, Z.sf(mean / 2**0.5))
    first = optimize.brentq(lambda c: 3 + c / 2 + 2 * np.sin(3 * c) - 4 * 2**0.5, 2, 2.6)
    assert best.cost == close(first, 0.01)


@pytest.mark.slow
def test_where_no_design_is_safe_it_gives_the_safest():
    best = cheapest(lambda c: by_law(4 - (c - 5) ** 2 / 4))
    assert not best.converged and "No design" in best.message and "widen the box" in best.message
    assert best.parameters["c"] == close(5, 0.06)
    assert best.results[0].probability == close(Z.sf(4 / 2**0.5), 0.1)


@pytest.mark.slow
def test_where_every_design_is_safe_it_gives_the_cheapest():
    best = cheapest(by_constant, 20, 30)
    assert best.converged and best.parameters == {"c": 20} and best.n_evaluations < 25


@pytest.mark.slow
def test_a_budget_ends_it_and_a_journal_goes_on(tmp_path):
    options = {"journal": tmp_path / "j", "batch_size": 3}
    assert np.isnan(cheapest(by_constant, max_evaluations=3, **options).cost)
    short = cheapest(by_constant, max_evaluations=12, **options)
    assert not short.converged and "may be unsafe" in short.message
    assert short.cost == close(4 * 2**0.5, 0.05)
    best = cheapest(by_constant, **options)
    assert_on_target(best, Z.sf(best.cost / 2**0.5))
    assert len(best.x) == 12 + best.n_evaluations


def test_too_few_targets_cost_one_call_that_is_kept(tmp_path):
    def family(c):
        return bss.Problem(lambda x: x - c, [Z] * 3, above=0, system="series")

    with pytest.raises(ValueError, match="2 targets, but the simulator gives 3") as caught:
        cheapest(family, probability=[0.1, 0.1], journal=tmp_path / "j")
    assert len(caught.value.x) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": [(0, 1)]}, "box must be a dict"),
        ({"box": {"c": (2, 1)}}, "low < high"),
        ({"box": {"c": (0, np.inf)}}, "box"),
        ({"box": {"c": 3}}, "low, high"),
        ({"box": {"d": (0, 1)}}, "cost raised TypeError"),
        ({"cost": 3}, "cost must be a function"),
        ({"cost": lambda c: 1.0}, "for every design"),
        ({"cost": lambda c: np.nan if c > 1.5 else c}, "finite"),
        ({"cost": lambda c: [c, c]}, "one number"),
        ({"constraints": [lambda c: c >= 1.5]}, "write b - h"),
        ({"constraints": [lambda c: c - 3]}, "no design in box"),
        ({"probability": 0.999}, "probability of failure"),
        ({"probability": 0}, "probability of failure"),
        ({"probability": [0.1, 0.1]}, "system='series'"),
        ({"probability": [0.1] * 3, "family": two_sided}, "3 targets"),
        ({"probability": {"p": 0.1}, "family": two_sided}, "outputs are"),
        ({"family": lambda c: bss.Problem(never, [Z] * round(c), above=c)}, "do not fit"),
    ],
)
def test_refusals(options, message):
    usual = {"family": lambda c: by_law(c, never), "box": {"c": (1, 2)}, "cost": lambda c: c}
    with pytest.raises((ValueError, TypeError), match=message):
        bss.optimize(**usual | {"probability": 0.01} | options)


@pytest.mark.slow
@pytest.mark.parametrize("box", [(2, 200), (0.01, 1e5), (0, 5000)])
def test_a_wide_box(box):
    def rod(c):
        inputs = {"load": stats.norm(1e4, 1e3), "c": c}
        return bss.Problem(lambda load, c: load - 200 * c * c, inputs, above=0)

    best = cheapest(rod, *box, cost=lambda c: c * c)
    assert_on_target(best, Z.sf((200 * best.cost - 1e4) / 1e3))


def test_an_equality_is_refused_by_name():
    with pytest.raises(ValueError, match="equality"):
        cheapest(by_constant, constraints=[lambda c: c - 5.5, lambda c: 5.5 - c])


@pytest.mark.slow
def test_the_upper_end_meets_the_target_however_wide_the_interval():
    best = cheapest(by_threshold, rtol=0.5)
    low, high = best.results[0].interval
    assert best.converged and low < Z.sf(best.cost / 2**0.5) < high <= TARGET and high > 1.2 * low
