"""Partial safety factors, from a design point."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy import special

from torchbss import arguments
from torchbss.problem.marginals.conditional import Conditional
from torchbss.problem.space import Space

_UNMOVED = 0.02  # in standard deviations: an input this near its median has no side of its own


def partial_factors(
    space: Space, point: np.ndarray | None, quantiles: Mapping[str, float]
) -> dict[str, float]:
    """An input is a load if failure raises it above its median, and a resistance otherwise."""
    if not hasattr(quantiles, "items"):
        raise TypeError(
            "partial_factors takes a dict from input names to the quantiles of their "
            f"characteristic values, such as {{'strength': 0.05}}, not {quantiles!r:.200}"
        )
    if point is None:
        raise ValueError(
            "partial_factors needs a design point, and this result has none: use estimate or form"
        )
    factors = {}
    for name, given in quantiles.items():
        if name not in space.random_names:
            raise ValueError(f"{name!r} is not one of the random inputs {space.random_names}")
        quantile = arguments.fraction(f"the quantile of {name!r}", given)
        law = space.marginals[column := space.names.index(name)]
        if isinstance(law, Conditional):
            raise ValueError(f"the law of {name!r} is conditional, so it has no one quantile")
        scores = torch.tensor([special.ndtri(quantile), -_UNMOVED, _UNMOVED], device="cpu")
        characteristic, low, high = law.from_normal(scores).tolist()
        design = float(point[column])
        load = quantile >= 0.5 if low <= design <= high else design > high
        over, under = (design, characteristic) if load else (characteristic, design)
        if not over * under > 0:
            raise ValueError(
                f"{name!r} has the characteristic value {characteristic:.6g} and the design value "
                f"{design:.6g}, so no factor leads from one to the other: use design_point"
            )
        factors[name] = over / under
    return factors
