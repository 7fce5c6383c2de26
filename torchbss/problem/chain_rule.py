"""Gradients in the user's units, as gradients in standard normal space."""

import numpy as np
import torch

from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.space import Space

_STEP = 1e-4  # of the central differences of the laws' quantiles


def _by_differences(space: Space, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    steps = _STEP * np.eye(len(z))
    ahead, behind = (space.to_user(torch.from_numpy(z + side * steps)) for side in (1, -1))
    return _product(gradient, (ahead - behind).T / (2 * _STEP))


def _product(gradient: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """An unknown slope spoils only the coordinates that move its input."""
    unknown = np.isnan(gradient)
    spoilt = unknown @ (matrix != 0) if unknown.any() else False
    return np.where(spoilt, np.nan, np.where(unknown, 0.0, gradient) @ matrix)


def _by_scores(space: Space, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Each value follows its own score, so one difference serves them all."""
    scores, columns = space.correlate(torch.from_numpy(z[None])), list(space.marginals)
    ahead, behind = (space.natural(scores + step)[0].numpy() for step in (_STEP, -_STEP))
    parts = [gradient[:, columns] * (ahead - behind)[: len(columns)] / (2 * _STEP)]
    if space.mixing is not None:
        mixed = parts[0][:, : len(space.mixing)]
        mixed[:] = _product(mixed, space.mixing)
    for name, field in space.fields.items():
        own = field.expansion.scores(scores[:, space.modes[name]])[0]
        rates = (field.law.from_normal(own + _STEP) - field.law.from_normal(own - _STEP)).numpy()
        by_score = gradient[:, space.blocks[name]] * rates / (2 * _STEP)
        parts.append(by_score @ field.expansion.vectors * field.expansion.sizes)
    return np.hstack(parts)


def to_normal(space: Space, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """`(k, d)`, from the `gradient` of k outputs at one point. NaN stands for an unknown slope.

    An input with atoms is taken not to move.
    """
    gradient = np.where(np.isfinite(gradient), gradient, np.nan)
    gradient[:, [*space.stepped, *space.constants]] = 0
    conditional = any(isinstance(law, Conditional) for law in space.marginals.values())
    chain = _by_differences if conditional or space.copula is not None else _by_scores
    return chain(space, z, gradient)
