"""Which of many outputs get a model, and the process that several of them share."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbss as bss
from tests.helpers import Z, close
from torchbss.integration.interval import measure
from torchbss.running.setup import model_options
from torchbss.surrogate.fitter import Fitter
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.kriging import Kriging, stock_kernel
from torchbss.surrogate.outputs.design_points import design_points
from torchbss.surrogate.outputs.shared import SharedFit
from torchbss.surrogate.outputs.table import Table
from torchbss.surrogate.solution import condition

X = np.random.default_rng(0).normal(0, 2, (40, 4))
ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
FAN = np.c_[np.cos(ANGLES), np.sin(ANGLES), np.zeros((12, 2))]


def table_of(values, levels, x=X):
    levels = np.broadcast_to(levels, values.shape[1:])
    return Table(x, values, levels, values.max(0), False, np.zeros(len(x), bool))


def shared(values, levels):
    options = model_options(bss.Problem(None, [Z] * 4, above=0), "cpu", "auto")
    table, numbers = table_of(values, levels), np.arange(values.shape[1])
    return SharedFit(options, 4).fit(table, numbers).of(table, numbers)


def fitter_of(d=4, **event):
    problem = bss.Problem(None, [Z] * d, **event)
    return Fitter(problem.event, model_options(problem, "cpu", "auto"), d)


def belief_of(y, x=X, **event):
    return fitter_of(x.shape[1], **event).update(x, y, np.zeros(len(x), bool))


def standing(belief):
    """The limits with a process to themselves, in envelopes, and in shared processes."""
    kinds = [[], [], []]
    for part in belief.components:
        kinds[2 if part.columns else bool(part.envelope)] += part.numbers.tolist()
    return [sorted(set(kind)) for kind in kinds]


def test_the_loss_of_several_columns_is_the_mean_of_theirs():
    y = np.c_[np.sin(X[:, 0]), 50 * X[:, 1] * X[:, 2], X[:, 3] ** 2]
    model = Kriging(stock_kernel(2, 4), 4, "learned", scattered=True)
    theta = reml.flatten(reml.Objective(model, X, y, None).parameters)
    losses, gradients = zip(*(reml.Objective(model, X, c, None)(theta) for c in y.T), strict=True)
    loss, gradient = reml.Objective(model, X, y, None)(theta)
    assert loss == pytest.approx(np.mean(losses))
    np.testing.assert_allclose(gradient, np.mean(gradients, 0), rtol=1e-6)


def test_each_column_is_the_process_that_it_would_be_alone():
    values = np.c_[np.sin(X[:, 0] / 2), 1e6 * X[:, 1] * X[:, 2], X[:, 3] ** 2]
    part, z = shared(values, [1.0, 5e6, 20.0]), torch.from_numpy(X[:7] / 2)
    distances = part.distances(z)
    for j in range(3):
        own, old = part.column(j), part.solution
        alone = condition(old.prior, old.x, own.warp(values[:, j]), old.ratios)
        mean, variance = alone.freeze(part.posterior.features, "torch").moments(z)
        torch.testing.assert_close(distances[:, j], mean / variance.sqrt(), rtol=1e-4, atol=1e-4)
    for backend in ("torch", "numba"):
        mean, variance = replace(part.posterior, backend=backend).moments(z)
        torch.testing.assert_close(mean / variance.sqrt(), distances.amax(1), rtol=1e-4, atol=1e-4)


def test_design_points_of_columns_and_other_thresholds():
    betas = np.linspace(3, 6, 12)
    part = shared(X @ FAN.T, betas)
    for own, truth in (part, betas), (part.at(2.5), np.full(12, 2.5)):
        points, distances = design_points(own.shared, torch.from_numpy(X))
        np.testing.assert_allclose(distances, truth, atol=0.02)
        np.testing.assert_allclose(points, truth[:, None] * FAN, atol=0.1)


def test_a_limit_is_near_if_the_values_may_grow_to_it():
    x = X[:9]
    values = np.c_[x[:, 0], x[:, 0], 100 + np.exp(x[:, 0]), x[:, 1] ** 2, 0 * x[:, 0], 0 * x[:, 0]]
    near = table_of(values, [5, 1e4, 100 + np.exp(7), 49, 1, -1], x).near()
    assert near.tolist() == [True, False, True, True, False, True]


def test_far_limits_have_no_model_until_a_call_brings_them_near():
    def outputs(x):
        return np.c_[x[:, 0], x[:, 1:3] + 900 * (x[:, 3:] > 7), x[:, 3] * 0 + 1]

    fitter, x = fitter_of(above=[4, 1000, 1e6, 2]), np.vstack([X, [0, 0, 0, 8]])
    assert standing(fitter.update(X, outputs(X), np.zeros(40, bool))) == [[0], [], []]
    assert standing(fitter.update(x, outputs(x), np.zeros(41, bool))) == [[0, 1], [], []]


def test_the_leading_limits_have_their_own_models_and_the_minor_ones_share(generator):
    betas = np.array([3.0, 5, 5, 5.2, 5, 5, 3.2, 5, 5, 5, 9, 9])
    belief = belief_of(X @ FAN.T, above=betas)
    assert standing(belief) == [[0, 6], [], [1, 2, 3, 4, 5, 7, 8, 9]]
    assert measure(belief, generator, True)[0].probability == close(Z.sf([3, 3.2]).sum(), 0.03)


def test_many_separate_modes_are_all_counted(generator):
    x = np.random.default_rng(0).normal(0, 2, (90, 30))
    belief = belief_of(x, x, above=4.5, system="series")
    assert standing(belief) == [[], [], list(range(30))]
    assert measure(belief, generator, True)[0].probability == close(30 * Z.sf(4.5), 0.04)


def test_outputs_that_are_nearly_the_same_are_one_chance_to_fail(generator):
    base, units = np.sin(X[:, 0] * X[:, 1]) + X[:, 2], np.geomspace(1e-3, 1e3, 50)
    alone = measure(belief_of(base[:, None], above=2), generator, True)[0].probability
    belief = belief_of(np.outer(base, units), above=2 * units)
    assert standing(belief) == [[], list(range(50)), []]
    assert measure(belief, generator, True)[0].probability == close(alone, 0.06)


def test_a_copy_goes_with_its_shared_column_until_it_differs():
    y, fitter = X @ FAN[[*range(12), 3]].T, fitter_of(above=4, system="series")
    y[-1, 12] += 1
    assert 12 in standing(fitter.update(X[:-1], y[:-1], np.zeros(39, bool)))[2]
    assert 12 in np.concatenate(standing(fitter.update(X, y, np.zeros(40, bool))))


def test_a_column_that_hides_behind_the_others_stays_out_of_an_envelope():
    """Under one threshold, the last is the lowest at every call, and the likeliest to fail."""
    x = X[np.abs(X[:, 1]) < 2.2]
    y = np.c_[0.01 * x[:, :1] + 0.0001 * x[:, 2:3] * np.arange(9) - 0.04, 10 * x[:, 1] - 30]
    belief = belief_of(y, x, above=0, system="series")
    assert 9 not in standing(belief)[1]
    assert belief(torch.tensor([[0, 3.1, 0, 0]]).double()).margin() > 0


def test_rough_and_constant_outputs_do_not_spoil_the_others():
    rough = np.sin(40 * X[:, :1] * X[:, 1:2])
    y, fitter = np.c_[X @ FAN.T, rough, 0 * rough], fitter_of(above=[4.0] * 12 + [3.5, 1])
    for n in (20, 30, 40):
        belief = fitter.update(X[:n], y[:n], np.zeros(n, bool))
    smooth = next(c for c in belief.components if c.columns and 0 in c.numbers)
    assert 12 not in smooth.numbers and 13 not in np.concatenate(standing(belief))
    assert smooth.distances(torch.from_numpy(4.05 * FAN)).amax(1).min() > 3


def test_a_far_probe_that_passes_only_far_limits_is_excused():
    x = np.vstack([X, -12 * FAN[0], 12 * FAN[0]])
    fitter = fitter_of(above=[4.0] + [9.0] * 11)
    fitter.update(x, x @ FAN.T, np.arange(42) >= 40)
    assert fitter.excused == [40]


def test_a_surprise_deep_in_failure_is_left_out_with_many_inputs():
    x = np.random.default_rng(0).normal(0, 2, (34, 12))
    x[30:] = np.outer([6, 7, 8, 9], np.eye(12)[0])
    y, fitter = np.append(x[:31, 0], [30, 31, 32])[:, None], fitter_of(12, above=4)
    for n in range(30, 35):
        fitter.update(x[:n], y[:n], np.zeros(n, bool))
    assert fitter.rows == [*range(31), 33]


def to_follow(x, y, ripple=0.0):
    """The calls of each new piece of an output that is the first input, in 12 inputs."""
    known = np.random.default_rng(0).normal(0, 1.5, (40, 12))
    x = np.vstack([known, np.pad(x, ((0, 0), (0, 10)))])
    y = np.r_[known[:, 0] + ripple * np.sin(9 * known[:, 1]), y]
    return belief_of(y[:, None], x, above=6).outputs[0].unexplained


@pytest.mark.parametrize(("miss", "pieces"), [(0.3, 0), (3.0, 1)])
def test_with_many_inputs_a_slight_miss_far_from_the_limit_is_not_followed(miss, pieces):
    assert len(to_follow([[0.0, 6.0]], [miss])) == pieces


def test_a_new_piece_is_followed_from_a_near_call():
    (calls,) = to_follow([[-2.0, 20.0], [0.0, 6.0], [0.5, 6.5]], [4.0, 5.0, 5.2])
    assert np.linalg.norm(calls, axis=1).round().tolist() == [
        7,
        6,
        20,
    ]  # the nearer to failure first


@pytest.mark.parametrize(("ripple", "pieces"), [(0.0, 1), (0.05, 0)])
def test_with_many_inputs_only_an_exact_output_gets_new_pieces(ripple, pieces):
    assert len(to_follow([[0.0, 6.0]], [5.0], ripple)) == pieces


def test_one_piece_stays_one_whatever_its_label():
    fitter, x = fitter_of(above=6), np.vstack([X, X[:1] + 0.1])
    fitter.update(X, X[:, :1], np.zeros(40, bool))
    (model := fitter.models.limits[0].finite).labels += 1
    fitter.update(x, x[:, :1], np.zeros(41, bool))
    assert len(set(model.labels)) == 1
