"""Outputs that differ in one state of an input."""

import numpy as np
import pytest
from scipy import stats

import torchbss as bss
from tests.helpers import Z, assert_right, close
from torchbss.surrogate.pieces.partition import without_states


def shifted(shift, law, limit):
    k = np.arange(60)
    problem = bss.Problem(lambda a, k: a + shift(k), {"a": Z, "k": law}, above=limit)
    return problem, law.pmf(k) @ Z.sf(limit - shift(k))


def scaled(factors, shares, limit):
    factors, load = np.array(factors), stats.lognorm(0.2)
    inputs = {"k": stats.rv_discrete(values=(range(len(shares)), shares)), "load": load}
    problem = bss.Problem(lambda k, load: factors[k.astype(int)] * load, inputs, above=limit)
    return problem, shares @ load.sf(limit / factors)


CASES = {
    "one month": (shifted(lambda k: 1.5 * (k == 7), stats.randint(1, 13), 4.5), 4),
    "a rare class": (scaled([1, 1.1, 1.8, 1.2, 1.3], [0.3, 0.3, 0.05, 0.2, 0.15], 3.6), 1),
    "a class between two like ones": (scaled([1, 1.8, 1], [0.6, 0.02, 0.38], 3), 1),
    "one count": (shifted(lambda k: 0.1 * k + (k == 3), stats.binom(6, 0.2), 5), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_state_with_an_effect_of_its_own_is_found_and_lends_it_to_no_other(name):
    (problem, truth), batch = CASES[name]
    assert_right(bss.estimate(problem, seed=0, batch_size=batch, max_evaluations=80), truth)


@pytest.mark.slow
def test_a_smooth_count_costs_at_most_two_calls_for_each_state():
    problem, truth = shifted(lambda k: 0.5 * k, stats.binom(5, 0.3), 6)
    result = bss.estimate(problem, seed=0)
    plain = bss.estimate(bss.Problem(lambda x: x @ [1, 0.5], [Z, Z], above=5), seed=0)
    assert_right(result, truth)
    assert set(result.x[:, 1]) == set(range(6))
    assert result.n_evaluations <= plain.n_evaluations + 2 * 6


@pytest.mark.slow
def test_an_output_that_varies_in_one_state_alone_is_not_taken_for_a_constant():
    inputs = {"a": Z, "k": stats.rv_discrete(values=([0, 1, 2], [0.5, 1e-3, 0.499]))}
    problem = bss.Problem(lambda a, k: (k == 1) * (a + 10), inputs, above=12)
    assert 1 in bss.estimate(problem, seed=0, max_evaluations=20).x[:, 1]


@pytest.mark.slow
def test_the_result_says_how_likely_the_states_without_a_call_are():
    law = stats.poisson(1e4)
    problem = bss.Problem(lambda a, k: a + (k - 1e4) / 100, {"a": Z, "k": law}, above=4)
    result = bss.estimate(problem, seed=0)
    assert result.converged
    said = result.message.partition("states of 'k' that no call has tried have a probability of ")
    assert float(said[2][:4].rstrip(". ")) == close(
        1 - law.pmf(np.unique(result.x[:, 1])).sum(), 0.01
    )


def test_a_group_of_calls_is_a_piece_only_if_it_shares_its_states_with_the_others():
    labels, states = np.array([0, 0, 0, 0, 1, 1, 2]), np.array([0, 0, 1, 1, 2, 2, 1])
    assert without_states(labels, np.eye(3, dtype=bool)[states]).tolist() == [0] * 6 + [2]
