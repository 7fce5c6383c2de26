import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import torchbss as bss
from tests.helpers import ROOT, Z, close, first

TRUTH = Z.sf(3 / np.hypot(1, 0.3))


def hidden(seed):
    return np.array([np.random.default_rng(one).normal() for one in np.ravel(seed)])


def shaken(x, seed):
    return x[:, 0] + 0.3 * hidden(seed)


def problem(function=shaken, **options):
    return bss.Problem(function, [Z, Z], above=3, stochastic=True, **options)


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.slow
def test_scatter_counts_towards_failure():
    result = bss.estimate(problem(), rtol=0.3, seed=0)
    width = np.log(result.interval[1] / result.probability)
    assert result.converged and abs(np.log(result.probability / TRUTH)) < 1.6 * width
    assert result.unexplained == close(0.09 / 1.09, 0.5) and result.calls_needed == 0
    assert "of the output's variance, counted as scatter" in repr(result)


@pytest.mark.parametrize("threads", [False, True])
def test_each_call_gets_its_own_seed_and_the_journal_keeps_it(threads, tmp_path):
    path = tmp_path / "run.jsonl"
    with ThreadPoolExecutor(2) as pool:
        for budget in 4, 6:  # the second run resumes
            options = {"executor": pool if threads else None, "batch_size": 2, "seed": 1}
            bss.estimate(problem(), journal=path, max_evaluations=budget, **options)
    header, *lines = records(path)
    calls = [line for line in lines if "y" in line]
    assert header["version"] == 2 and len({call["seed"] for call in calls}) == len(calls) == 6
    for call in calls:
        assert 0 < call["seed"] < 2**31
        assert call["y"] == shaken(np.array([call["x"]]), [call["seed"]]).tolist()


def test_a_run_repeats_and_going_on_draws_new_seeds():
    seeds = []

    def function(x, seed):
        seeds.append(seed)
        return x[0] + 0.3 * hidden(seed)[0]

    own, options = problem(function, vectorized=False), {"max_evaluations": 4, "seed": 5}
    bss.estimate(own, **options)
    bss.estimate(own, data=bss.estimate(own, **options), **options)
    assert seeds[:4] == seeds[4:8] and len(set(seeds)) == 8 and isinstance(seeds[0], int)


def test_version_2_opens_whole(tmp_path):
    seeds, path = [], shutil.copy(ROOT / "tests/data/journal-v2.jsonl", tmp_path / "run.jsonl")
    own = problem(lambda x, seed: seeds.extend(seed) or x[:, 0])
    result = bss.estimate(own, journal=path, max_evaluations=2)
    assert result.x.tolist() == [[0.0, 0.0], [3.1, -0.4]] and result.y.tolist() == [0.21, 3.1]
    assert seeds == [1830115792]  # the call that was still out keeps its seed


def test_no_seed_is_given_unless_asked_for(tmp_path):
    own = bss.Problem(lambda x, seed=None: x[:, 0] + (seed is not None), [Z], above=3)
    assert bss.estimate(own, max_evaluations=1).y[0] == 0
    named = bss.Problem(lambda seed: seed, {"seed": Z}, above=3, stochastic=True)
    assert bss.estimate(named, max_evaluations=1, journal=tmp_path / "run").y[0] == 0
    assert records(tmp_path / "run")[0]["version"] == 1


@pytest.mark.parametrize("inputs", [[Z], {"x1": Z}])
def test_a_command_gets_a_whole_number(inputs, tmp_path):
    args = [
        sys.executable,
        "-S",
        "-c",
        "import sys; print('v', int(sys.argv[1]))",
        "{{seed}}",
        "{{x1}}",
    ]
    command = bss.Command(args, output=r"v (\S+)")
    with pytest.raises(ValueError, match="only with stochastic=True"):
        bss.Problem(command, inputs, above=3)
    own = bss.Problem(command, inputs, above=3, stochastic=True)
    result = bss.estimate(own, max_evaluations=1, journal=tmp_path / "run")
    assert result.y[0] == records(tmp_path / "run")[-1]["seed"]


def test_the_members_of_a_family_get_seeds():
    seeds = []

    def family(shift):
        return problem(lambda x, seed: seeds.extend(seed) or shaken(x, seed) + shift)

    bss.sweep(family, [0.0, 0.5], max_evaluations=3, seed=0)
    assert len(set(seeds)) == 3


def test_methods_without_a_surrogate():
    common = bss.Problem(shaken, [Z], above=1, stochastic=True)
    result = bss.monte_carlo(common, n_samples=2000, seed=0)
    assert result.probability == close(Z.sf(1 / np.hypot(1, 0.3)), 0.2)
    with pytest.raises(ValueError, match="form needs gradients"):
        bss.form(common)


def test_what_cannot_be_combined_is_refused():
    with pytest.raises(ValueError, match="give one of them"):
        problem(noise="estimate")
    with pytest.raises(TypeError, match="True or False"):
        bss.Problem(first, [Z], above=3, stochastic="yes")
    with pytest.raises(ValueError, match="needs the default model"):
        bss.bayesian_subset_simulation(problem())


@pytest.mark.slow
def test_two_values_at_one_point_name_both_options():
    rng = np.random.default_rng(0)
    undeclared = bss.Problem(lambda x: x[:, 0] + 0.3 * rng.normal(size=len(x)), [Z, Z], above=3)
    result = bss.estimate(undeclared, max_evaluations=90, seed=0)
    assert "stochastic=True" in result.message and "noise='estimate'" in result.message
    with pytest.raises(ValueError, match=r"stochastic=True.*noise="):
        bss.estimate(undeclared, data=result)
    assert bss.estimate(problem(None), data=result, max_evaluations=0).probability == close(
        TRUTH, 1
    )


@pytest.mark.slow
def test_no_method_converges_on_randomness_that_was_not_declared():
    rng = np.random.default_rng(0)

    def undeclared(limit):
        return bss.Problem(lambda x: x[:, 0] + 0.3 * rng.normal(size=len(x)), [Z], above=limit)

    options = {"rtol": 0.5, "max_evaluations": 150, "seed": 0}
    for answer in (
        bss.estimate(undeclared(3), **options),
        bss.quantile(undeclared(3), TRUTH, **options),
        bss.sweep(undeclared, [2.8, 3], **options),
    ):
        assert not answer.converged and "stochastic=True" in answer.message
