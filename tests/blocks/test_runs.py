"""Vectors and fields in the methods, the files, the analyses and the pictures."""

import pickle
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import special, stats

import torchbss as bss
from benchmarks import fields
from tests.helpers import Z, assert_right, close
from torchbss.methods.half_spaces import _directions
from torchbss.surrogate.features import Pointwise

LINE = np.linspace(0, 10, 12)
CORRELATION = np.exp(-np.abs(LINE[:, None] - LINE) / 4)
INPUTS = {"soil": bss.field(LINE, Z, length=4), "bolts": bss.vector(Z, 2), "load": Z}
VARIANCES = {"soil": 4 * CORRELATION.mean(), "bolts": 0.5, "load": 1}
SD = sum(VARIANCES.values()) ** 0.5


def total(soil, bolts, load):
    return 2 * soil.mean(-1) + bolts.sum(-1) / 2 + load


def summed(limit=3, function=total, inputs=INPUTS, **options):
    return bss.Problem(function, inputs, above=limit * SD, **options)


@pytest.fixture(scope="module")
def result():
    return bss.estimate(summed(), seed=0)


def test_a_block_is_one_input_and_can_be_opened(result):
    assert_right(result, Z.sf(3))
    shares = {name: variance / SD**2 for name, variance in VARIANCES.items()}
    first_order = bss.form(summed())
    moves = CORRELATION.sum(1) ** 2
    for own in result, first_order:
        assert own.importances() == pytest.approx(shares, abs=0.03)
        opened = own.importances("soil")
        assert list(opened) == list(result.names[:12])
        assert list(opened.values()) == close(shares["soil"] * moves / moves.sum(), 0.2)
        field = own.by_name(own.design_point)["soil"]
        assert field == pytest.approx(3 * 2 * CORRELATION.mean(1) / SD, abs=0.03)
    with pytest.raises(ValueError, match="'load' is not one of the vectors and fields"):
        result.importances("load")


def test_the_analyses(result):
    slope, found = Z.pdf(3) / SD, result.sensitivities()
    assert [own.mean for own in found.values()] == close([2 * slope, slope, slope], 0.05)
    shifted = result.under({"soil": bss.field(LINE, stats.norm(0.1), length=4)})
    assert_right(shifted, Z.sf(3 - 0.2 / SD), 0.1)
    with pytest.raises(ValueError, match="input 'bolts' must stay"):
        result.under({"bolts": bss.vector(Z, 3)})
    with pytest.raises(ValueError, match=r"as in 'soil\[0\]'"):
        result.partial_factors({"soil": 0.95})
    assert result.partial_factors({"soil[5]": 0.95})["soil[5]"] > 0
    mean = result.model.posterior(torch.tensor(result.samples[:3])).mean[:, 0]
    assert mean.numpy() == close(total(**result.by_name(result.samples[:3])), 0.01)
    assert pickle.loads(pickle.dumps(result)).importances() == result.importances()


@pytest.mark.parametrize("options", [{}, {"vectorized": False}, {"tensors": True}])
@pytest.mark.parametrize("named", [True, False])
def test_every_calling_convention(options, named):
    def flat(x):
        return total(x[..., :12], x[..., 12:14], x[..., 14])

    problem = summed(**options) if named else summed(3, flat, list(INPUTS.values()), **options)
    assert bss.form(problem).probability == close(Z.sf(3), 1e-3)


@pytest.mark.parametrize(
    "method",
    [
        lambda problem: bss.monte_carlo(problem, n_samples=50_000, seed=0),
        lambda problem: bss.subset_simulation(problem, seed=0),
        lambda problem: bss.importance_sampling(problem, seed=0),
        bss.sorm,
        pytest.param(lambda p: bss.bayesian_subset_simulation(p, seed=0), marks=pytest.mark.slow),
    ],
)
def test_the_other_methods(method):
    assert method(summed(2)).probability == close(Z.sf(2), 0.25)


@pytest.mark.slow
def test_a_quantile():
    assert bss.quantile(summed(), 1e-4, seed=0).threshold == close(SD * Z.isf(1e-4), 0.01)


