"""Which inputs matter: how far failure moves each from its law."""

import math

import numpy as np
import torch

from torchbss.analysis.findings import Findings
from torchbss.problem.blocks.layout import Outline, columns_in, listed


def _moves(scores: np.ndarray) -> np.ndarray:
    """For each coordinate of one input, from its scores `(n, k)` given failure.

    A score's squared mean and its change of variance are both proportional to the squared direction
    cosine of a plane. The second also sees modes on opposite sides.
    """
    count, reshaping = scores.shape[1], np.abs(scores.var(0) - 1)
    chance = max(3, 1 + math.sqrt(2 * math.log(count or 1))) * math.sqrt(2 / len(scores))
    means = scores.mean(0) ** 2
    if count > 1 and len(scores) > 1:  # the squared sampling errors of a block would add up
        means = np.prod([half.mean(0) for half in np.array_split(scores, 2)], axis=0)
    return means + np.where(reshaping > chance, reshaping, 0.0)


def by_column(findings: Findings, form_factors: np.ndarray | None) -> np.ndarray:
    """The shares `(d,)`, which sum to 1."""
    if not len(findings.failures):
        if form_factors is None:
            raise ValueError("importances needs failures, and this run found none")
        return form_factors
    space = findings.space
    scores = space.correlate(torch.from_numpy(findings.failures.copy())).numpy()
    shares, places = (
        np.zeros(len(space.names)),
        dict(zip(space.marginals, range(len(space.marginals)), strict=True)),
    )
    for name, columns in space.inputs.items():
        if (field := space.fields.get(name)) is None:
            random = [column for column in columns_in(columns) if column in places]
            parts = moves = _moves(scores[:, [places[column] for column in random]])
        else:
            modes, own = scores[:, space.modes[name]], field.expansion
            moves, random = _moves(modes), list(columns_in(columns))
            # Each point has a part of the modes' mean move, and of their changes of variance.
            parts = (own.vectors @ (own.sizes * modes.mean(0))) ** 2
            parts += own.vectors**2 @ (own.sizes**2 * (moves - modes.mean(0) ** 2).clip(0))
        parts = parts.clip(0)
        shares[random] = max(moves.sum(), 0) * parts / (parts.sum() or 1)
    return shares / shares.sum()


def importances(outline: Outline, shares: np.ndarray, block: str | None) -> dict[str, float]:
    """From the `shares` of the columns."""
    if block is None:
        random = dict.fromkeys(outline.owners[column] for column in outline.random)
        return {name: float(shares[outline.inputs[name]].sum()) for name in random}
    if block not in outline.blocks:
        raise ValueError(f"{block!r} is not one of the vectors and fields {listed(outline.blocks)}")
    own = outline.blocks[block]
    return dict(zip(outline.names[own], shares[own].tolist(), strict=True))
