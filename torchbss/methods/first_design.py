"""The first design: a maximin Latin hypercube, less what the data already cover."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchbss.methods.protocol import Outcome, Request, Run
from torchbss.methods.queries import Purpose, proposing
from torchbss.problem.marginals.continuous import Marginal
from torchbss.surrogate import tuning
from torchbss.surrogate.gradients.slopes import Slopes

REACH = 4.2649  # the standard normal quantile of order 1 - 1e-5
_NARROWEST = 0.45  # of that reach: a wider design sees more, and meets more that does not matter
_FEW = 5  # calls: fewer cannot check gradients, or a coarse model
_WORK = 5e6  # coordinate differences spent on comparing random hypercubes


def maximin_hypercube(size: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """The best spread of up to 10⁴ random Latin hypercubes in [0, 1]^d."""
    tries = int(np.clip(_WORK / (size * size * dimension), 1, 10_000))
    shape = tries, size, dimension
    cubes = (rng.random(shape).argsort(1) + rng.random(shape)) / size
    if size < 2 or tries == 1:
        return cubes[0]
    points = cubes.transpose(1, 2, 0).copy()  # the tries last, as they are the most
    nearest = [((points[:row] - points[row]) ** 2).sum(1).min(0) for row in range(1, size)]
    return cubes[np.min(nearest, axis=0).argmax()]


def paper_design(run: Run, size: int, reach: float = REACH) -> np.ndarray:
    """A hypercube in the user's units, between each input's quantiles at ±`reach` sigma."""
    space = run.problem.space
    cube = maximin_hypercube(size, run.dimension, np.random.default_rng(run.seed))
    if space.mixing is not None or not space.plain:  # a box would lie mostly off the joint law
        return reach * (2 * cube - 1)
    scores = []
    for law, unit in zip(space.marginals.values(), cube.T, strict=False):
        assert isinstance(law, Marginal)
        ends = torch.tensor([-reach, -1.0, 1.0, reach], dtype=torch.float64, device="cpu")
        low, left, right, high = law.from_normal(ends).tolist()
        if high - low < 30 * (right - left):
            scores.append(law.to_normal(low + (high - low) * unit))
        else:  # so heavy a tail would leave the bulk of the law without a point
            scores.append(reach * (2 * unit - 1))
    return np.stack([*scores, *reach * (2 * cube.T[len(scores) :] - 1)], axis=1)


def lean_size(dimension: int) -> int:
    return tuning.first_calls(dimension) + min(dimension // 8, 5)


def lean_hypercube(size: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """It shrinks with many inputs, so that its points stay at a useful distance."""
    reach = REACH * min(1.0, max(2 / math.sqrt(dimension), _NARROWEST))
    return reach * (2 * maximin_hypercube(size, dimension, rng) - 1)


def lean_design(run: Run) -> np.ndarray:
    """The median point, and a hypercube."""
    d = run.dimension
    cube = lean_hypercube(lean_size(d) - 1, d, np.random.default_rng(run.seed))
    return np.concatenate([np.zeros((1, d)), cube])


def _design_size(run: Run, size: int) -> int:
    """The calls to be made of a design of this `size`. For one output, a few tell as much as all,
    if they have gradients or bear out a coarse model.
    """
    data, usable = run.data, run.usable()
    if data.y.shape[1] > 1 or usable.sum() < _FEW:
        return size
    if data.gradients is not None:
        slopes = Slopes(data.z, data.gradients[:, 0], run.fitter.options, data.y[:, 0])
        if 2 * len(slopes.calls) >= len(data.z):
            return min(size, _FEW + 2 * int(slopes.unknown.sum()))
    if data.coarse is not None and run.learn() and any(run.fitter.models.agreements.values()):
        return min(size, _FEW)
    return size


def first_design(run: Run, design: np.ndarray) -> Request | None:
    """None once there are as many usable calls as points in `design`."""
    made = len({(z + 0.0).tobytes() for z in run.data.z[run.usable() & ~run.data.exploratory]})
    run.n_initial = size = _design_size(run, len(design))
    if made >= size:
        return None
    rng = np.random.default_rng(run.seed + 1)
    spare = rng.uniform(design.min(0) - 0.1, design.max(0) + 0.1, (1000, run.dimension))
    if (space := run.problem.space).stepped:  # many points may then be one call
        design, spare = (space.snapped(torch.from_numpy(z)).numpy() for z in (design, spare))
        size = min(size, len(np.unique(spare.round(9), axis=0)))
        design = design[np.sort(np.unique(design.round(9), axis=0, return_index=True)[1])]

    def choose(count: int, pending: Tensor) -> Tensor:
        known = np.concatenate([run.data.z[run.usable()], pending.cpu().numpy()])
        for _ in range(count):
            options = design if len(known) < len(design) else spare
            gaps = cdist(options, known).min(1) if len(known) else -np.arange(len(options))
            known = np.concatenate([known, options[None, gaps.argmax()]])
        return run.tensor(known[len(known) - count :])

    def conclude() -> Outcome:
        message = f"The first design needs {size} calls, so there is no estimate yet."
        return Outcome(math.nan, (0.0, 1.0), False, message)

    request = Request("first design", run.confined(proposing(choose, Purpose.DESIGN)), conclude)
    return request if made < size else None
