"""Problems and builders that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchbss as bss
from torchbss.ops.process import Family
from torchbss.smc.structure import minimal
from torchbss.surrogate.belief import Belief, Component
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.kriging import Kriging, stock_kernel
from torchbss.surrogate.solution import condition
from torchbss.surrogate.warping import Warp

ROOT = Path(__file__).parent.parent
Z = stats.norm()
BEAM = 3.9372e-6
PLANE = Z.sf(4)
CPU = torch.device("cpu")


def first(x):
    return x[:, 0]


def deflection(load, thickness):
    return 1.5 * 6**4 / 2.6e4 * load / thickness**3


def beam(function=deflection, **options):
    inputs = {"load": stats.norm(1e-3, 2e-4), "thickness": stats.norm(0.3, 0.03)}
    return bss.Problem(function, inputs, above=6 / 325, **options)


def plane():
    """a + b has mean 3 and standard deviation 5, so beta = 4 with direction (0.6, 0.8)."""
    inputs = {"a": stats.norm(1, 3), "b": stats.norm(2, 4), "idle": stats.uniform()}
    return bss.Problem(lambda a, b, idle: a + b, inputs, above=23)


def close(value, rel):
    """pytest.approx without its absolute tolerance, which would pass any rare probability."""
    return pytest.approx(value, rel=rel, abs=0)


def assert_right(result, truth, rel=0.05):
    assert result.converged, result.message
    assert result.probability == close(truth, rel)
    assert result.interval[0] <= truth <= result.interval[1]


class Counted:
    """A function that remembers the points at which it was called."""

    def __init__(self, function):
        self.function, self.points, self.sizes = function, [], []

    def __call__(self, *args, **columns):
        x = np.atleast_2d(args[0]) if args else np.column_stack(list(columns.values()))
        self.points.extend(x.copy())
        self.sizes.append(len(x))
        return self.function(*args, **columns)


def wavy_data(n=14, d=2, seed=0):
    x = np.random.default_rng(seed).uniform(-2.5, 2.5, (n, d))
    return x, np.sin(2 * x[:, 0]) + 0.4 * x[:, -1] ** 2 - 1


def fitted(family=Family.MATERN52, trend="constant", n=14, d=2, kernel=None):
    x, y = wavy_data(n, d)
    model = Kriging(kernel or stock_kernel(family, d), d, trend)
    reml.fit(model, x, y)
    return model, condition(model.prior(), x, y, np.full(n, model.noise_ratio(n)))


def belief_of(solution, backend="numba"):
    posterior = solution.freeze(Features(), backend)
    component = Component(posterior, solution, "test", Warp("plain", 0.0, 1.0, 0.0), output=0)
    return Belief((component,), minimal([[0]]), torch.from_numpy(solution.x))


def python(code, *args, env=None, **options):
    """Run code in a new interpreter, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"} | (env or {})
    code = "import gc; gc.set_threshold(100_000)\n" + code  # collections slow torch's import
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)],
        env=environment,
        capture_output=True,
        text=True,
        **options,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout + done.stderr
