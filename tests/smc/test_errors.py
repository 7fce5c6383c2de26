"""Intervals and the error budget, against values from tables."""

import math

import numpy as np
import pytest

from tests.helpers import belief_of, close, fitted
from torchbss.integration import sampling_error
from torchbss.integration.interval import Budget
from torchbss.integration.sampler import Sampler


def test_an_interval_spans_95_percent():
    low, high = sampling_error.interval_around(1e-4, 1e-5)
    assert (math.log(low / 1e-4), math.log(high / 1e-4)) == pytest.approx((-0.196, 0.196), 1e-4)
    assert sampling_error.half_width(1e-4, (low, high)) == pytest.approx(0.2165, 1e-3)


def test_counts_get_the_interval_of_clopper_and_pearson():
    assert sampling_error.binomial_interval(5, 100) == pytest.approx((0.01643, 0.11283), 1e-3)
    assert sampling_error.binomial_interval(0, 10) == pytest.approx((0, 0.3085), 1e-3)


def test_few_lineages_get_students_interval():
    assert 1.95996 * sampling_error.particle_error(1.0, 0.01, 4) == pytest.approx(0.2776, 1e-3)


def test_the_budget_adds_its_errors_in_squares():
    assert Budget(0.01, 3e-4, 4e-4, 0.0).log_width == pytest.approx(1.96 * 0.05, 1e-3)
    assert Budget(0.01, 0.0, 0.0, 0.025).interval[1] == pytest.approx(0.01025)


@pytest.mark.slow
def test_an_integral_knows_its_sampling_error(generator):
    belief = belief_of(fitted()[1]).at(2.0)
    sampler = Sampler(belief, 256, generator)
    integrals = [sampler.integrate(belief, 1.0) for _ in range(60)]
    spread = np.std([integral.probability for integral in integrals])
    # Student's factor for 8 replicates is 1.2.
    assert np.mean([integral.error for integral in integrals]) == close(1.2 * spread, 0.3)
