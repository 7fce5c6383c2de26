"""A limit for each output, windows and times, as they are stated and as they judge values."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbss as bss
from tests.helpers import Z
from torchbss.smc import structure

INF, NAMES = math.inf, ["offset", "current", "gain"]


def stated(**options):
    return bss.Problem(None, [Z], **options)


def fails(problem, *rows):
    return (problem.event.margin(torch.tensor(rows, dtype=torch.float64)) > 0).tolist()


@pytest.mark.parametrize(
    "limits",
    [
        {"above": [21, 97, INF], "below": [-21, 52, 77.6]},
        {
            "above": np.array([21, 97, INF]),
            "below": torch.tensor([-21, 52, 77.6], dtype=torch.float64),
        },
        {"above": (21, 97, None), "below": pd.Series([77.6, -21, 52], ["gain", *NAMES[:2]])},
        {
            "above": {"current": 97, "offset": 21},
            "below": dict(zip(NAMES, [-21, 52, 77.6], strict=True)),
        },
    ],
)
def test_the_ways_to_give_limits_agree(limits):
    problem = stated(outputs=NAMES, **limits)
    assert (problem.event.above, problem.event.below) == ((21, 97, INF), (-21, 52, 77.6))
    assert problem.system == "series" and math.isnan(problem.event.threshold)
    rows = [0, 60, 80], [22, 60, 80], [-22, 60, 80], [0, 51, 80], [0, 60, 77], [21, 97, INF]
    assert fails(problem, *rows) == [False, True, True, True, True, False]
    assert pickle.loads(pickle.dumps(problem.event)) == problem.event


def test_one_limit_serves_all_outputs():
    for above in (2, [2], np.array([2.0])):
        assert stated(above=above).event == stated(above=2.0).event
    window = stated(above=1.05, below=0.95)
    assert fails(window, [1.0], [0.9], [1.1]) == [False, True, True]
    assert fails(window, [1.0, 1.0], [1.0, 0.9]) == [False, True]
    assert fails(stated(above=[1, 2], below=0), [0.5, 1.5], [0.5, -1]) == [False, True]
    assert stated(above=[2, 2, INF]).event.threshold == 2


def test_a_system_joins_outputs_that_fail_on_either_side():
    both = stated(above=[1, 1, INF], below=[-1, -INF, -INF], system="parallel")
    assert fails(both, [2, 2, 0], [-2, 2, 0], [2, 0, 9]) == [True, True, False]
    cuts = stated(above=[1, 2, 3], system=[[0, 1], [2]])
    assert fails(cuts, [2, 1, 0], [2, 3, 0], [0, 0, 4]) == [False, True, True]


def test_a_nan_is_a_crash_only_where_there_is_a_limit():
    problem = stated(above=[1, INF], on_error="failure")
    assert fails(problem, [0, math.nan], [math.nan, 0]) == [False, True]
    assert fails(problem, [math.nan]) == [True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give a finite limit"),
        ({"above": [INF, INF]}, "give a finite limit"),
        ({"above": 1, "below": 2}, "no safe value"),
        ({"above": [3, 1, 3], "below": 1, "outputs": NAMES}, "of current leave no safe value"),
        ({"above": [3, 1], "below": [0, 2]}, "of output 1 leave no safe value"),
        ({"above": [1, -INF]}, "above of output 1 is -inf"),
        ({"below": [1, math.nan]}, "below of output 1 must be finite"),
        ({"above": [1, 2], "outputs": NAMES}, "above has 2 and outputs has 3.*'gain'"),
        ({"above": [1, 2], "below": [0, 0, 0]}, "above has 2 and below has 3"),
        ({"above": {"gane": 1}, "outputs": NAMES}, "'gane'"),
        ({"above": {"gain": 1}}, "give outputs= too"),
        ({"above": []}, "empty"),
        ({"above": [1, INF], "system": [[0, 1]]}, "output 1, which has no limit"),
        ({"above": [1, 2], "system": [[0, 2]]}, "the output 2"),
        ({"above": 1, "times": [1, 3, 2]}, "2 follows 3"),
        ({"above": [1, 2], "times": [1, 2, 3]}, "times has 3"),
        ({"above": 1, "times": [1, 2], "system": "parallel"}, "leave out system"),
        ({"above": 1, "times": 5}, "times must be a list"),
    ],
)
def test_refusals_name_the_output(options, words):
    with pytest.raises(ValueError, match=words):
        stated(**options)


@given(st.lists(st.sets(st.integers(0, 5), min_size=1), min_size=1, max_size=6))
def test_a_diagram_counts_the_states_that_fail(cuts):
    states = torch.cartesian_prod(*[torch.tensor([False, True])] * 6)
    truth = structure.occurs(frozenset(map(frozenset, cuts)), states).double().mean()
    found = structure.log_probability(structure.minimal(cuts), torch.zeros(1, 6).double())
    assert found.exp().item() == pytest.approx(truth.item())


@pytest.mark.slow
def test_a_diagram_of_many_components():
    h = torch.full((1, 520), -4.0, dtype=torch.float64)
    found = structure.log_probability(structure.minimal([j] for j in range(520)), h)
    assert found.exp().item() == pytest.approx(1 - Z.cdf(4) ** 520)
