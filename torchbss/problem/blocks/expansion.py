"""The Karhunen-Loève expansion of a field's normal scores at its points, given measured ones."""

import hashlib
import pickle
import weakref
from collections.abc import Callable
from dataclasses import dataclass

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from torchbss.problem.blocks.kernels import Correlation
from torchbss.problem.marginals.tails import FARTHEST

_ROUNDING = 1e-12  # of the largest eigenvalue: a smaller one cannot be told from 0
_INVALID = 1e-5  # of it too: a negative one of this size is not from rounding
_ENTRIES = 2**22  # of the matrix at a time
_SPARE, _PASSES = 50, 3  # of subspace iteration; more would make the last modes more exact
_ALWAYS_WHOLE = 2000  # points, whose whole matrix is decomposed in a second or two
_HONOURED = 1e-3  # the gap between a measured score and the field's own at that place
# The errors that scores may have from the rounding of values, and what the fit must gain by one, in
# -2 log likelihood.
_ERRORS, _GAIN = np.logspace(-13, -2, 12), 100.0


@dataclass(frozen=True, eq=False)
class Expansion:
    """The scores are `mean + vectors @ (sizes * z)`, for independent standard normal z."""

    mean: np.ndarray  # (m,)
    vectors: np.ndarray  # (m, r) orthonormal
    sizes: np.ndarray  # (r,) the roots of the eigenvalues, the largest first
    dropped: float  # the share of the variance that the modes leave out

    def scores(self, z: Tensor) -> Tensor:
        mean, vectors, sizes = (
            torch.as_tensor(own, device=z.device) for own in (self.mean, self.vectors, self.sizes)
        )
        return torch.addmm(mean, z * sizes, vectors.T)

    def modes(self, scores: np.ndarray) -> np.ndarray:
        """The z of these `scores`, or NaN if no z gives them.

        A weak mode would multiply the rounding of values from a file many times over. So each row
        gets the posterior mean of z, under the error that explains the row best.
        """
        centred = scores - self.mean
        parts, spare = centred @ self.vectors, len(self.mean) - len(self.sizes)
        left = ((centred - parts @ self.vectors.T) ** 2).sum(1) if spare else 0 * centred[:, 0]
        variances = self.sizes**2 + _ERRORS[:, None] ** 2
        losses = parts**2 @ (1 / variances).T + np.log(variances).sum(1)
        losses += left[:, None] / _ERRORS**2 + spare * np.log(_ERRORS**2)
        losses[:, 0] -= _GAIN
        z = parts * self.sizes / variances[losses.argmin(1)]
        z[~(left <= spare * (3 * _ERRORS[-1]) ** 2)] = np.nan
        return z


def _positive(values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """From `eigh`: the pairs whose values stand out from rounding, the largest first."""
    if (lowest := values[0].item()) < -_INVALID * (largest := max(values[-1].item(), 1.0)):
        raise ValueError(
            f"its kernel is not valid at these points: it has the eigenvalue {lowest:.3g}"
        )
    first = int((values <= max(_ROUNDING * largest, -2 * lowest)).sum())
    return values[first:].flip(0), vectors[:, first:].flip(1)


def _leading(rows: Callable[[slice], Tensor], parts: list[slice], count: int) -> tuple[Tensor, ...]:
    """Eigenpairs of a matrix that is never held whole, by subspace iteration and Nyström's formula
    (Halko, Martinsson and Tropp 2011, algorithms 4.4 and 5.5).
    """
    image = torch.from_numpy(np.random.default_rng(0).normal(size=(parts[-1].stop, count)))
    for _ in range(_PASSES):
        basis = torch.linalg.qr(image).Q
        image = torch.cat([rows(part) @ basis for part in parts])
    values, vectors = _positive(*torch.linalg.eigh(basis.T @ image))
    vectors, sizes, _ = torch.linalg.svd(image @ (vectors / values.sqrt()), full_matrices=False)
    return sizes**2, vectors


def _kriging(
    correlation: Correlation, points: np.ndarray, places: np.ndarray, scores: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The mean at the points, and a root `(m, q)` of the covariance that measuring removes."""
    if not len(places):
        root = torch.zeros(len(points), 0, dtype=torch.float64, device="cpu")
        return root.sum(1), root
    values, vectors = _positive(*torch.linalg.eigh(correlation(places, places)))
    parts = (measured := torch.from_numpy(scores)) @ vectors
    missed, z = (vectors @ parts - measured).abs().max(), parts / values.sqrt()
    if missed > _HONOURED or z.abs().max() > FARTHEST:
        raise ValueError(
            "the values in given cannot all hold, as places that are equal or very close differ "
            "too much for this kernel: average them, or use a rougher kernel"
        )
    root = correlation(points, places) @ (vectors / values.sqrt())
    return root @ z, root


def _expand(
    correlation: Correlation,
    points: np.ndarray,
    places: np.ndarray,
    scores: np.ndarray,
    terms: int | None,
) -> Expansion:
    (mean, root), m = _kriging(correlation, points, places, scores), len(points)

    def rows(part: slice) -> Tensor:
        if not (own := correlation(points[part], points)).sum().isfinite():
            raise ValueError("its kernel is not finite at these points")
        return own.addmm_(root[part], root.T, alpha=-1) if len(places) else own

    step, count = max(1, _ENTRIES // m), (terms or m) + max(_SPARE, (terms or m) // 2)
    parts = [slice(start, min(start + step, m)) for start in range(0, m, step)]
    if m <= max(_ALWAYS_WHOLE, 3 * count):
        values, vectors = _positive(*torch.linalg.eigh(torch.cat([rows(part) for part in parts])))
    else:
        values, vectors = _leading(rows, parts, count)
    kept, whole = values[:terms], m - root.square().sum().item()
    dropped = 1 - kept.sum().item() / whole if len(kept) and terms else 0.0
    # An eigenvector's sign is arbitrary. This one is the same on every machine.
    modes = vectors[:, :terms].contiguous().numpy()
    modes *= np.where(np.random.default_rng(0).random(m) @ modes < 0, -1, 1)
    return Expansion(mean.numpy(), modes, kept.sqrt().numpy(), dropped * (dropped > 1e-9))


_in_use: "weakref.WeakValueDictionary[bytes, Expansion]" = weakref.WeakValueDictionary()


def expansion(
    correlation: Correlation,
    points: np.ndarray,
    places: np.ndarray,
    scores: np.ndarray,
    terms: int | None,
) -> Expansion:
    """One that is still in use serves again, as the members of a family each state their field."""
    given = correlation, points, places, scores, terms
    try:
        key = hashlib.sha256(cloudpickle.dumps(given)).digest()
    except (pickle.PicklingError, TypeError):
        return _expand(*given)
    own = _in_use[key] = _in_use.get(key) or _expand(*given)
    return own
