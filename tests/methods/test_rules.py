"""Each rule, alone, on stored calls."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbss as bss
from tests.helpers import Z, belief_of, close, first, fitted
from torchbss.integration import interval
from torchbss.integration.interval import at_boundary
from torchbss.integration.sampler import Sampler
from torchbss.methods.adaptive.goal import Goal
from torchbss.methods.adaptive.pool import Pool
from torchbss.methods.protocol import Observations, Run
from torchbss.methods.queries import Purpose
from torchbss.methods.rules.confirm import Confirm
from torchbss.methods.rules.explore import Explore
from torchbss.methods.rules.pursue import Pursue
from torchbss.running.setup import default_budget, model_options
from torchbss.smc.structure import minimal
from torchbss.surrogate import tuning
from torchbss.surrogate.fitter import Fitter

START = np.random.default_rng(0).uniform(-2, 2, (7, 2))
NOTHING = torch.empty(0, 2, dtype=torch.float64)
BETA = Z.isf(0.025 * Z.sf(4))  # of the smallest mode that matters beside the plane at 4


def run_on(z, function=first, purposes=()):
    return run_of(bss.Problem(function, [Z, Z], above=4), z, purposes)


def run_of(problem, z, purposes=()):
    """`purposes` are those of the last calls."""
    fitter = Fitter(problem.event, model_options(problem, "cpu", "auto"), 2)
    purposes = np.array([Purpose.DESIGN] * (len(z) - len(purposes)) + list(purposes), dtype=object)
    data = Observations(
        z, problem.function(z).reshape(len(z), -1), purposes, np.zeros(len(z), dtype=bool)
    )
    return Run(problem, fitter, data, 0, torch.Generator().manual_seed(0), n_initial=len(START))


def claim_on(run):
    return replace(Goal(Pool(run), 0.05).claim(), met=True, probing=True)


def queries_of(rule, z=START, function=first):
    """What the rule asks for, one at a time, until it is satisfied."""
    queries = []
    while request := rule(claim_on(run_on(z, function, [query.purpose for query in queries]))):
        queries += request.propose(1, NOTHING)
        z = np.concatenate([z, queries[-1].z[None]])
        assert len(queries) < 20, "the rule never passed"
    return queries, np.array([query.z for query in queries])


def test_the_boundary_is_called():
    queries, z = queries_of(lambda claim: Confirm().boundary(claim, claim.cloud))
    assert 4 <= len(z) <= 5 and z[:, 0] == pytest.approx(4.2, abs=0.25) and np.ptp(z[:, 1]) > 1.5
    assert {(query.purpose, query.probe) for query in queries} == {(Purpose.CONFIRM, False)}


def test_each_output_that_fails_often_gets_a_call_at_its_limit():
    problem = bss.Problem(lambda x: x, [Z, Z], above=[4, 4.2])
    z = np.concatenate([START, [[4.1, -1], [4.05, 0], [4.1, 1]]])
    claim = claim_on(run_of(problem, z))
    (query,) = Confirm().each_output(claim, claim.cloud).propose(1, NOTHING)
    assert query.z[1] == pytest.approx(4.25, abs=0.1)
    claim = claim_on(run_of(problem, np.concatenate([z, [query.z]])))
    assert Confirm().each_output(claim, claim.cloud) is None


def test_the_interior_is_called():
    _, z = queries_of(lambda claim: Confirm().interior(claim, claim.cloud))
    assert 1 <= len(z) <= 2 and (z[:, 0] > 4.15).all()


def test_probes_surround_the_origin():
    queries, z = queries_of(Explore())
    assert (z @ np.array([[0, 1], [0, -1], [-1, 0]]).T).max(0).min() > BETA
    assert {(query.purpose, query.probe) for query in queries} == {(Purpose.EXPLORE, True)}


def test_one_probe_goes_straight_away_from_the_failures():
    claim = claim_on(run_on(START))
    (query,) = Explore()(claim).propose(1, NOTHING)
    assert query.z == pytest.approx([-1.45 * BETA, 0], abs=0.3)
    assert Explore().opposite(claim) is None
    resumed = run_on(np.concatenate([START, [query.z]]), first, [Purpose.EXPLORE])
    assert Explore().opposite(claim_on(resumed)) is None


def probed(function, probes):
    """The run after a grid of calls, and then these probes."""
    grid = np.concatenate([START, 1.5 * START[:, ::-1], [[4.1, 0], [4.2, 1]]])
    (run := run_on(grid, function)).learn()
    later = run_on(np.concatenate([grid, probes]), function, [Purpose.EXPLORE] * len(probes))
    return replace(later, fitter=run.fitter)


@pytest.mark.parametrize(("change", "at_once"), [(3.0, True), (-4.0, False), (-1.0, False)])
def test_a_probe_that_contradicts_the_model_begins_a_piece(change, at_once):
    run = probed(lambda x: x[:, 0] + change * (x[:, 1] < -5), [[-7.0, 0], [0, 7], [0, -7]])
    assert bool(run.learn().outputs[0].unexplained) == at_once
    assert at_once or run.fitter.look_again()
    assert [own.tolist() for own in run.learn().outputs[0].unexplained] == [[[0, -7]]]


def test_probes_that_are_all_safer_than_foreseen_begin_no_piece():
    def levelling(x):
        return x[:, 0] - (np.linalg.norm(x, axis=1) - 5).clip(0) ** 2

    (run := probed(levelling, [[-7.0, 0], [0, 7], [0, -7]])).learn()
    assert not run.fitter.look_again() and not run.learn().outputs[0].unexplained


def test_a_hint_that_begins_no_piece_is_fitted(monkeypatch):
    monkeypatch.setattr(tuning, "PIECE", 1e9)
    belief = probed(lambda x: x[:, 0] + 3 * (x[:, 1] < -5), [[0.0, -7]]).learn()
    assert belief.aside is None and belief(belief.called[-1:]).margin() > -0.6


def test_a_piece_is_followed_to_failure_however_far_that_seems():
    def switched(x):
        return np.where(x[:, 1] < -4, 4 + (x[:, 0] - 3) / 2, x[:, 0])

    run = probed(switched, [[-7, -6]] + 0.3 * START)
    leads = np.array(list(Pursue().along_pieces(run, run.learn(), BETA)))
    assert ((switched(leads) > 4) & (leads[:, 1] < -4)).any()


def test_the_rules_wait_for_their_time():
    claim = claim_on(run_on(START))
    assert Confirm()(claim) and not Confirm()(replace(claim, met=False))
    assert Explore()(claim) and not Explore()(replace(claim, probing=False))


def test_a_probe_that_failed_is_followed_inwards():
    def two_sided(x):
        return np.maximum(x[:, 0], -x[:, 1] - 1)

    z = np.concatenate([START, [[0.0, -6.8]]])
    assert Pursue()(claim_on(run_on(z, first, [Purpose.EXPLORE]))) is None
    claim = claim_on(run_on(z, two_sided, [Purpose.EXPLORE]))
    leads = [q.z for q in Pursue()(claim).propose(4, NOTHING) if q.purpose == Purpose.PURSUE]
    assert any(-5.5 < z[1] < -3.5 for z in leads)


@pytest.mark.slow
def test_every_interval_allows_for_unseen_modes(plane_result):
    found = bss.quantile(bss.Problem(first, [Z, Z], above=0), Z.sf(4), seed=0)
    assert Z.sf(found.interval) / Z.sf(4) == close([1.025, 1 / 1.025], 0.005)
    for result in (plane_result, found):
        again = result.under({}).under({})
        assert again.interval[1] / again.probability >= 1.025


def test_noise_doubles_the_default_budget():
    quiet, noisy = (bss.Problem(first, [Z], above=4, noise=noise) for noise in (None, 0.1))
    assert [default_budget(p, 10) for p in (quiet, noisy)] == [510, 1010]
    assert default_budget(noisy, 10, open_ended=True) == 110


def test_a_plateau_just_below_the_threshold_is_not_the_boundary():
    def explosive(x):
        return np.exp(20 * x[:, 0] - 80) + 3

    z = np.concatenate([START, np.c_[np.linspace(3.6, 4.3, 15), 2 * np.sin(np.arange(15.0))]])
    run = run_on(z, explosive)
    cloud = Pool(run).current()
    near = cloud.belief.called[at_boundary(cloud, run.generator)][:, 0]
    assert len(near) >= 5 and Z.isf(4.5 * Z.sf(4)) < near.min()


def test_a_call_that_the_fit_left_out_confirms_nothing():
    run = run_on(np.concatenate([START, [[4.1, 0.0], [4.1, 1.0]]]))
    cloud = Pool(run).current()
    cloud = replace(cloud, belief=replace(cloud.belief, aside=torch.arange(9) == 8))
    assert at_boundary(cloud, run.generator).nonzero().tolist() == [[7]]


def test_the_budget_has_the_error_of_the_mean_and_that_of_the_deviations(generator, monkeypatch):
    belief = belief_of(fitted()[1]).at(3.0)
    cloud = Sampler(belief, 4096, generator).draw(belief)
    monkeypatch.setattr(interval, "at_boundary", lambda *_: torch.ones(7))
    monkeypatch.setattr(interval, "component_variances", lambda *_: np.zeros(1))
    shifted = replace(cloud, prediction=cloud.prediction.shifted(1e-4 * cloud.prediction.sd))
    mean = 1e4 * (shifted.probability() - cloud.probability()) / 8**0.5
    size = cloud.widened(1.25).probability() - cloud.probability()
    budget = interval.error_budget(cloud, generator, 0.0)
    assert budget.surrogate == close(np.hypot(mean, size), 0.01) and size > mean / 2
    monkeypatch.setattr(interval, "component_variances", lambda *_: np.ones(1))
    assert interval.error_budget(cloud, generator, 0.0).surrogate == close(2, 0.01)


def test_a_flat_piece_does_not_make_another_negligible():
    (part,) = (belief := (run := run_on(3 * START)).belief()).components
    factors = part.posterior.factors
    flat = replace(part.posterior, factors=replace(factors, coefficients=0 * factors.coefficients))
    parts = replace(part, posterior=flat, level=0.1), part.at(6.0)
    belief = replace(belief, components=parts, cuts=minimal([[0], [1]]))
    worst, level = Goal(Pool(run), 0.05)._tail(belief, 1e-12)
    assert level > 0 and worst[:, 0].min() == pytest.approx(Z.isf(1e-12), abs=0.3)


def test_a_belief_that_its_own_calls_belie_does_not_converge(monkeypatch):
    run = run_on(3 * START)
    monkeypatch.setattr(run.fitter, "belief", run.belief().at(-9.0))
    (goal := Goal(Pool(run), 0.05)).claim()
    assert goal.integrate() is None and goal.outcome.probability > 0.99
    assert not goal.outcome.converged and "calls that were safe" in goal.outcome.message
