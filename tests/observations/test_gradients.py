"""Gradients in the methods and the files, right and wrong."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import torchbss as bss
from tests.helpers import Z, assert_right, close
from torchbss.solvers.supervisor import LOG

pytestmark = pytest.mark.filterwarnings("error::torchbss.TorchBSSWarning")

LAWS = {"load": stats.lognorm(0.3), "span": stats.lognorm(0.1), "depth": stats.lognorm(0.1)}
POWERS, SD = np.array([1.0, 2, -3]), (0.09 + 0.04 + 0.09) ** 0.5
LIMIT, TRUTH = np.exp(4 * SD), Z.sf(4)


def stress(x):
    values = (x**POWERS).prod(-1)
    return values, values[..., None] * POWERS / x


def problem(function=stress, inputs=None, **options):
    inputs = inputs or list(LAWS.values())
    return bss.Problem(function, inputs, **{"above": LIMIT, "gradient": True} | options)


def by_name(**x):
    values, slopes = stress(np.stack([x[name] for name in LAWS], -1))
    return values, dict(zip(LAWS, slopes.T, strict=True))


def in_torch(load, span, depth):
    span **= 2  # in place
    return load * span / depth**3


CONVENTIONS = {
    "arrays": problem(),
    "one point": problem(vectorized=False),
    "a dict": problem(by_name, LAWS),
    "a dict of numbers": problem(by_name, LAWS, vectorized=False),
    "autograd": problem(in_torch, LAWS, tensors=True, gradient="autograd"),
    "autograd at one point": problem(
        lambda x: x[0] * x[1] ** 2 / x[2] ** 3, tensors=True, gradient="autograd", vectorized=False
    ),
}


@pytest.fixture(scope="module")
def result():
    return bss.estimate(problem(), seed=0)


def test_they_are_used_and_kept(result):
    assert_right(result, TRUTH)
    assert (
        "gradients" in result.diagnostics[0].model
        and (result.gradients == stress(result.x)[1]).all()
    )
    assert [step.phase for step in result.history].count("first design") == 4


@pytest.mark.parametrize("kind", CONVENTIONS)
def test_every_calling_convention(kind):
    short = bss.estimate(CONVENTIONS[kind], max_evaluations=3, batch_size=2, seed=0)
    assert short.gradients == close(stress(short.x)[1], 1e-12)
    found = bss.form(CONVENTIONS[kind])
    assert found.probability == close(TRUTH, 0.01) and found.n_evaluations < 16
    assert bss.monte_carlo(CONVENTIONS[kind], n_samples=3, seed=0).y.shape == (3,)


def bowl(x):
    """Only a sum and a difference matter."""
    gap, slopes = x[:, 0] - x[:, 1], np.full(x.shape, x.shape[1] ** -0.5)
    values = (slopes * x).sum(1) - 0.05 * gap**2
    slopes[:, :2] -= 0.1 * np.outer(gap, [1, -1])
    return values, slopes


BOWL = Z.expect(lambda t: Z.sf(4 + 0.1 * t**2))


@pytest.mark.slow
def test_many_inputs_take_fewer_calls_than_they_are():
    found = bss.estimate(problem(bowl, [Z] * 100, above=4), seed=0)
    assert_right(found, BOWL)
    assert found.n_evaluations < 60


def test_sorm_takes_a_call_for_each_input():
    found = bss.sorm(problem(bowl, [Z] * 30, above=4))
    assert found.probability == close(Z.sf(4) / 1.8**0.5, 0.01) and found.n_evaluations < 45


SLIPS = {
    "sign": (lambda g: -g, "they are all about -1"),
    "factor": (lambda g: 1.3 * g, "they are all about 1.[34]"),
    "unit": (lambda g: g * [1, 1, 1000], "those of 'x3' are far too large"),
    "small unit": (lambda g: g * [1e-3, 1, 1], "those of 'x1' are about 0.00"),
    "order": (lambda g: g[:, ::-1], "disagree"),
    "detached": (lambda g: g * [0, 1, 1], "those of 'x1' are 0"),
    "a step": (lambda g: 0 * g, "they are all 0"),
}


def slipped(kind):
    return problem(lambda x: (stress(x)[0], SLIPS[kind][0](stress(x)[1])))


@pytest.mark.slow
@pytest.mark.parametrize("kind", SLIPS)
def test_a_wrong_gradient_is_named_and_left_out(kind):
    with pytest.warns(bss.TorchBSSWarning, match=SLIPS[kind][1]):
        found = bss.estimate(slipped(kind), seed=0)
    assert_right(found, TRUTH)
    assert "were left out" in found.message and "gradients" not in found.diagnostics[0].model
    with pytest.warns(bss.TorchBSSWarning, match="gradients disagree with the values"):
        found = bss.form(slipped(kind))
    assert found.probability == close(TRUTH, 0.01) and "were left out" in found.message


@pytest.mark.parametrize(
    ("function", "options", "reason"),
    [
        (lambda x: stress(x)[0], {}, "must return a tuple"),
        (lambda x: (stress(x)[0], x[:, :2]), {}, r"shape \(1, 2\), where \(1, 3\)"),
        (lambda x: (stress(x)[0], {"y": x}), {}, "'y' is not one of the inputs"),
        (lambda x: (stress(x)[0], [None] * 3), {}, "real numbers"),
        (
            lambda x: stress(x.detach().numpy())[0],
            {"tensors": True, "gradient": "autograd"},
            "detach",
        ),
    ],
)
def test_a_gradient_that_cannot_be_read_costs_no_value(function, options, reason):
    with pytest.warns(bss.TorchBSSWarning, match=reason):
        found = bss.estimate(problem(function, **options), max_evaluations=3, seed=0)
    assert (found.y == stress(found.x)[0]).all() and found.gradients is None


@pytest.mark.slow
def test_a_nan_gradient_keeps_its_value():
    def patchy(x):
        return stress(x)[0], np.where(x[:, :1] > 2, np.nan, stress(x)[1])

    assert_right(found := bss.estimate(problem(patchy), seed=0), TRUTH)
    assert np.isnan(found.gradients).any() and not np.isnan(found.y).any()


def test_refusals():
    with pytest.raises(ValueError, match="tensors=True"):
        problem(gradient="autograd")
    with pytest.raises(ValueError, match="both as a tuple"):
        problem(gradient=stress)
    untraceable = problem(
        lambda x: x.numpy(), tensors=True, gradient="autograd", on_error="failure"
    )
    with pytest.raises(bss.SimulatorError, match="fault of the set-up"):
        bss.estimate(untraceable)
    with pytest.warns(bss.TorchBSSWarning, match="stored, but not used"):
        bss.Study(problem(noise=0.1))


@pytest.mark.slow
def test_a_journal_keeps_them_and_stays_version_1(tmp_path, result):
    path = tmp_path / "run.jsonl"
    first = bss.estimate(problem(by_name, LAWS), max_evaluations=6, journal=path, seed=0)
    assert json.loads(path.read_text().splitlines()[0])["version"] == 1
    turned = problem(by_name, dict(reversed(LAWS.items())))
    for source in {"journal": path}, {"data": path}, {"data": first}:
        again = bss.estimate(turned, max_evaluations=0, **source)
        assert (again.gradients == first.gradients[:, ::-1]).all()
    again = bss.estimate(
        problem(), data=(result.x, (result.y, result.gradients)), max_evaluations=0
    )
    assert "gradients" in again.diagnostics[0].model


@pytest.mark.slow
def test_a_journal_without_them_resumes_with_them(tmp_path):
    path = tmp_path / "run.jsonl"
    without = problem(lambda x: stress(x)[0], gradient=False)
    bss.estimate(without, max_evaluations=4, journal=path, seed=0)
    assert_right(found := bss.estimate(problem(), journal=path, seed=0), TRUTH)
    assert np.isnan(found.gradients[:4]).all() and np.isfinite(found.gradients[4:]).all()


def test_an_interrupted_run_hands_them_back():
    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        bss.estimate(problem(), callback=interrupt, seed=0)
    assert (stop.value.gradients == stress(stop.value.x)[1]).all()


def test_a_study():
    with bss.Study(problem(None), batch_size=3, seed=0) as study:
        while not study.done:
            study.tell(x := study.ask(), stress(x))
        assert_right(found := study.result(), TRUTH)
    assert "gradients" in found.diagnostics[0].model


@pytest.mark.parametrize("reader", ["patterns", "function"])
def test_a_command_on_threads(reader):
    code = "a, b = {{a}}, {{b}}; print('y', a * b, 'slopes', b, a if a < 0 else 'nan')"

    def read(folder):
        words = (folder / LOG).read_text().split()
        return float(words[1]), {"a": float(words[3]), "b": float(words[4])}

    output = read if reader == "function" else [r"y (\S+)", r"slopes (\S+) (\S+)"]
    command = bss.Command([sys.executable, "-S", "-c", code], output=output)
    with ThreadPoolExecutor(2) as workers:
        options = {"executor": workers, "batch_size": 2, "max_evaluations": 4, "seed": 0}
        found = bss.estimate(problem(command, {"a": Z, "b": Z}), **options)
    expected = np.where(found.x[:, :1] < [np.inf, 0], found.x[:, ::-1], np.nan)
    np.testing.assert_allclose(found.gradients, expected)
    assert found.y == close(found.x.prod(1), 1e-12)


@pytest.mark.slow
def test_several_outputs_with_a_field_and_a_count():
    line = np.linspace(0, 1, 40)
    inputs = {"soil": bss.field(line, Z, length=0.5), "load": Z, "extra": stats.bernoulli(0.3)}
    sd = np.exp(-2 * np.abs(line - line[:, None])).mean() ** 0.5

    def outputs(soil, load, extra):
        return {"sway": load + 0.5 * extra, "settlement": soil.mean(1) / sd}

    limits = {
        "outputs": ["settlement", "sway"],
        "above": {"sway": 4.3},
        "below": {"settlement": -4},
    }
    own = bss.Problem(outputs, inputs, tensors=True, gradient="autograd", **limits)
    assert_right(
        found := bss.estimate(own, rtol=0.1, seed=0), Z.sf([4, 4.3, 3.8]) @ [1, 0.7, 0.3], 0.1
    )
    assert found.gradients[0, 0, :40] == close(1 / 40 / sd, 1e-9)
    assert all("gradients" in own.model for own in found.diagnostics)


@pytest.mark.slow
def test_a_quantile():
    assert bss.quantile(problem(), TRUTH, seed=0).threshold == close(LIMIT, 0.01)


FAMILIES = {
    "a law": lambda size: problem(by_name, LAWS | {"depth": stats.lognorm(0.1, scale=size)}),
    "the function": lambda size: problem(lambda x: tuple(own / size**3 for own in stress(x))),
    "autograd": lambda size: problem(
        lambda **x: in_torch(**x) / size**3, LAWS, tensors=True, gradient="autograd"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_a_sweep(kind):
    curve = bss.sweep(FAMILIES[kind], [0.8, 1.1], rtol=0.1, seed=0)
    assert curve.converged and "gradients" in curve.results[0].diagnostics[0].model
    assert curve.probability == close(Z.sf(4 + 3 * np.log(curve.values) / SD), 0.1)


@pytest.mark.slow
def test_a_design():
    box, cost = {"size": (0.7, 1.4)}, lambda size: size
    best = bss.optimize(FAMILIES["the function"], box, cost=cost, probability=TRUTH, seed=0)
    assert best.converged and best.parameters["size"] == close(1, 0.01)
