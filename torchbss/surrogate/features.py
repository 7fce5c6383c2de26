"""The coordinates that a Gaussian process sees, computed on the device from standard normal z."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag, qr
from torch import Tensor

from torchbss.ops.process import INTERVALS, REACH, Coordinates
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.space import Space
from torchbss.problem.states import States
from torchbss.surrogate.tuning import FITTED_INPUTS, MOST_STATES

_HEAVY_TAIL = 300.0  # an input this many spreads out at 6 sigma keeps its normal scale
_SELDOM = 2.0  # an input that keeps its sign within so many sigma may enter a power law
_LINEAR = 0.01  # below this share of the median, its logarithm turns linear
_MOST_TABLES = 100  # with more inputs, their own curves are cheaper than a table of each law
_ALIKE = 1e-3  # in spreads: coordinates that differ by less are not tried twice
_APART = 2.0  # a state's own coordinate, in spreads of the inputs
_RAREST = 1e-12  # a rarer state has none


@dataclass(frozen=True)
class Pointwise:
    """Fields by their scores at some points, in place of their modes.

    An output that depends on one region of a field needs many modes, and few points. The leading r
    modes give the scores at r points, whatever the mesh. The other modes are left to the scatter.
    """

    scalars: int  # the coordinates before the first field
    starts: tuple[int, ...]  # of each field's modes
    matrices: tuple[Tensor, ...]  # (r, r) from those to the scores, which get a unit mean square

    @classmethod
    def of(cls, space: Space) -> "Pointwise":
        matrices, most = [], max(1, FITTED_INPUTS // len(space.fields))
        for own in (field.expansion for field in space.fields.values()):
            root = (own.vectors[:, :most] * own.sizes[:most]).T
            # Each next point is the one of which those before it say least.
            points = qr(root, mode="r", pivoting=True)[1][: len(root)] if len(root) else []
            root = root[:, np.sort(points).astype(int)]
            matrices.append(torch.from_numpy(root * len(root) ** 0.5 / np.linalg.norm(root)))
        starts = tuple(modes.start for modes in space.modes.values())
        return cls(len(space.marginals), starts, tuple(matrices))

    @property
    def dimension(self) -> int:
        return self.scalars + sum(map(len, self.matrices))

    def __call__(self, x: Tensor) -> Tensor:
        pairs = zip(self.starts, self.matrices, strict=True)
        fields = [x[..., start : start + len(own)] @ own for start, own in pairs]
        return torch.cat([x[..., : self.scalars], *fields], -1)


@dataclass(frozen=True)
class Features(Coordinates):
    """Subclasses compute them in other ways, which the fused kernels leave to them."""

    # Last steps, which they leave too: fields at points, and one more coordinate from z.
    pointwise: Pointwise | None = None
    coarse: Callable[[Tensor], Tensor] | None = None

    @property
    def fused(self) -> bool:
        return type(self) is Features and self.pointwise is None and self.coarse is None

    def __call__(self, z: Tensor) -> Tensor:
        x = self._unrotated(z) if self.pointwise is None else self.pointwise(self._unrotated(z))
        x = x if self.coarse is None else torch.cat([x, self.coarse(z)], -1)
        return x if self.rotation is None else x @ self.rotation

    def of(self, z: np.ndarray) -> np.ndarray:
        return self(torch.from_numpy(z)).numpy()

    def with_mean(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """The features, and a prior mean that the trend does not hold."""
        return self(z), 0.0


def with_slopes(function: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> Tensor:
    """`function` of `(m, d)` points, at `x` `(..., d)`, with differences in place of gradients."""
    flat = x.detach().reshape(-1, x.shape[-1])
    values = function(flat)
    for j in steps.nonzero().flatten().tolist() if x.requires_grad else ():
        step = steps * (torch.arange(len(steps), device=x.device) == j)
        slopes = (function(flat + step) - function(flat - step)).nan_to_num() / (2 * steps[j])
        values = values + slopes * (x.reshape(flat.shape) - flat)[:, [j]]
    return values.reshape(*x.shape[:-1], values.shape[-1])


@dataclass(frozen=True, kw_only=True)
class OfValues(Features):
    """For inputs that are no smooth functions of their own scores. It sees the values alone."""

    space: Space
    kept: np.ndarray  # (d,) whether an input keeps its score
    linear: np.ndarray  # (d,) the size below which its logarithm turns linear; 0 for no logarithm
    centre: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0
    atoms: np.ndarray  # (s, 2) the column and value of each state that may have its own effect
    separate: bool = False  # whether each of them has a further coordinate, which is 0 elsewhere

    def in_states(self, z: Tensor) -> np.ndarray:
        """`(n, s)`."""
        x = self.space.values(self.space.correlate(z), whole=False).cpu().numpy()
        return x[:, self.atoms[:, 0].astype(int)] == self.atoms[:, 1]

    def __call__(self, z: Tensor) -> Tensor:
        if not self.separate:
            return super().__call__(z)
        on = z.new_tensor(_APART * self.in_states(z.detach().reshape(-1, z.shape[-1])))
        return torch.cat([super().__call__(z), on.reshape(*z.shape[:-1], len(self.atoms))], -1)

    def _exact(self, z: Tensor) -> Tensor:
        space = self.space
        if self.kept.all():
            return space.snapped_scores(z)
        x = space.natural(space.correlate(z)).cpu().numpy()
        x = np.where(self.linear > 0, np.arcsinh(x / (self.linear + (self.linear == 0))), x)
        if self.kept.any():
            x = np.where(self.kept, space.snapped_scores(z).cpu().numpy(), x)
        return z.new_tensor((x - self.centre) / self.scale)

    def _unrotated(self, z: Tensor) -> Tensor:
        return with_slopes(self._exact, z, z.new_full(z.shape[-1:], 1e-5))


def separated(features: Features) -> OfValues | None:
    """With a further coordinate for each state, if there are any."""
    if isinstance(features, OfValues) and len(features.atoms):
        return replace(features, separate=True)
    return None


def _separable(space: Space) -> np.ndarray:
    """The likeliest atoms, first of the inputs that have the fewest. Between two values, the
    input's own coordinate serves.
    """
    states, found = States(space), []
    for column in (column for column in space.stepped if column in states.borders):
        masses = states.masses[column][1::2]
        order = np.argsort(-masses)[: np.count_nonzero(masses > _RAREST)]
        if len(order) <= 2 * MOST_STATES and (len(order) > 2 or states.masses[column][::2].any()):
            found.append([(column, value) for value in states.borders[column][order]])
    return np.reshape(list(itertools.chain(*sorted(found, key=len)))[:MOST_STATES], (-1, 2))


def _spaces_of_values(space: Space) -> dict[str, Features]:
    atoms, space, d = _separable(space), space.quick(), space.dimension
    normal = OfValues(space=space, kept=np.ones(d, bool), linear=np.zeros(d), atoms=atoms)
    if d > _MOST_TABLES:
        return {"normal": normal}
    rays = np.random.default_rng(0).normal(size=(500, d))
    far = torch.from_numpy(
        6 * np.vstack([np.eye(d), -np.eye(d), rays / np.linalg.norm(rays, axis=1)[:, None]])
    )
    typical = space.natural(space.correlate(space.evenly)).numpy()
    low, median, high = np.quantile(typical, [0.023, 0.5, 0.977], 0)
    spaces: dict[str, Features] = {"normal": normal}
    for name, linear in (
        ("physical", 0 * low),
        ("logarithmic", _LINEAR * abs(median) * (low * high > 0)),
    ):
        raw = replace(normal, kept=np.zeros(d, bool), linear=linear)
        centre = raw(0 * far[:1]).numpy()[0]
        near, reach = (np.abs(raw(z).numpy() - centre).max(0) for z in (far / 6, far))
        kept = ~(reach < _HEAVY_TAIL * np.where(near > 0, near, reach)) | (reach == 0)
        scale = np.where(near > 0, near, reach / 6)
        if name == "physical" or linear.any():
            spaces[name] = replace(
                raw, kept=kept, centre=np.where(kept, 0, centre), scale=np.where(kept, 1, scale)
            )
    # A score between two atoms means nothing, so the values themselves are the plain choice.
    return {"physical": spaces["physical"]} | spaces if space.stepped else spaces


def _standardised(x: np.ndarray, grid: np.ndarray, busy: float) -> np.ndarray:
    """A quantile function on the `grid`, centred and scaled; for a heavy tail, the grid itself."""
    with np.errstate(all="ignore"):
        low, median, high = np.interp([-1, 0, 1], grid, x)
        x = (x - median) / ((high - low) / 2)
        usable = np.isfinite(x).all() and np.abs(x[np.abs(grid) <= busy]).max() < _HEAVY_TAIL
    return x if usable else grid


def _logarithm(x: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Of an input that seldom changes its sign. Close to 0 it is linear, and so goes on beyond."""
    low, median, high = np.interp([-_SELDOM, 0, _SELDOM], grid, x)
    return np.arcsinh(x / (_LINEAR * abs(median))) if np.sign(low) == np.sign(high) != 0 else x


