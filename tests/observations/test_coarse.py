"""A coarse simulator: useful, useless and misleading; and its calls in the files."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

import torchbss as bss
from tests.helpers import ROOT, Z, assert_right, close
from torchbss.files import journal

TRUTH = Z.sf(3.5)


def fine(x):
    return x.sum(-1) / x.shape[-1] ** 0.5


def rough(x):
    return 0.9 * fine(x) + 0.1 * x[..., 0] - 0.2


def counted(function, calls):
    return lambda x: (calls.append(len(x)), function(x))[1]


def problem(function=fine, coarse=rough, d=3, **options):
    options = {"above": 3.5, "coarse_cost": 0.05} | options
    return bss.Problem(function, [Z] * d, coarse=coarse, **options)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    dear, cheap, path = [], [], tmp_path_factory.mktemp("coarse") / "run.jsonl"
    own = problem(counted(fine, dear), counted(rough, cheap))
    return bss.estimate(own, journal=path, seed=0), sum(dear), sum(cheap), path


def test_each_call_is_counted_and_journalled_as_what_it_is(run):
    result, dear, cheap, path = run
    assert_right(result, TRUTH)
    assert (result.n_evaluations, len(result.x), result.n_coarse) == (dear, dear, cheap)
    assert result.y == close(fine(result.x), 1e-12) and f"coarse calls      {cheap}" in str(result)
    assert "coarse calls explain 9" in result.message and "coarse" in result.diagnostics[0].model
    stored = journal.read(path, result.names)
    assert [call.y[0] for call in stored.coarse.calls] == [rough(c.x) for c in stored.coarse.calls]
    assert (len(stored.calls), len(stored.coarse.calls)) == (dear, cheap)
    assert json.loads(path.read_text().splitlines()[0])["version"] == 2


@pytest.mark.slow
def test_earlier_calls_serve_with_and_without_it(run):
    result, *_, path = run
    for data in result, path:
        again = bss.estimate(problem(), data=data, max_evaluations=0, seed=0)
        assert again.n_coarse == 0 and "coarse" in again.diagnostics[0].model
        alone = bss.estimate(bss.Problem(None, [Z] * 3, above=3.5), data=data, max_evaluations=0)
        assert (alone.y == result.y).all()


@pytest.mark.slow
@pytest.mark.parametrize("stop", [4, 12])
def test_a_run_that_is_stopped_in_its_coarse_calls_repeats_none(stop, tmp_path):
    points = []

    def stopping(x):
        if len(points) == stop and not stopping.done:
            stopping.done = True
            raise KeyboardInterrupt
        points.append(x.tobytes())
        return rough(x)

    stopping.done, options = False, {"journal": tmp_path / "run.jsonl", "seed": 0}
    with pytest.raises(KeyboardInterrupt):
        bss.estimate(problem(coarse=stopping), **options)
    result = bss.estimate(problem(coarse=stopping), max_evaluations=2, **options)
    assert result.n_coarse == len(points) - stop and len(set(points)) == len(points)


def test_without_a_journal_they_are_rescued():
    with pytest.raises(bss.SimulatorError) as caught:
        bss.estimate(problem(lambda x: 1 / 0, counted(rough, cheap := [])), seed=0)
    path = caught.value.__notes__[-1].split("data=")[1].strip("'")
    assert len(journal.read(path, ["x1", "x2", "x3"]).coarse.calls) == sum(cheap) > 0


@pytest.mark.slow
def test_a_journal_of_version_1_becomes_version_2_and_keeps_all_it_had(tmp_path):
    path = tmp_path / "run.jsonl"
    bss.estimate(bss.Problem(fine, [Z] * 3, above=3.5), max_evaluations=4, journal=path, seed=0)
    before = path.read_bytes()
    assert bss.estimate(problem(), max_evaluations=5, journal=path, seed=0).n_coarse > 0
    assert path.read_bytes().startswith(before.replace(b'"version": 1', b'"version": 2'))


def test_the_stored_sample(tmp_path):
    path = shutil.copy(ROOT / "tests/data/journal-v2-coarse.jsonl", tmp_path)
    stored = journal.read(path, ["thickness", "load"])
    (call,), (coarse,) = stored.calls, stored.coarse.calls
    assert call.y == 0.0028 and call.gradient[0, 1] == 2.8 and np.isnan(call.gradient[0, 0])
    assert coarse.y == 0.0026 and not stored.pending and list(stored.coarse.pending) == [1]


@pytest.mark.slow
def test_a_study_calls_it_itself():
    with bss.Study(problem(None), batch_size=3, seed=0) as study:
        while not study.done:
            study.tell(x := study.ask(), fine(x))
        assert_right(result := study.result(), TRUTH)
    assert result.n_coarse > 0 and result.y == close(fine(result.x), 1e-12)


@pytest.mark.slow
def test_commands_on_threads():
    def command(factor):
        code = f"print({factor} * ({{{{x1}}}} + {{{{x2}}}}))"
        return bss.Command([sys.executable, "-S", "-c", code], output=r"(\S+)")

    with ThreadPoolExecutor(2) as workers:
        own = problem(command(1), command(0.9), 2, coarse_cost=0.2)
        result = bss.estimate(own, executor=workers, batch_size=2, max_evaluations=3, seed=0)
    assert result.n_coarse >= 7 and result.y == pytest.approx(result.x.sum(1))


@pytest.mark.slow
def test_a_quantile():
    found = bss.quantile(problem(), TRUTH, seed=0)
    assert found.threshold == close(3.5, 0.005) and found.n_coarse > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "coarse", [lambda x: np.sin(9 * x).sum(1), lambda x: 0 * x[:, 0]], ids=["noise", "constant"]
)
def test_a_useless_one_wastes_little(coarse):
    assert_right(result := bss.estimate(problem(coarse=coarse), seed=0), TRUTH)
    assert 0.05 * result.n_coarse <= 0.2 * result.n_evaluations and "did not help" in result.message


@pytest.mark.slow
def test_one_that_lacks_a_mode_misleads_nothing():
    own = problem(lambda x: np.maximum(x[:, 0], 4 * x[:, 1] - 10.5), lambda x: x[:, 0])
    assert_right(bss.estimate(own, seed=0), 1 - (1 - TRUTH) ** 2)


@pytest.mark.slow
def test_several_outputs_of_a_field():
    line = np.linspace(0, 1, 24)
    sd = np.exp(-np.abs(line - line[:, None])).mean() ** 0.5

    def outputs(soil, load, every=1):
        return np.c_[soil[:, ::every].mean(1) / sd, load]

    own = bss.Problem(
        outputs,
        {"soil": bss.field(line, Z, length=1), "load": Z},
        above=[3.5, 3.7],
        coarse=lambda soil, load: outputs(soil, load, 4),
        coarse_cost=0.1,
    )
    assert_right(result := bss.estimate(own, rtol=0.1, seed=0), Z.sf([3.5, 3.7]).sum(), 0.1)
    assert all("coarse" in each.model for each in result.diagnostics)


def test_one_that_is_too_dear_is_not_called():
    result = bss.estimate(problem(coarse_cost=0.9), max_evaluations=9, seed=0)
    assert result.n_coarse == 0 and "was not used" in result.message


def test_refusals():
    for options in {"coarse_cost": None}, {"coarse": None}, {"coarse_cost": 20}:
        with pytest.raises(ValueError, match="coarse_cost"):
            problem(**options)
    with pytest.raises(TypeError, match="called as coarse"):
        problem(coarse=lambda a, b: a)
    with pytest.raises(bss.SimulatorError) as caught:
        bss.estimate(problem(coarse=lambda x: x))
    assert "coarse simulator" in caught.value.__notes__[0]
    for method in bss.form, bss.monte_carlo, bss.bayesian_subset_simulation:
        with pytest.raises(ValueError, match=f"{method.__name__} cannot use coarse="):
            method(problem())
    with pytest.raises(ValueError, match="sweep cannot use coarse="):
        bss.sweep(lambda limit: problem(above=limit), [3, 4])
    with pytest.raises(ValueError, match="kernel= or model= cannot use coarse="):
        bss.estimate(problem(), kernel=bss.Matern(2.5))


def analysed(result):
    result, d = pickle.loads(pickle.dumps(result)), len(result.names)
    assert result.design_point == pytest.approx([3.5 / d**0.5] * d, abs=0.1)
    assert_right(result.under({"x1": stats.norm(0.1)}), Z.sf(3.5 - 0.1 / d**0.5), 0.1)
    x = torch.tensor(result.samples[:2], requires_grad=True)
    result.model.posterior(x).mean.sum().backward()
    assert x.grad.numpy() == close(d**-0.5, 0.1)


def test_the_analyses(run):
    analysed(run[0])


@pytest.mark.slow
def test_with_gradients_in_many_inputs_on_a_device():
    own = problem(lambda x: (fine(x), 0 * x + 26**-0.5), d=26, gradient=True, coarse_cost=0.2)
    with pytest.importorskip("benchmarks.cost.second_device").SecondDevice():
        result = bss.estimate(own, seed=0, device="cuda")
    assert_right(result, TRUTH)
    assert "gradients, the coarse model" in result.diagnostics[0].model
    analysed(result)


KILLED = r"""
import os, torchbss as bss
from scipy import stats
solver = '''echo {{x1}} {{x2}} >> ../calls
[ $(wc -l < ../calls) = 3 ] && kill -9 $RUN
echo {{x1}}'''
os.environ["RUN"] = str(os.getpid())
coarse = bss.Command(["sh", "-c", solver], output=r"(\S+)", workdir=".")
laws = [stats.norm()] * 2
problem = bss.Problem(lambda x: x[:, 0], laws, above=4, coarse=coarse, coarse_cost=0.2)
bss.estimate(problem, journal="run.jsonl", max_evaluations=1, seed=0)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")
def test_a_coarse_call_outlives_a_kill(tmp_path):
    command, env = [sys.executable, "-c", KILLED], os.environ | {"PYTHONPATH": str(ROOT)}
    assert [subprocess.run(command, cwd=tmp_path, env=env).returncode for _ in "12"] == [-9, 0]
    made = (tmp_path / "calls").read_text().splitlines()
    stored = journal.read(tmp_path / "run.jsonl", ["x1", "x2"])
    assert len(set(made)) == len(made) == len(stored.coarse.calls) > 3
