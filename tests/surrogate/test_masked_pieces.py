"""A piece that was seen only far out: where another rules, calls give mere bounds on it."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchbss as bss
from tests.helpers import Z, assert_right
from torchbss.ops.process import Family
from torchbss.running.setup import model_options
from torchbss.surrogate.belief import Component
from torchbss.surrogate.fitting.kriging import Kriging, stock_kernel
from torchbss.surrogate.pieces.assembly import Assembly
from torchbss.surrogate.pieces.bounded import with_bounds
from torchbss.surrogate.pieces.piece import Calls, Piece
from torchbss.surrogate.solution import condition
from torchbss.surrogate.warping import Warp

OPTIONS = model_options(bss.Problem(None, [Z] * 3, above=0), "cpu", "auto")
RNG = np.random.default_rng(0)
NEAR = np.vstack([np.zeros(3), [5.1, 0, 0], RNG.uniform(-4, 4, (90, 3))])
FAR, BETWEEN = RNG.normal([-13, 0, 0], 1.0, (12, 3)), RNG.normal(size=(2000, 3))
PLANE, FLOOR = NEAR[:, 0] - 5, np.sin(FAR).sum(1) / 4 - 12


def floor(depth):
    """A rough process of the far calls, which away from them is safe by `depth` deviations."""
    kernel, features = stock_kernel(Family.MATERN52, 3), OPTIONS.spaces["normal"]
    model = Kriging(kernel, 3, "constant")
    kernel.lengthscale = 0.5
    solution = condition(model.prior(), FAR, FLOOR, np.full(12, 1e-10), (12 / depth) ** 2)
    posterior = solution.freeze(features, OPTIONS.host_backend)
    return Component(posterior, solution, "", Warp("plain", 0.0, 1.0, 0.0))


def moments(part, z):
    mean, variance = part.posterior.moments(torch.from_numpy(z))
    return mean.numpy(), variance.sqrt().numpy()


def failing(part):
    """The mean probability that it gives."""
    return Z.cdf(np.divide(*moments(part, BETWEEN))).mean()


def bounded(depth, thin):
    return with_bounds(floor(depth), NEAR, PLANE, -np.ones(len(NEAR)), 5.1, thin)


def test_remote_chances_of_failure_do_not_outweigh_the_probability():
    assert (
        failing(bounded(3.5, True)) < 1e-3 * Z.sf(5) < 100 * Z.sf(5) < failing(bounded(3.5, False))
    )


def test_a_lighter_tail_moves_no_mean_and_leaves_the_pieces_own_place():
    kept, thinned = bounded(3.5, False), bounded(3.5, True)
    assert moments(thinned, BETWEEN)[0] == pytest.approx(moments(kept, BETWEEN)[0], rel=1e-6)
    assert moments(thinned, FAR + 0.1)[1] == pytest.approx(moments(kept, FAR + 0.1)[1], rel=1e-3)


def test_a_piece_that_is_sure_already_is_left_as_it_is():
    assert bounded(1000, True).posterior.local is None


def assembled(monkeypatch, depth, failures):
    """The far piece and its cut set. It owns the `failures`, but is not fitted to them."""
    z, values = np.vstack([NEAR, FAR, *failures]), np.r_[PLANE, FLOOR, [0.1] * len(failures)]
    rows, fit = np.split(np.arange(len(z)), [len(NEAR)]), Piece.update
    monkeypatch.setattr(
        Piece,
        "update",
        lambda piece, own, calls: floor(depth) if own[0] else fit(piece, own, calls),
    )
    calls = Calls(z, values, np.zeros(len(z), bool), 0.0)
    model = Assembly(OPTIONS, 3).update(calls, dict(enumerate(rows)), [])
    assert model.found == "2 smooth pieces"  # and no jump
    return model.components[1], next(cut for cut in model.cuts if 1 in cut)


@pytest.mark.parametrize(
    ("failures", "in_doubt"),
    [([], False), ([[0, 5, 0]], False), ([[0, 14, 0]], True)],
    ids=["never", "near", "far out"],
)
def test_a_piece_that_has_failed_only_far_out_keeps_its_doubt(failures, in_doubt, monkeypatch):
    part, cut = assembled(monkeypatch, 3.5, failures)
    assert cut == {1} and (failing(part) > Z.sf(5)) == in_doubt


@pytest.mark.parametrize(("failures", "cut"), [([], {1, 2}), ([[0, 5, 0]], {1})])
def test_a_piece_in_doubt_at_many_safe_calls_gets_a_switch(failures, cut, monkeypatch):
    assert assembled(monkeypatch, 0.3, failures)[1] == cut


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 26])
def test_a_wavy_floor_far_on_the_safe_side_does_not_prolong_a_run(seed):
    rng = np.random.default_rng([seed, 8])
    axes = stats.ortho_group.rvs(8, random_state=rng)
    beta, curvature, place = rng.uniform([3.5, 0, 1.3], [5.5, 0.1, 1.8])
    waves = rng.normal(size=(4, 8)) / np.sqrt(8) * rng.uniform(0.3, 1.2)
    phases, height, slope = rng.uniform(0, 6, 4), rng.uniform(0.1, 1), rng.uniform(-0.3, 0.3)

    def margin(x):
        t, ripples = x @ axes, height * np.sin(x @ waves.T + phases).sum(1) / 2
        below = -beta - place * beta + slope * (t[:, 0] + place * beta) + ripples
        return np.maximum(t[:, 0] - beta - curvature * t[:, 1] ** 2, below)

    result = bss.estimate(bss.Problem(margin, [Z] * 8, above=0), max_evaluations=120, seed=seed)
    assert_right(result, Z.expect(lambda s: Z.sf(beta + curvature * s * s)))
