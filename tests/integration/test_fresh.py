"""Fresh calls on a plane limit state, of which the model has a wrong idea."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import Z, belief_of, close
from torchbss.criteria.selection import draw
from torchbss.integration.bounding import simulate
from torchbss.integration.fresh import ENOUGH, UNMEASURED, FreshCalls, Measurement
from torchbss.integration.interval import Budget, error_budget
from torchbss.integration.sampler import Sampler
from torchbss.ops.process import Family
from torchbss.smc.resampling import systematic
from torchbss.smc.structure import minimal
from torchbss.surrogate.belief import Belief, Output
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting.kriging import Kriging, stock_kernel
from torchbss.surrogate.solution import condition


def plane(beta, scatter, d=3):
    """A belief that is sure of x_1 - beta, but for scatter."""
    x = np.random.default_rng(0).normal(size=(4 * d, d))
    prior = Kriging(stock_kernel(Family.MATERN52, d), d, "linear").prior()
    solution = condition(prior, x, x[:, 0] - beta, np.full(len(x), 1e-9), 1e-10)
    belief = belief_of(replace(solution, prior=replace(prior, scatter=scatter**2 * 1e10)))
    return replace(belief, outputs=(Output(0, minimal([[0]])),))


def mirrored(part):
    """The same component, failing on the other side of the origin."""
    features = Features(rotation=-torch.eye(3).double())
    return replace(part, posterior=replace(part.posterior, features=features))


def cloud_of(belief, generator):
    return Sampler(belief, 8192, generator).draw(belief)


def measured(cloud, truth, count, generator):
    calls = FreshCalls()
    for z in draw(cloud.widened(1.0), count, cloud.points[:0], generator):
        value = truth(z.numpy())
        calls.add(cloud, z, np.array([value]), value > 0)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("scatter", [0.05, 0.15])
def test_they_correct_a_wrong_model_and_their_interval_holds(scatter, generator):
    """The model lacks a shift and a second slope, and its scatter is too small or too large."""
    cloud, truth = cloud_of(plane(4, scatter), generator), Z.sf(3.93 / np.hypot(1, 0.08))
    cloud = replace(
        cloud,
        log_weights=cloud.log_weights
        + np.log(Z.sf(4 / np.hypot(1, scatter)) / cloud.probability()),
    )
    runs = [measured(cloud, lambda z: z[0] + 0.08 * z[1] - 3.93, 60, generator) for _ in range(25)]
    found = [calls.measurement(cloud) for calls in runs]
    errors = np.log([own.factor * cloud.probability() / truth for own in found])
    assert abs(np.log(cloud.probability() / truth)) > 0.15
    assert abs(errors.mean()) < 3 * np.hypot(errors.std() / 5, 0.005)  # with the cloud's own error
    assert (
        np.abs(errors) < 1.96 * np.array([own.error for own in found])
    ).sum() >= 20  # 0.1% by chance
    assert np.median([own.error for own in found]) < 1.6 * errors.std()


@pytest.mark.parametrize("censored", [False, True])
def test_an_output_that_levels_off_past_the_limit_is_measured_by_its_sides(censored, generator):
    """The truth is 1.8 times the model's probability, and the values alone hide most of that."""
    belief = plane(4, 0.1)
    part = replace(belief.components[0], censored=censored)
    cloud = cloud_of(replace(belief, components=(part,)), generator)
    calls = measured(cloud, lambda z: min(z[0] - 3.85, 0.01), 200, generator)
    found = calls.measurement(cloud)
    assert abs(np.log(found.factor * cloud.probability() / Z.sf(3.85))) < 3 * found.error < 0.4


def test_no_single_call_can_decide(generator):
    cloud = cloud_of(plane(4, 0.002), generator)
    assert (
        measured(cloud, lambda z: z[0] - 3.7, ENOUGH - 1, generator).measurement(cloud)
        is UNMEASURED
    )
    calls = measured(cloud, lambda z: z[0] - 4, 30, generator)
    calls.calls["variance"][1:] *= 1e4  # the first was made by a model that was far too sure
    calls.calls["factor"][0] = 4.0
    found = calls.measurement(cloud)
    assert found.factor < 1.15 and abs(np.log(found.factor)) < 1.96 * found.error


