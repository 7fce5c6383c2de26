"""Mixtures of laws, whose quantiles have no formula. They are tabulated from the masses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special

from torchbss.problem.marginals.atoms import Atoms, edges_of, mass_between, scores_of
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.discrete import Discrete, from_masses
from torchbss.problem.marginals.tabulated import Tabulated
from torchbss.problem.marginals.tails import FARTHEST

_DEPTH = 13.0  # in normal scores
_KNOTS = 5201


def mixed(parts: Sequence[Marginal | Discrete], weights: np.ndarray) -> Marginal | Discrete:
    stepped = [(p.atoms, w) for p, w in zip(parts, weights, strict=True) if p.atoms is not None]
    values = np.unique(np.concatenate([[], *(atoms.values for atoms, _ in stepped)]))
    smooth = [part for part in parts if isinstance(part, Marginal)]

    def scores(x: np.ndarray, end: int) -> np.ndarray:
        own = np.array([score_below(part, x, end) for part in parts])
        return scores_of(weights @ special.ndtr(own), weights @ special.ndtr(-own))

    low, high = scores(values, 0), scores(values, 1)
    if not smooth:
        return from_masses(values, mass_between(low, high))
    grid = torch.linspace(-_DEPTH, _DEPTH, _KNOTS, dtype=torch.float64, device="cpu")
    knots = np.setdiff1d(np.concatenate([p.from_normal(grid).numpy() for p in smooth]), values)
    x = np.concatenate([knots, values, values])
    z = np.concatenate([scores(knots, 1), low.clip(-_DEPTH), high.clip(max=_DEPTH)])
    order = np.lexsort([z, x])
    support = min(p.support[0] for p in parts), max(p.support[1] for p in parts)
    atoms = Atoms(values, low, high) if len(values) else None
    table = Tabulated(z[order], x[order])
    inner = [border for part in smooth for border in part.borders]
    borders = (*table.value(_between_parts(parts, weights)).tolist(), *inner)
    return Marginal(table, support, atoms=atoms, borders=borders, trusted=_reach(parts, weights))


def _between_parts(parts: Sequence[Marginal | Discrete], weights: np.ndarray) -> np.ndarray:
    """The scores at which one continuous part follows another, were they all far apart."""
    zero = torch.zeros(1, dtype=torch.float64, device="cpu")
    order = np.argsort([part.from_normal(zero).item() for part in parts])
    smooth = np.array([isinstance(parts[j], Marginal) for j in order])
    return edges_of(weights[order])[smooth[:-1] & smooth[1:]]


def _reach(parts: Sequence[Marginal | Discrete], weights: np.ndarray) -> tuple[float, float]:
    """From the masses that lie beyond the parts' own reaches, and from the end of the table."""
    lost = weights @ special.ndtr(-np.abs([part.reach for part in parts]))
    endless = np.isinf([part.support for part in parts]).any(0)
    low, high = np.minimum(-special.ndtri(lost), np.where(endless, _DEPTH, FARTHEST))
    return -float(low), float(high)


def score_below(part: Marginal | Discrete, x: np.ndarray, end: int) -> np.ndarray:
    """Of the mass below x: with `end` 1, that at x included."""
    if isinstance(part, Discrete):
        rows = np.searchsorted(part.atoms.values, x, "right" if end else "left")
        return np.append(part.atoms.low, np.inf)[rows]
    z = part.cell(x)[end]
    if part.atoms is None:
        z = np.where(x <= part.support[0], -np.inf, np.where(x >= part.support[1], np.inf, z))
    return np.where(np.isnan(z), np.where(x < part.support[0], -np.inf, np.inf), z)


def from_kde(name: str, kde: Any) -> Marginal:
    if kde.d != 1:
        raise ValueError(f"input {name}: a gaussian_kde must have one dimension, not {kde.d}")
    centres, width = kde.dataset[0], float(kde.covariance[0, 0]) ** 0.5
    step = width / 100
    hubs = np.unique(np.round(centres / width)) * 100
    knots = step * np.unique(hubs[:, None] + np.arange(-100 * _DEPTH, 100 * _DEPTH + 1))

    def mass(x: np.ndarray, sign: int) -> np.ndarray:
        blocks = np.array_split(x, 1 + len(x) * len(centres) // 2**22)
        shares = [special.ndtr(sign * (b[:, None] - centres) / width) @ kde.weights for b in blocks]
        return np.concatenate(shares).clip(max=1)

    table = Tabulated.inverting(lambda x: mass(x, 1), lambda x: mass(x, -1), knots)
    return Marginal(table, (-np.inf, np.inf), trusted=(-_DEPTH, _DEPTH))
