"""The fitter and the rules, on the calls of runs that once went wrong. No seed chooses a call."""

import json

import numpy as np
import pytest
import torch

from benchmarks.accuracy import problem_named
from tests.helpers import ROOT
from torchbss.methods import half_spaces
from torchbss.methods.protocol import Observations, Run
from torchbss.methods.queries import Purpose
from torchbss.methods.rules.pursue import Pursue
from torchbss.running.setup import model_options
from torchbss.surrogate.fitter import Fitter

STORED = json.loads((ROOT / "tests/data/calls.json").read_text())


def values(problem, z):
    x = problem.space.to_user(torch.from_numpy(z))
    named = dict(zip(problem.names, x.T, strict=True))
    return (problem.function(**named) if problem.space.named else problem.function(x))[:, None]


def replayed(name, seed, last=None, which=""):
    """The run after each of its calls."""
    problem, calls = problem_named(name, seed), STORED[f"{name} {seed}{which}"]
    z = np.array(calls["z"])[:last]
    y, purposes = values(problem, z), np.full(len(z), Purpose.CRITERION, dtype=object)
    purposes[[row for row in calls["exploratory"] if row < len(z)]] = Purpose.EXPLORE
    fitter = Fitter(problem.event, model_options(problem, "cpu", "auto"), z.shape[1])
    for n in range(z.shape[1] + 5, len(z) + 1):
        data = Observations(z[:n], y[:n], purposes[:n], np.zeros(n, dtype=bool))
        (run := Run(problem, fitter, data, 0, torch.Generator())).learn()
        yield run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed", "calls", "found"),
    [
        pytest.param("bent_switch", 2, 40, "2 smooth pieces", id="few calls in a curved piece"),
        pytest.param("members", 2012, 35, "smooth pieces", id="hidden by the fitted whole"),
        pytest.param("bent_switch", 10, 30, "2 smooth pieces", id="a stray call near the boundary"),
        pytest.param("bent_switch", 9, 50, "2 smooth pieces", id="a piece that is met late"),
        pytest.param("suspension", 2013, None, "a pole", id="modest but steady evidence"),
    ],
)
def test_what_the_calls_show_is_found(name, seed, calls, found):
    *_, run = replayed(name, seed, calls)
    run.fitter.look_again()
    assert found in run.belief().outputs[0].found


@pytest.mark.slow
def test_a_piece_is_found_that_only_one_far_call_has_met():
    *_, run = replayed("bent_switch", 2, which=" far")
    assert run.fitter.look_again()
    (own,) = run.belief().outputs[0].unexplained
    assert run.data.z[29].tolist() in own.tolist()


@pytest.mark.slow
def test_a_probe_that_comes_near_to_failure_is_a_lead():
    *_, run = replayed("bent_switch", 2, 30)
    assert run.fitter.hints == [29] and run.margins()[29] < 0
    leads = list(Pursue().from_probes(run, run.belief(), 4.0))
    np.testing.assert_allclose(leads[-1], 4 * run.data.z[29] / np.linalg.norm(run.data.z[29]))


def test_a_collapse_seen_only_from_afar_is_followed_inwards():
    nearer = []
    for run in replayed("buckling", 2012, 30):
        beta = half_spaces.radius(0.025 * run.problem.reference)
        nearer += list(Pursue().towards_jumps(run, run.belief(), beta))
    assert (run.event.margin(torch.from_numpy(values(run.problem, np.array(nearer)))) > 0).any()


@pytest.mark.slow
def test_a_far_piece_is_not_let_fail_at_the_safe_calls():
    *_, run = replayed("bent_switch", 14023)
    run.fitter.look_again()
    assert len(run.belief().outputs[0].members) == 2
    assert run.belief()(torch.zeros(1, run.dimension).double()).margin() < 0
