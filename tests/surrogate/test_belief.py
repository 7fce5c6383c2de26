import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import torchbss as bss
from tests.helpers import CPU, Z, belief_of, fitted
from torchbss.analysis.inputs import other_laws
from torchbss.integration import sampler
from torchbss.result import findings_of
from torchbss.smc import structure
from torchbss.surrogate import warping
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting.calibration import local_factors
from torchbss.surrogate.fitting.choice import Candidates, Choice, Sample
from torchbss.surrogate.fitting.classifier import Classifier, jumps_at_threshold
from torchbss.surrogate.fitting.regression import Regression
from torchbss.surrogate.options import ModelOptions

OPTIONS = ModelOptions({"normal": Features()}, CPU, "numba", trend="learned", choose=True)
POINTS = np.random.default_rng(0).uniform(-3, 3, (60, 2))


@given(
    st.lists(st.sets(st.integers(0, 3), min_size=1), min_size=1, max_size=4),
    st.lists(st.floats(-9, 9), min_size=4, max_size=4),
)
def test_system_probability_by_enumeration(cuts, h):
    expected = sum(
        special.ndtr(np.where(state, h, np.negative(h))).prod()
        for state in itertools.product([False, True], repeat=4)
        if any(all(state[j] for j in cut) for cut in cuts)
    )
    logs = structure.log_probability(
        structure.minimal(cuts), torch.tensor([h], dtype=torch.float64)
    )
    assert logs.item() == pytest.approx(np.log(expected), abs=1e-10)


@pytest.mark.parametrize("name", [*warping.LADDER, "asinh median", "log"])
@pytest.mark.parametrize("sign", [1, -1])
def test_warps_increase_invert_and_know_their_slope(name, sign):
    values = np.sort(sign * np.geomspace(0.1, 50, 9))
    warp = warping.make_warp(name, values, sign * 7.0, 9)
    assert warp(np.array(sign * 7.0)) == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(warp.inverse(warp(values)), values, rtol=1e-9)
    slopes = (warp(values + 1e-6) - warp(values - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(warp.log_slope(values)), slopes, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b: np.exp(2 * a + b), "log output"),
        (lambda a, b: np.sin(a) * np.cos(b), "Gaussian"),
        (lambda a, b: np.abs(a + 0.6 * b), "learnt axes"),
    ],
)
def test_the_model_follows_the_data(function, expected):
    assert expected in Regression(OPTIONS, 2).update(POINTS, function(*POINTS.T), 0.5).description


def test_a_surprise_inflates_the_deviation():
    regression, values = Regression(OPTIONS, 2), np.sin(POINTS[:, 0])
    assert regression.update(POINTS[:59], values[:59], 0.0).inflation < 2
    values[-1] += 0.5
    assert regression.update(POINTS, values, 0.0).inflation > 3


def test_local_variance_needs_evidence():
    errors = np.random.default_rng(0).normal(size=60)
    assert local_factors(POINTS, errors) is None
    rough = POINTS[:, 0] > 1.5
    factors = local_factors(POINTS, errors * np.where(rough, 2, 0.05))
    assert np.median(factors[rough]) > 20 * np.median(factors[~rough])


def test_the_classifier_is_sure_only_far_from_its_boundary():
    beyond = POINTS[:, 0] > 2
    posterior = Classifier(OPTIONS, 2).update(POINTS, beyond).posterior
    places = torch.tensor([[0.0, 0], [3, 0], [2, -2], [2, 0], [2, 2]]).double()
    mean, variance = posterior.moments(places)
    origin, outside, *boundary = (mean / variance.sqrt()).tolist()
    assert origin < -8 and outside > 3 and max(map(abs, boundary)) < 2.5


def test_the_classifier_changes_its_shape_at_a_surprise():
    classifier, side = Classifier(OPTIONS, 2), POINTS.sum(1) > 1
    classifier.update(POINTS, side)
    flat = classifier.choice
    z, labels = np.vstack([POINTS, [-4, 3]]), np.append(side, True)
    classifier.update(z, labels)
    (fresh := Classifier(OPTIONS, 2)).update(z, labels)
    assert classifier.choice == fresh.choice != flat


def test_a_jump_is_told_from_a_slope():
    z = np.concatenate([POINTS, POINTS * [0.01, 1]])
    assert not jumps_at_threshold(z, z[:, 0])
    assert jumps_at_threshold(z, z[:, 0] + 2 * np.sign(z[:, 0]))
    assert jumps_at_threshold(z, np.maximum(z[:, 0], 0))


def test_a_plane_in_many_inputs_is_no_jump():
    # The failures lie just past the boundary, and the safe call nearest to each is the origin.
    z = np.random.default_rng(0).normal(size=(110, 100))
    z[0], z[-5:, 0] = 0, np.linspace(3.01, 3.05, 5)
    assert not jumps_at_threshold(z, z[:, 0] - 3)


def test_calls_outside_other_laws_keep_their_rows_and_attract_no_samples(beam_result):
    belief, old = findings_of(beam_result).belief, findings_of(beam_result).space
    new = bss.Problem(None, [stats.uniform(0, 1e-3), Z], above=1).space
    moved = other_laws._transported(belief, new, old)
    outside = old.to_user(belief.called)[:, 0] > 1e-3
    assert outside.any() and moved.aside[outside].all()
    assert (sampler._anchors(moved.at(-1.0)).norm(dim=1) < 10).all()


def test_the_choice_of_model_does_not_hang_on_the_outputs_unit():
    values, logarithm = (
        np.exp(np.sin(POINTS[:, 0]) + 0.1 * POINTS[:, 1]),
        Choice("normal", warp="log"),
    )

    def loss(unit):
        candidates = Candidates(OPTIONS, 2)
        seen = Sample(POINTS, unit * values, unit * 3.0, np.zeros(len(POINTS), bool))
        return candidates._score(logarithm, candidates.model(logarithm), seen)

    # A density of 59 contrasts falls by the factor 8 for each.
    assert loss(8.0) - loss(1.0) == pytest.approx(2 * 59 * np.log(8), abs=1)


def test_a_widened_belief_carries_its_inflation():
    belief, z = belief_of(fitted()[1]), torch.from_numpy(POINTS)
    surprised = replace(belief, components=(replace(belief.components[0], inflation=3.0),))
    torch.testing.assert_close(surprised.widened(2.0)(z).sd, 6 * belief(z).sd)
