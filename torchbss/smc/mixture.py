"""A Gaussian mixture fitted to particles, as an importance-sampling proposal."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchbss.ops.interface import Gaussians, load_backend

_MOST_CLUSTERS = 10
_POINTS_PER_INPUT = 12  # that a cluster needs for its mean to be of use
_INDEPENDENT = 0.3  # the share of the particles that count as independent
_WIDENING = 2.0  # of the variance across a thin direction

# The proposal's shares: the fitted clusters; their defensive copies, nowhere thinner than the
# standard normal, which bound the weights; and round components at the anchors.
_FITTED, _DEFENSIVE, _ROUND = 0.6, 0.3, 0.1


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    gaussians: Gaussians

    def with_modes(self, centres: Tensor, weights: np.ndarray, share: float) -> "Mixture":
        """With this `share` for standard normal components at the `centres`."""
        own = self.gaussians
        means, radii = (
            torch.cat([own.means, centres]),
            torch.cat([own.radii, 1 + 0 * centres[:, 0]]),
        )
        shares = (1 - share) * self.shares / self.shares.sum(), share * weights / weights.sum()
        return Mixture(np.concatenate(shares), replace(own, means=means, radii=radii))

    def draw(self, normals: Tensor, backend: str = "torch") -> tuple[Tensor, Tensor]:
        """Points from standard normal ones, with log weights that integrate against that law.

        Components get fixed blocks of the rows, which keeps the regularity of a Sobol sequence.
        The points take the place of the `normals`.
        """
        ends = np.round(np.cumsum(self.shares) / self.shares.sum() * len(normals)).astype(int)
        points, counts = normals.contiguous(), np.diff(ends, prepend=0).tolist()
        return points, load_backend(backend).propose(points, self.gaussians, counts)


def cluster(points: Tensor, count: int) -> Tensor:
    """k-means memberships `(count, m)`, seeded far apart so that a small mode gets a centre."""
    nearest = (points - points.mean(0)).square().sum(1)
    seeds = []
    for index in range(count):
        seeds.append(points.index_select(0, nearest.argmax(0, keepdim=True)))
        distances = (points - seeds[-1]).square().sum(1)
        nearest = torch.minimum(nearest, distances) if index else distances
    centres, labels = torch.cat(seeds), torch.arange(count, device=points.device).unsqueeze(1)
    for _ in range(6):
        closest = (centres.square().sum(1) - 2 * points @ centres.T).argmin(1)
        members = (closest == labels).double()
        centres = members @ points / members.sum(1, keepdim=True).clamp_min(1)
    return members


def fit_mixture(points: Tensor, anchors: Tensor) -> Mixture:
    """`anchors` `(r, d)` are places that must be sampled though no particle may be near them."""
    m, d = points.shape
    members = cluster(points, max(2, min(_MOST_CLUSTERS, m // (_POINTS_PER_INPUT * d))))
    sizes = members.sum(1, keepdim=True).clamp_min(1)
    means = members @ points / sizes
    centred = (points - means.unsqueeze(1)) * members.unsqueeze(2)
    variances, axes = torch.linalg.eigh(centred.mT @ centred / sizes.unsqueeze(2))
    # Eigenvalues that sampling noise could explain (Marchenko and Pastur) are pooled, with a few
    # of the input law's own.
    noise = (d / (_INDEPENDENT * sizes)).sqrt()
    thin = variances < (1 - noise).clamp_min(0).square() * 0.6
    wide = variances > (1 + noise).square()
    plain = ~thin & ~wide
    pooled = ((variances * plain).sum(1, keepdim=True) + 3) / (plain.sum(1, keepdim=True) + 3)
    variances = torch.where(
        thin, (_WIDENING * variances).clamp(1e-10, 1), torch.where(wide, 1.2 * variances, pooled)
    )
    defensive = variances.clamp_min(1 + 1 / d)
    # One more round component, at the origin, reaches as far as the particles in every direction.
    reach = (points.square().sum(1).mean() / d).sqrt().clamp_min(1).reshape(1)
    radii = torch.cat([points.new_ones(len(anchors)), reach])
    own = np.array(members.sum(1).tolist()) ** 0.75  # small modes get more than their share
    round_shares = np.append(np.full(len(anchors), 0.6 / max(len(anchors), 1)), 0.4)
    shares = [_FITTED * own / own.sum(), _DEFENSIVE * own / own.sum(), _ROUND * round_shares]
    centres = torch.cat([means, means, anchors, points.new_zeros(1, d)])
    sds = torch.cat([variances, defensive]).sqrt()
    return Mixture(np.concatenate(shares), Gaussians(centres, torch.cat([axes, axes]), sds, radii))


class ShiftedSobol:
    """Independent randomisations of one Sobol point set, as standard normal points."""

    def __init__(self, size: int, dimension: int, generator: torch.Generator) -> None:
        device = generator.device
        seed = int(torch.randint(2**31, (), generator=generator, device=device))
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
        self.uniform = engine.draw(2 ** math.ceil(math.log2(size)), dtype=torch.float64)[:size]
        self.uniform = self.uniform.to(device)

    def draw(self, generator: torch.Generator, copies: int = 1) -> Tensor:
        """`(size * copies, d)`, with the copies of each Sobol point in adjacent rows."""
        shifts = self.uniform.new_empty(copies, self.uniform.shape[1]).uniform_(generator=generator)
        signed = (self.uniform.unsqueeze(1) + shifts).flatten(0, 1).frac_().mul_(2).sub_(1)
        return signed.clamp_min_(1e-16 - 1).erfinv_().mul_(2**0.5)