def test_their_estimate_stays_when_the_model_moves(generator):
    before = cloud_of(plane(4, 0.05), generator)
    calls, after = (
        measured(before, lambda z: z[0] - 3.95, 20, generator),
        before.under(plane(3.9, 0.05)),
    )
    estimate = calls.measurement(before).factor * before.probability()
    calls.carry(before, after, drawn=True)
    assert calls.measurement(after).factor * after.probability() == close(estimate, 1e-9)
    assert estimate == close(Z.sf(3.95), 0.05)


def with_second_mode(belief, ratio):
    """With a plane on the other side, that has `ratio` times the probability of the first."""
    other = plane(Z.isf(ratio * Z.sf(4)), 0.01).components[0]
    parts = *belief.components, mirrored(other)
    cuts = minimal([[0], [1]])
    return replace(belief, components=parts, cuts=cuts, outputs=(Output(0, cuts),))


def leap(ratio, generator):
    """The clouds of a right model and of one with a second mode, and calls under the first."""
    belief = plane(4, 0.05)
    wider = cloud_of(with_second_mode(belief, ratio), generator)
    cloud = wider.under(belief)
    calls = measured(cloud, lambda z: z[0] - 4 + 0.05 * z[1], 40, generator)
    return cloud, wider, calls


@pytest.mark.parametrize("drawn", [False, True])
@pytest.mark.parametrize("ratio", [0.15, 0.7, 9])
def test_a_mode_that_the_model_withdraws_leaves_no_sure_correction(ratio, drawn, generator):
    cloud, wider, calls = leap(ratio, generator)
    first = calls.measurement(cloud)
    calls.carry(cloud, wider, drawn=False)
    calls.carry(wider, cloud, drawn=drawn)
    found = calls.measurement(cloud)
    assert first.error < 0.06
    assert abs(np.log(found.factor / first.factor)) < found.error


def test_later_calls_measure_again_after_a_mode_is_withdrawn(generator):
    cloud, wider, calls = leap(9, generator)
    calls.carry(cloud, wider, drawn=False)
    calls.carry(wider, cloud, drawn=True)
    later = measured(cloud, lambda z: z[0] - 3.95, 20, generator)
    both = FreshCalls(np.append(calls.calls, later.calls))
    assert both.measurement(cloud) == later.measurement(cloud) != UNMEASURED


def test_a_mode_that_the_model_keeps_is_added_to_their_estimate(generator):
    cloud, wider, calls = leap(0.7, generator)
    first = calls.measurement(cloud)
    calls.carry(cloud, wider, drawn=False)
    found, added = calls.measurement(wider), wider.probability() - cloud.probability()
    expected = first.factor * cloud.probability() + added
    assert found.factor * wider.probability() == close(expected, 1e-3)
    assert found.error < first.error


def test_a_disagreement_with_a_sure_model_widens_the_interval(generator):
    cloud = cloud_of(plane(4, 1e-4), generator)
    budget = error_budget(cloud, generator, 0.0, fresh=Measurement(1.5, 0.01))
    assert budget.interval[0] < cloud.probability() < 1.5 * cloud.probability() < budget.interval[1]


@pytest.mark.parametrize("d", [40, 400])
def test_integration_with_many_inputs_is_right_and_even(d, generator):
    belief = plane(5, 0.1, d) if d < 100 else None
    if belief is None:
        few = plane(5, 0.1)
        posterior = replace(few.components[0].posterior)
        factors = replace(posterior.factors, axes=torch.arange(3))
        part = replace(few.components[0], posterior=replace(posterior, factors=factors))
        belief = replace(few, components=(part,), called=torch.zeros(1, d).double())
    own = Sampler(belief, 8192, generator)
    integral = own.integrate(belief, 0.005)
    assert integral.probability == close(Z.sf(5 / np.hypot(1, 0.1)), 4 * 0.005)
    assert integral.error < 0.005 * integral.probability
    assert own.draw(belief).weighing.effective_size > 0.1 * 8192


