"""With many inputs, the model sees only what the gradients show to matter.

That is the few directions which they span (an active subspace: Constantine, Dow and Wang 2014), and
one sum of curves, a curve for each input, for what acts along all the others. The rest is scatter.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbss.surrogate import tuning
from torchbss.surrogate.features import Features
from torchbss.surrogate.prior import HERMITE

_NONE = 1e-6  # of the largest singular value: a direction with less is rounding
_CLEAR = 4.0  # the squared error at which a curve's coefficient begins to count
_RIDGE = 1e-9, 1, 4, 16  # by degree, in calls: it keeps a curve tame while they are few
_RESCALINGS = 3  # the slopes' lengths settle in a few
_FAR = 4.0  # an input beyond this counts less for its curve, which it would decide alone


@dataclass(frozen=True, kw_only=True)
class Projected(Features):
    axes: Tensor  # (d, r) orthonormal
    curves: Tensor | None  # (5, d) from z⁰ to z⁴; their sum has a unit variance
    base: Features
    kept: Tensor  # (k,) the coordinates of `base` that have no slope

    @property
    def dimension(self) -> int:
        return self.axes.shape[1] + (self.curves is not None) + len(self.kept)

    def _unrotated(self, z: Tensor) -> Tensor:
        parts = [z @ self.axes]
        if (curves := self.curves) is not None:
            own = torch.addcmul(curves[3], z, curves[4])
            own = torch.addcmul(curves[1], z, torch.addcmul(curves[2], z, own))
            parts.append(torch.linalg.vecdot(own, z).unsqueeze(-1) + curves[0].sum())
        if len(self.kept):
            parts.append(self.base(z).index_select(-1, self.kept))
        return torch.cat(parts, -1)

    def directions(self, z: np.ndarray) -> np.ndarray:
        """`(c, r, d)`: at each point, orthonormal ones that span all that moves a coordinate."""
        axes = self.axes.numpy()
        own = np.broadcast_to(axes.T, (len(z), *axes.T.shape))
        if self.curves is None:
            return own
        slopes = _slopes(z, self.curves.numpy())
        slopes -= slopes @ axes @ axes.T
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        return np.concatenate([own, slopes[:, None]], 1)


def _slopes(z: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return powers[1] + z * (2 * powers[2] + z * (3 * powers[3] + z * 4 * powers[4]))


def _shared(grams: np.ndarray, pulls: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """`(d, 4, 1)`: a mean curve, and a shape that grows with each input's slope. They are fitted to
    all the inputs at once, from each one's normal equations with its own slope left free.
    """
    bends = np.eye(4)[:, 1:]
    terms = np.concatenate([bends * size[:, None, None] for size in (slopes**0, slopes)], 2)
    free = terms.mT @ (np.eye(4) - grams[..., :1] / grams[:, :1, :1] * np.eye(4)[0])
    return terms @ np.linalg.lstsq((free @ grams @ terms).sum(0), (free @ pulls).sum(0), 1e-9)[0]


def _curves(z: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """`(4, d)` Hermite coefficients of a sum whose gradients point in these unit `directions`.

    So the output may be any increasing function of that sum. What an input has beyond the shared
    curves is shrunk by its standard error (Breiman's garrote), as most of it is chance.
    """
    terms = np.stack([_slopes(z, row) for row in HERMITE], -1).transpose(1, 0, 2)  # (d, n, 4)
    weighted = (terms / (1 + (z.T[..., None] / _FAR) ** 8)).mT
    grams = weighted @ terms
    inverse = np.linalg.inv(grams + np.diag(_RIDGE))
    lengths, own = np.ones((len(z), 1)), np.outer(directions.mean(0), np.eye(4)[0])
    for _ in range(_RESCALINGS):
        targets = (lengths * directions).T[..., None]
        pulls = weighted @ targets
        shared = _shared(grams, pulls, own[:, 0])
        rest = inverse @ (pulls - grams @ shared)
        scatter = ((targets - terms @ (shared + rest)) ** 2).sum(1) / max(1, len(z) - 4)
        errors = scatter * inverse.diagonal(0, 1, 2) * [0, 1, 1, 1]
        kept = (1 - _CLEAR * errors[..., None] / (rest**2 + 1e-300)).clip(0)
        own = (shared + kept * rest)[..., 0]
        lengths = np.linalg.norm((terms @ own[..., None])[..., 0], axis=0)[:, None]
        lengths = lengths / (lengths.mean() + 1e-300)
    return own.T


def projected(
    z: np.ndarray, directions: np.ndarray, weights: np.ndarray, kept: np.ndarray, base: Features
) -> Projected:
    """From the unit `directions` `(n, d)` of the gradients at `z`, and the `weights` of those."""
    _, sizes, axes = np.linalg.svd(directions * weights[:, None], full_matrices=False)
    rank, curves = np.count_nonzero(sizes > _NONE * sizes[0]), None
    axes = axes[: min(rank, tuning.GRADIENT_AXES)].T.copy()
    if rank > tuning.GRADIENT_AXES:
        own = _curves(z, directions)
        own[0] -= axes @ (own[0] @ axes)
        if (size := np.linalg.norm(own)) > _NONE:
            curves = torch.from_numpy(HERMITE.T @ own / size)
    return Projected(
        axes=torch.from_numpy(axes), curves=curves, base=base, kept=torch.from_numpy(kept)
    )