def smooth(calls):
    """Its correlation matrix is singular, and two of its points are the same."""
    points = np.r_[np.linspace(0, 10, 60), 0]

    def mean(soil):
        calls.append(len(soil))
        return np.log(soil).mean(1)

    sd = np.exp(-((points[:, None] - points) ** 2) / 200).mean() ** 0.5
    field = bss.field(points, stats.lognorm(1), "gaussian", 10)
    return bss.Problem(mean, {"soil": field}, above=3 * sd)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torchbss.TorchBSSWarning")
def test_a_singular_field_resumes_and_is_read_back_whole(tmp_path):
    problem, journal = smooth(calls := []), tmp_path / "run.jsonl"
    first = bss.estimate(problem, max_evaluations=14, journal=journal, seed=0)
    assert_right(second := bss.estimate(problem, journal=journal, seed=0), Z.sf(3))
    assert len(second.x) == sum(calls) and (second.x[:14] == first.x).all()
    second.to_csv(table := tmp_path / "run.csv")
    for path in table, journal:
        x, y = bss.read_evaluations(path, problem)
        assert (x == second.x).all() and (y == second.y).all()
    for data in second.to_dataframe(), (problem.by_name(second.x), second.y):
        again = bss.estimate(problem, data=data, max_evaluations=0, seed=0)
        assert again.probability == close(Z.sf(3), 0.05)
    with pytest.raises(ValueError, match=r"input 'soil' the shape \(n, 61\), not \(3, 60\)"):
        bss.estimate(problem, data=({"soil": x[:3, 1:]}, y[:3]))


DECKS = {
    "blanks": ("{{soil}} {{bolts}} {{load}}", " "),
    "commas": ("{{soil:.5e|commas}},{{ bolts|commas }},{{load}}", ","),
    "lines": ("{{soil|lines}}\n{{bolts[0]}}\n{{bolts[1]:.6f}}\n{{load}}", "\n"),
    "listed": ("{{x1|lines}}\r\n{{x2|lines}}\r\n{{x3}}", "\r\n"),
}


@pytest.mark.parametrize("kind", DECKS)
def test_a_command_writes_a_block(kind):
    (deck, separator), read = DECKS[kind], []

    def output(folder):
        read.append(np.array((folder / "deck").read_bytes().decode().split(separator), float))
        return read[-1].sum()

    command = bss.Command([sys.executable, "-S", "-c", ""], templates={"deck": deck}, output=output)
    problem = summed(3, command, list(INPUTS.values()) if kind == "listed" else INPUTS)
    assert (bss.monte_carlo(problem, n_samples=2, seed=0).x == read).all()


def test_a_command_must_write_every_value():
    command = bss.Command(["true", "{{soil}}", "{{bolts[0]}}", "{{load}}"], output="(.*)")
    with pytest.raises(bss.CommandError, match=r"\{\{bolts\[1\]\}\}, or \{\{bolts\}\} for all"):
        summed(3, command)
    command = bss.Command(["true", "{{soil:.0f}}", "{{bolts}}", "{{load}}"], output="(.*)")
    with pytest.warns(bss.TorchBSSWarning, match=r"\{\{soil:.0f\}\} writes"):
        summed(3, command)


def with_mean(mean):
    return summed(inputs=INPUTS | {"soil": bss.field(LINE, stats.norm(mean), length=4)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        with_mean,
        lambda mean: summed(inputs=INPUTS | {"bolts": bss.vector(stats.norm(2 * mean), 2)}),
        lambda mean: summed(function=lambda **x: total(**x) + 2 * mean),
    ],
    ids=["a field's law", "a vector's law", "the function"],
)
def test_a_sweep(family):
    curve = bss.sweep(family, [-0.3, 0.4], rtol=0.1, seed=0)
    assert curve.converged and curve.probability == close(Z.sf(3 - 2 * curve.values / SD), 0.1)


@pytest.mark.slow
def test_a_design():
    best = bss.optimize(
        with_mean, {"mean": (-1, 1)}, cost=lambda mean: -mean, probability=1e-4, seed=0
    )
    assert best.parameters["mean"] == pytest.approx(SD * (3 - Z.isf(1e-4)) / 2, abs=0.03)


