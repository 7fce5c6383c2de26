"""Where each output of a shared process is likeliest to fail."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchbss.ops.process import ROUNDING
from torchbss.ops.reference.prediction import signs
from torchbss.surrogate.posterior import Posterior

FARTHEST = 14.0  # in standard deviations; the search looks no farther
_STEPS, _DAMPING = 5, 0.8  # more steps and a smaller share follow a curved limit state better
_START = 4.0  # the distance of a start in the direction of a column's highest call
_BLOCK = 2**21  # numbers in one temporary


@torch.enable_grad()
def _linearised(own: Posterior, rows: Tensor, z: Tensor, sds: float) -> tuple[Tensor, Tensor]:
    """The value and the gradient of the column with each row of coefficients, at its point."""
    at = own.project(z := z.detach().requires_grad_())
    values = (at.v * rows).sum(1)
    if sds:
        share = (1 + own.factors.scatter + at.v.square() @ signs(own.factors)).clamp_min(ROUNDING)
        scale = 1.0 if at.scale is None else at.scale.detach()
        values = values + sds * (own.variance * share).sqrt() * scale
    return values.detach(), torch.autograd.grad(values.sum(), z)[0].nan_to_num()


def _search(own: Posterior, rows: Tensor, z: Tensor, sds: float) -> tuple[Tensor, Tensor]:
    """Each step goes to the nearest failure of the tangent plane (Rackwitz and Fiessler 1978)."""
    best, nearest = z, z.new_full((len(z),), FARTHEST)
    for step in range(_STEPS):
        values, slopes = _linearised(own, rows, z, sds)
        short, way = -values / slopes.norm(dim=1).clamp_min(1e-300), normalize(slopes, eps=1e-300)
        aim = ((way * z).sum(1) + short).clamp(0, FARTHEST).unsqueeze(1) * way
        # A tangent plane is trusted only as far as the limit state lies close to its point.
        there = z + short.clamp(-1, FARTHEST).unsqueeze(1) * way
        distances = there.norm(dim=1) + (short - 1).clamp(0, FARTHEST)
        better = (distances < nearest) & (step > 0)
        best, nearest = there.where(better.unsqueeze(1), best), distances.where(better, nearest)
        z = z.lerp(aim, _DAMPING if step else 1.0)
    return best, nearest


def design_points(own: Posterior, called: Tensor, sds: float = 0.0) -> tuple[Tensor, Tensor]:
    """`(c, d)`, and their distances `(c,)`, were every value so many deviations higher.

    Each search starts at the origin, and again towards the column's highest of the `called` points.
    """
    at_calls, origin = own.project(called).v, own.project(0 * called[:1]).v[0]
    coefficients, points, distances = own.factors.coefficients, [], []
    for rows in coefficients.split(max(1, _BLOCK // (called.shape[1] + len(origin)))):
        towards = _START * normalize(called[(rows @ at_calls.T).argmax(1)])
        z, found = _search(own, rows.repeat(2, 1), torch.cat([0 * towards, towards]), sds)
        (first, second), (near, far), safe = z.chunk(2), found.chunk(2), rows @ origin < 0
        points.append(first.where((near <= far).unsqueeze(1), second) * safe.unsqueeze(1))
        distances.append(near.minimum(far) * safe)
    return torch.cat(points), torch.cat(distances)
