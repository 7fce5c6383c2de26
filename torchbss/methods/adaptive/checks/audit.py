"""The check of the region thought safe, where a much less sure model would expect failure."""

import math
from dataclasses import replace
from functools import partial

from torchbss.criteria.cloud import make_cloud
from torchbss.criteria.selection import SUR, select
from torchbss.methods import probes
from torchbss.methods.adaptive.checks.check import Claim
from torchbss.methods.protocol import Propose
from torchbss.smc import levels

_WIDENING = 3.0  # of the less sure model's deviations
_THOUGHT_SAFE = 3.0  # calibrated deviations from failure
_PARTICLES = 1000
_EXTRA_CALLS = 4  # beyond the probes' own allowance


class Audit:
    phase, probe = "auditing the safe region", True
    rounds = 0

    def __call__(self, claim: Claim) -> Propose | None:
        run, wide = claim.run, claim.cloud.belief.widened(_WIDENING)
        spare = probes.allowance(run) + _EXTRA_CALLS - probes.made(run).sum()
        if spare <= 0 or self.rounds >= _EXTRA_CALLS:
            return None
        particles = levels.sample(wide, _PARTICLES, run.dimension, run.generator, run.device)
        cloud = make_cloud(wide, particles.points, particles.log_weights)
        doubt = cloud.widened(1.0).prediction.log_likelihood()
        thought_safe = doubt < math.log(0.5 * math.erfc(_THOUGHT_SAFE / math.sqrt(2)))
        cloud = replace(cloud, log_weights=cloud.log_weights.masked_fill(~thought_safe, -1e3))
        if cloud.probability() <= claim.rtol * claim.probability:
            return None
        self.rounds += 1
        return partial(select, cloud, SUR, generator=run.generator)