def test_members_whose_fields_share_no_values_are_refused():
    def family(length):
        return summed(inputs=INPUTS | {"soil": bss.field(LINE, Z, length=length, terms=3)})

    with pytest.raises(ValueError, match="the field 'soil' at .* share no calls"):
        bss.sweep(family, [1, 9])


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, ([2.0, 7.5], [0.5, 2.0])], ids=["free", "measured"])
@pytest.mark.parametrize("kind", ["mean", "point"])
def test_one_in_a_million(kind, given):
    """The mean of a Gaussian field, and one point of a rough log-normal one."""
    points, (places, scores) = np.linspace(0, 10, 40), np.array(given or np.empty((2, 0)))
    every = np.exp(-np.abs(np.subtract.outer(*[np.r_[points, places]] * 2)) / 3)
    gain = np.linalg.solve(every[40:, 40:], every[40:, :40]).T
    weights = np.full(40, 1 / 40) if kind == "mean" else np.eye(40)[17]
    sd = np.sqrt(weights @ (every[:40, :40] - gain @ every[40:, :40]) @ weights)
    law, back = (Z, np.positive) if kind == "mean" else (stats.lognorm(1), np.exp)
    field = bss.field(points, law, length=3, given=given and (places, back(scores)))
    limit = back(weights @ gain @ scores - sd * special.ndtri(1e-6))
    problem = bss.Problem(lambda x: x @ weights, field, above=limit)
    assert_right(bss.estimate(problem, rtol=0.1, seed=0), 1e-6, 0.1)


@pytest.mark.parametrize("count", [30, 400])
def test_the_model_may_see_a_field_at_some_of_its_points(count):
    field = bss.field(np.linspace(0, 1, count), Z, "matern32", 0.1)
    space = bss.Problem(None, {"soil": field, "load": Z}, above=0).space
    z = torch.randn(20, space.dimension, generator=torch.Generator().manual_seed(0)).double()
    seen, x = Pointwise.of(space)(z), space.from_normal(z)
    assert seen.shape == (20, 1 + min(count, 300))
    assert torch.cdist(seen.T, x.T).amin(1).max() < 0.05  # neighbouring points are 0.16 apart


@pytest.mark.slow
def test_an_integral_over_a_rough_field_needs_fewer_calls_than_points():
    result = bss.estimate(fields.bar(100), rtol=0.1, seed=0)
    assert_right(result, fields.reference(100), 0.1)
    assert result.n_evaluations < 80 and "fields at points" in result.diagnostics[0].model


def test_probes_favour_the_leading_modes():
    weights = np.r_[1, 1 / np.arange(1, 3000) ** 2]
    axes, pairs, _ = _directions(weights.tobytes(), 0)
    assert (axes[:, :4].min(0) == -1).all() and (axes[:, :4].max(0) == 1).all()
    assert (pairs[:, :10] ** 2).sum(1).mean() > 0.8


@pytest.mark.slow
def test_the_pictures(result):
    ax = bss.plot.field(result, units={"soil": "MPa"})
    assert ax.lines[0].get_ydata() == close(result.design_point[:12], 1e-9)
    assert ax.get_ylabel() == "soil (MPa)"
    drawn = bss.plot.field_importance(result, name="bolts").lines[0].get_ydata()
    assert drawn / 100 == close(list(result.importances("bolts").values()), 1e-9)
    assert "soil: design point" in [ax.get_title("left") for ax in result.plot().axes]
    assert bss.plot.levels(result).get_ylabel() == "load" and bss.plot.failures(result)
    for axes in 2, 3:
        points = np.random.default_rng(0).random((20, axes))
        field = bss.field(points, Z, length=1, given=(points[0], 1.0))
        found = bss.form(bss.Problem(lambda x: x.mean(1), field, above=2))
        if axes == 2:
            assert bss.plot.field(found).collections[0].get_array().data == close(
                found.design_point, 1e-9
            )
            assert bss.plot.field_importance(found).collections[0].get_array().argmin() == 0
    with pytest.raises(ValueError, match="3 coordinates"):
        bss.plot.field(found)
    pyplot.close("all")