def _whole_mixing(space: Space) -> Tensor | None:
    """`(d, d)`. Beside large blocks that is not worth its cost, and the model sees z itself."""
    if space.mixing is None or (others := space.dimension - len(space.mixing)) > _MOST_TABLES:
        return None
    return torch.from_numpy(block_diag(space.mixing, np.eye(others)))


def feature_spaces(space: Space) -> dict[str, Features]:
    """The "normal" features; and the "physical" and "logarithmic" ones, where they differ."""
    if not space.plain:
        return _spaces_of_values(space)
    mixing = _whole_mixing(space)
    if space.dimension > _MOST_TABLES:
        return {"normal": Features(mixing)}
    grid = np.linspace(-REACH, REACH, INTERVALS + 1)
    scores = torch.from_numpy(grid).unsqueeze(1).expand(-1, space.dimension)
    laws = list(space.natural(scores).numpy().T)
    busy = [cast(Marginal, space.laws[column]).busy for column in space.columns]
    spaces, tables = {"normal": Features(mixing)}, [grid[:, None]]
    for name, columns in ("physical", laws), ("logarithmic", [_logarithm(x, grid) for x in laws]):
        table = np.stack(
            [_standardised(x, grid, b) for x, b in zip(columns, busy, strict=True)], axis=1
        )
        if all(np.abs(table - known)[np.abs(grid) <= 4].max() > _ALIKE for known in tables):
            cubic = CubicSpline(np.arange(INTERVALS + 1), table).c.transpose(2, 1, 0)
            spaces[name] = Features(mixing, torch.from_numpy(cubic.reshape(-1, 4)))
            tables.append(table)
    return spaces
