"""The states of inputs, their probabilities, and points that are moved into them."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchbss as bss
from tests.helpers import Z, close
from torchbss.problem.states import States, combinations

DRAWS = np.random.default_rng(0).normal(size=(1, 20_000, 2))


def states_of(inputs, **options):
    return States(bss.Problem(None, inputs, above=0, **options).space)


@pytest.mark.parametrize(
    ("law", "masses"),
    [
        (stats.binom(2, 1e-6), stats.binom(2, 1e-6).pmf([0, 1, 2])),
        (bss.mixture([0, Z], [0.8, 0.2]), [0.1, 0.8, 0.1]),
        (
            bss.mixture([stats.norm(40, 1), Z, stats.norm(20, 0.1)], [0.3, 0.699, 0.001]),
            [0.699, 0.001, 0.3],
        ),
    ],
)
def test_atoms_and_the_parts_of_a_mixture_are_states(law, masses):
    found = states_of([Z, law]).masses
    assert list(found) == [1]
    assert found[1][found[1] > 0] == close(masses, 1e-3)


def test_a_conditional_count_has_its_marginal_probabilities():
    states = states_of({"rate": stats.expon(), "count": lambda rate: stats.poisson(rate)})
    assert states.masses[1][1:7:2] == close([1 / 2, 1 / 4, 1 / 8], 0.15)  # from 256 draws


def test_placed_points_are_weighted_draws_of_their_state_under_a_correlation():
    states = states_of([Z, stats.bernoulli(0.1)], correlation={(0, 1): 0.6})
    (z,), (weights,) = states.placed(DRAWS, [((1, 3),)])
    x = states.space.to_user(torch.from_numpy(z))
    assert (x[:, 1] == 1).all()
    assert weights.mean() == close(0.1, 0.03)
    assert weights @ x[:, 0] / weights.sum() == close(0.6 * Z.pdf(Z.isf(0.1)) / 0.1, 0.04)


def test_points_in_a_part_of_a_mixture_follow_that_part():
    states = states_of([Z, bss.mixture([Z, stats.norm(20, 2)], [1 - 1e-9, 1e-9])])
    x = states.space.to_user(torch.from_numpy(states.placed(DRAWS, [((1, 2),)])[0][0]))
    assert [x[:, 1].mean(), x[:, 1].std()] == close([20, 2], 0.02)


def test_the_probability_left_out_is_that_of_the_other_combinations():
    states = states_of([stats.bernoulli(0.1), stats.randint(0, 4)])
    z = states.space.to_normal(np.array([[0, 0], [0, 0], [0, 1], [1, 3.0]]))
    assert states.left_out(z) == close(1 - 2 * 0.9 / 4 - 0.1 / 4, 1e-9)


def test_few_combinations_are_all_listed_and_many_give_way_to_the_likeliest_pairs():
    def sizes(inputs, smallest):
        return np.bincount([len(own) for own in combinations(states_of(inputs), smallest, 64)])

    assert sizes([stats.randint(0, 3)] * 3, 1e-6).tolist() == [0, 9, 0, 27]
    assert sizes([stats.randint(0, 5)] * 3, 1e-6).tolist() == [0, 15, 15]
    assert sizes([stats.bernoulli(1e-3)] * 2, 1e-4).tolist() == [0, 4, 3]
    assert sizes([stats.poisson(1e4), stats.bernoulli(0.5)], 1e-6).tolist() == [0, 2]