def test_simulated_paths_count_the_scatter(generator):
    paths = simulate(plane(3, 0.3), 200, generator)
    assert paths.mean().item() == close(Z.sf(3 / np.hypot(1, 0.3)), 0.06)


def test_no_call_counts_for_more_than_one_that_is_made_now(generator):
    cloud = cloud_of(plane(4, 0.002), generator)
    calls = measured(cloud, lambda z: z[0] - 4, 36, generator)
    calls.calls["variance"][:12] *= 1e-4  # a third were made by a model that was far too sure
    calls.calls["factor"][:12] = 2.5
    assert calls.measurement(cloud).factor == close(1.5, 0.1)


def test_a_pool_covers_the_belief_where_its_widened_mass_lies_elsewhere(generator):
    """Widened, the second plane has 10,000 times the first's mass; as it is, a sixtieth."""
    sure, loose = plane(5, 0.01).components[0], plane(7, 0.7).components[0]
    parts = sure, replace(mirrored(loose), inflation=1.7, output=1)
    belief = Belief(parts, minimal([[0], [1]]), torch.zeros(1, 3).double())
    cloud = cloud_of(belief, generator)
    assert cloud.weighing.effective_size > 0.03 * 8192
    assert cloud.probability() == close(Z.sf(5) + Z.sf(7 / np.hypot(1, 0.7)), 0.05)


def test_one_outputs_misses_are_not_laid_on_another(generator):
    """The first model is right about its scatter. The second fears some, and has none."""
    first, second = plane(4, 0.15).components[0], plane(4.8, 0.45).components[0]
    parts, cuts = (first, replace(mirrored(second), output=1)), minimal([[0], [1]])
    outputs = Output(0, minimal([[0]])), Output(1, minimal([[1]]))
    cloud = cloud_of(Belief(parts, cuts, torch.zeros(1, 3).double(), outputs=outputs), generator)
    calls, noise = FreshCalls(), Z.ppf(stats.qmc.Sobol(1, seed=0).random(256)[:, 0])
    rows = systematic(cloud.doubts().sum(1), 256, generator)
    for z, own in zip(cloud.points[rows[cloud.points[rows, 0].argsort()]], noise, strict=True):
        values = np.array([z[0].item() - 4 + 0.15 * own, -z[0].item() - 4.8])
        calls.add(cloud, z, values, values.max() > 0)
    truth = Z.sf(4 / np.hypot(1, 0.15)) + Z.sf(4.8)
    assert calls.calls["factor"].mean() * cloud.probability() == close(truth, 0.03)


def test_the_measurement_starts_again_after_a_call_that_outweighs_all_others(generator):
    cloud = cloud_of(plane(4, 0.002), generator)
    calls = measured(cloud, lambda z: z[0] - 4, 30, generator)
    calls.calls["factor"][:15], calls.calls["factor"][15] = 1.5, 5000
    assert calls.measurement(cloud).factor == close(1, 0.01)
    assert replace(calls, calls=calls.calls[:20]).measurement(cloud) == UNMEASURED


def test_a_slow_integral_ends_at_a_sufficient_error_or_at_the_deadline(generator):
    belief = plane(5, 0.1)
    own = Sampler(belief, 256, generator)
    assert own.integrate(belief, 1e-9, deadline=0.0).probability == close(Z.sf(5 / 1.005), 0.1)
    integral = own.integrate(belief, 1e-9, patience=1, sufficient=0.004)
    assert 0.002 < integral.error / integral.probability <= 0.004


def test_the_room_for_sampling_just_fills_the_tolerance():
    budget = Budget(1e-6, 2e-8, 1e-8, 0.05)
    assert replace(budget, sampling=budget.room(0.1) * 1e-6).half_width == close(0.1, 1e-9)
