"""Small runs that hold, between them, every kind of record that a file can."""

import dataclasses

import numpy as np
from scipy import stats

import torchbss as bss
from tests.helpers import Z, beam, first, plane


def _crashing(x):
    return np.where(x[:, 1] > 2, np.nan, x[:, 0])


def _sloped(x):
    return x.sum(1) / 5 + 0.02 * (x**2).sum(1), 0.2 + 0.04 * x


def _soil(soil, bolts, load):
    return load * (1 / soil[:, :4]).mean(1) + 0.01 * bolts.sum(1)


def _history(x):
    return x[:, :1] * np.linspace(0.5, 1, 12) + np.sin(np.arange(12)) * x[:, 1:] / 2


def member(size):
    return bss.Problem(
        lambda load, own: load / own,
        {"load": bss.gumbel(1, 0.1), "own": stats.norm(size, 0.1)},
        above=1,
    )


def sized(a, b):
    return bss.Problem(lambda x: x - [a, b], [Z, Z], above=0, system="series")


def soil(length=2.0):
    square = np.indices((5, 5)).reshape(2, -1).T  # so that some modes have equal eigenvalues
    inputs = {
        "soil": bss.field(square, bss.lognormal(30, 6), length=length),
        "bolts": bss.vector(Z, 3),
        "load": bss.gumbel(200, 20),
    }
    return bss.Problem(_soil, inputs, above=14)


def _estimate(calls):
    return lambda problem: bss.estimate(problem, max_evaluations=calls, seed=1)


# By name: what `load` is given, and the run on it.
RUNS = {
    "beam": (beam, _estimate(40)),
    "pieces": (bss.problems.rp25, _estimate(40)),
    "crashes": (lambda: bss.Problem(_crashing, [Z, Z], above=3, on_error="failure"), _estimate(25)),
    "states": (
        lambda: bss.Problem(
            lambda a, b, c: a + b + c,
            {"a": bss.mixture([0, Z], [0.7, 0.3]), "b": lambda a: stats.norm(a / 2), "c": 1.0},
            above=6,
        ),
        _estimate(20),
    ),
    "times": (lambda: bss.Problem(_history, [Z, Z], above=3, times=range(12)), _estimate(20)),
    "pole": (lambda: bss.Problem(lambda x: 1 / (3 - x.sum(1)), [Z, Z], above=3), _estimate(40)),
    "copies": (lambda: bss.Problem(lambda x: x[:, [0, 0]], [Z, Z], above=[3, 3]), _estimate(12)),
    "field": (soil, _estimate(45)),
    "gradients": (lambda: bss.Problem(_sloped, [Z] * 25, above=5, gradient=True), _estimate(14)),
    "coarse": (
        lambda: bss.Problem(
            first, [Z, Z], above=3, coarse=lambda x: 0.9 * x[:, 0], coarse_cost=0.02
        ),
        _estimate(10),
    ),
    "quantile": (plane, lambda problem: bss.quantile(problem, 1e-3, seed=1)),
    "no calls": (plane, _estimate(0)),
    "form": (beam, bss.form),
    "monte_carlo": (
        lambda: bss.Problem(lambda x: x, [Z, Z], outputs=["a", "b"], above={"a": 1}, below=-2),
        lambda problem: bss.monte_carlo(problem, n_samples=300),
    ),
    "sweep": (lambda: member, lambda family: bss.sweep(family, [1.5, 2], seed=1)),
    "design": (
        lambda: sized,
        lambda family: bss.optimize(
            family,
            {"a": (1, 5), "b": (1, 5)},
            cost=lambda a, b: a + b,
            probability=[1e-3, 1e-2],
            seed=1,
        ),
    ),
}


def assert_same(ours, theirs):
    """Bit for bit."""
    if dataclasses.is_dataclass(ours):
        assert type(ours) is type(theirs)
        for field in (own for own in dataclasses.fields(ours) if own.name[0] != "_"):
            assert_same(getattr(ours, field.name), getattr(theirs, field.name))
    elif isinstance(ours, dict):
        assert list(ours) == list(theirs)
        assert_same(tuple(ours.values()), tuple(theirs.values()))
    elif isinstance(ours, tuple):
        assert isinstance(theirs, tuple)
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif isinstance(ours, np.ndarray | float):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    else:
        assert ours == theirs
