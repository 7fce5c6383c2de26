"""The few directions in which failure changes the input law, when there are many inputs.

A proposal that is fitted to particles in all directions has an error in each, and the variance of
its weights grows exponentially with their number. The law of the failures differs from the input
law mostly along the surrogate's gradients (Zahm and others 2022), so it is fitted there alone.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbss.ops import differences, normal
from torchbss.smc.mixture import cluster
from torchbss.surrogate.belief import Belief

MOST_DIRECTIONS = 24  # more fit the failures better, and add more error
_GRADIENTS, _WORK = (6, 24), 2**25  # their fewest and most; and the coordinates spent on them
_CLUSTERED = 250  # particles among which their places are chosen
_STEP = 0.5  # so long a difference also feels curvature, and the steps of a discrete input
_WEAK = 0.002  # a direction with less than this share of the gradients is left out


@dataclass(frozen=True)
class Subspace:
    basis: Tensor  # (d, r) orthonormal columns
    spread: float  # the particles' standard deviation in all the other directions

    @classmethod
    def of(cls, belief: Belief, particles: Tensor, modes: Tensor | None = None) -> "Subspace":
        """It also spans the design points of any `modes`."""

        def margin(z: Tensor) -> Tensor:
            prediction = belief(z)
            return prediction.shifted(prediction.sd).margin()

        d, some = belief.dimension, particles[:: max(1, len(particles) // _CLUSTERED)]
        members = cluster(some, min(max(_WORK // d**2, _GRADIENTS[0]), _GRADIENTS[1]))
        rows = members.argmax(1)  # one particle of each cluster, so that no mode is passed over
        # Curvature tilts a forward difference one way, and a backward one the other.
        places = some.index_select(0, rows)
        sides = [(places[0::2], _STEP), (places[1::2], -_STEP)][: len(rows)]
        slopes = torch.cat([differences.forward(margin, *side)[1] for side in sides])
        slopes = slopes if modes is None else torch.cat([slopes, modes.to(slopes.device)])
        _, sizes, axes = torch.linalg.svd(
            torch.nn.functional.normalize(slopes.nan_to_num(), eps=1e-300), full_matrices=False
        )
        basis = axes[: max(1, int((sizes.square() > _WEAK * len(rows)).sum()))].T.contiguous()
        rest = particles.norm().square() - (particles @ basis).norm().square()
        others = d - basis.shape[1]
        return cls(basis, math.sqrt(rest.item() / len(particles) / others) if others else 1.0)

    def project(self, z: Tensor) -> Tensor:
        return z @ self.basis.to(z.device)

    def lift(
        self, points: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Weighted points of the subspace, completed at random in the other directions."""
        (d, r), spread = self.basis.shape, self.spread
        z = normal.draw((len(points), d), generator, points.device)
        inside = z @ self.basis
        squares = z.norm(dim=1).square() - inside.square().sum(1)
        z.addmm_(points - spread * inside, self.basis.T, beta=spread)
        return z, log_weights + (d - r) * math.log(spread) + 0.5 * (1 - spread**2) * squares
