"""What a belief says about itself and about the parts of a system."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.records import LeaveOneOut
from torchbss.smc.levels import SMALLEST
from torchbss.surrogate import structure
from torchbss.surrogate.belief import Belief

_FEWEST_FAILURES = 100  # a mode with fewer of the samples gets an integral of its own


def leave_one_out(belief: Belief, sign: float) -> tuple[LeaveOneOut, ...]:
    records = []
    for part in belief.components:
        if part.warp is not None and part.output is not None:
            mean, sd = part.solution.leave_one_out()
            latent = part.solution.y, mean, mean - sign * 1.96 * sd, mean + sign * 1.96 * sd
            observed, predicted, low, high = (sign * part.warp.inverse(values) for values in latent)
            residuals = sign * (part.solution.y - mean) / sd
            records.append(
                LeaveOneOut(
                    part.output,
                    part.description,
                    observed,
                    predicted,
                    low,
                    high,
                    residuals,
                    part.inflation,
                )
            )
    return tuple(records)


def component_shares(
    belief: Belief, failures: Tensor, probability: float
) -> dict[int | str, float]:
    """For each output, the share of the failures in which a cut set that holds it fails."""
    h = belief(failures).h
    total = structure.log_probability(belief.cuts, h)
    owners: dict[int | str, set[int]] = {}
    for index, part in enumerate(belief.components):
        if part.valueless >= 0:
            owners.setdefault("crash" if part.output is None else part.output, set()).add(index)
    shares = {}
    for owner, own in owners.items():
        cuts = frozenset(cut for cut in belief.cuts if cut & own)
        share = torch.exp(structure.log_probability(cuts, h) - total).mean().item()
        if cuts and share * len(failures) < _FEWEST_FAILURES:
            minor, generator = replace(belief, cuts=cuts), torch.Generator(belief.device)
            sampler = Sampler(minor, POOL_SIZE // 4, generator.manual_seed(0))
            own_mass = sampler.integrate(minor.sharpened(), 0.03, 4 * POOL_SIZE).probability
            share = min(1.0, own_mass / probability) if own_mass > SMALLEST else 0.0
        shares[owner] = share
    return shares
