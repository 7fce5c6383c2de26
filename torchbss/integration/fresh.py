"""What fresh calls say of the probability, whether or not the model is right.

A fresh call is drawn at random on the limit state, in proportion to the doubt there, and is
predicted before it is seen. Say it misses by e deviations. The probability, were the model wrong by
e deviations everywhere, is then an estimate from that call alone, as in line sampling with one call
for each line. The mean of these estimates corrects the model's, and their spread gives its error.

That takes a miss to mean the same on both sides of the limit state. An output that levels off there
breaks this, and the sides on which the calls fell then show it, and correct it. Once the model
takes failed values as bounds, a call's estimate comes from its side alone, by importance sampling.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchbss.criteria.cloud import TINY, Cloud
from torchbss.integration.sampling_error import Z95
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.tuning import SURE

_PRIOR_CALLS = 3.0  # the model's own variance counts as so many calls; more trusts it longer
# A call is left out if its model knew too little: it came before this share of all the calls, or
# its model's probability has since changed by more than this factor.
RECENT, _CHANGED = 0.2, 2.0
ENOUGH = 10  # the spread of fewer calls, in effective number, says too little
_ROUGH = 0.5  # beyond this error the estimates are too skewed for their spread to be trusted
_BETTER = 0.25  # the share of the calls that may have the largest weight
_SIDES = 1.5, 3.0  # standard errors at which the sides begin to overrule the values, and do wholly
_QUIET = 0.1  # a call says nothing here if noise is more than this share of its variance
_SHARP = 1e-3  # the relative deviation that stands for none


def valued(belief: Belief) -> list[bool]:
    """Which components model values. The others know only sides."""
    return [part.warp is not None for part in belief.components]


def _shift(cloud: Cloud) -> float:
    """The relative change of the probability, for each calibrated deviation of the values."""
    calibrated = cloud.widened(1.0)
    doubt = sum(compress(calibrated.total_doubts, valued(cloud.belief)))
    return min(doubt / max(calibrated.probability(), TINY), 7.0)


def call_variance(cloud: Cloud) -> float:
    """The relative variance of one fresh call's estimate, as the calibrated model expects it."""
    return math.expm1(_shift(cloud) ** 2) + 1e-12


def _miss(belief: Belief, z: Tensor, values: np.ndarray) -> float | None:
    """In deviations, and averaged over the outputs by their doubts. None if it cannot be told."""
    prediction = belief(z[None])
    doubts = prediction.stakes(z.new_zeros(1))[2]
    means, sds, weights = torch.cat([prediction.mean, prediction.sd, doubts]).cpu().numpy()
    misses = {
        j: (float(part.observed(values)) - part.level - means[j]) / sds[j]
        for j, part in enumerate(belief.components)
        if part.warp and not part.censored and part.posterior.noise < _QUIET * sds[j] ** 2
    }
    total = weight = 0.0
    for output in belief.outputs:  # its value is the largest, over its rules, of the least piece
        rules = [r for r in output.rules if all(j in misses or means[j] > 0 for j in r)]
        own = [max(misses[j] for j in r if j in misses) for r in rules if r & misses.keys()]
        share = sum(weights[j] for j in set().union(*output.rules) & misses.keys())
        if own and share > 0:
            total, weight = total + share * min(own), weight + share
    return total / weight if weight > weights.sum() / 2 and not math.isnan(total) else None


def _masses(cloud: Cloud, miss: float) -> Tensor:
    """Of the points, were every value off by so many calibrated deviations."""
    prediction = cloud.widened(1.0).prediction
    own = torch.tensor(valued(cloud.belief), device=cloud.points.device)
    moved = prediction.shifted(min(max(miss, -1e6), 1e6) * prediction.sd * own)
    moved = replace(moved, sd=torch.where(own, _SHARP * moved.sd, cloud.prediction.sd))
    return moved.weigh(cloud.log_weights).masses


def _estimate(cloud: Cloud, z: Tensor, miss: float) -> float:
    """The factor on the probability that one call gives.

    Outputs may err in different ways. So the miss counts only where the doubt is about the same
    output as at the call, and there it counts for all the calls that other outputs have drawn.
    """
    calibrated, masses = cloud.widened(1.0), _masses(cloud, miss)
    owners = np.array([part.output if part.warp else -1 for part in cloud.belief.components])
    if len(outputs := np.setdiff1d(owners, -1)) > 1:
        members = z.new_tensor(owners[:, None] == outputs)
        here = calibrated.belief(z[None]).stakes(z.new_zeros(1))[2][0] @ members + TINY
        doubts, unmoved = calibrated.doubts() @ members + TINY, _masses(cloud, 0.0)
        gains = here / here.sum() * doubts.sum() / doubts.sum(0)
        masses = unmoved + (masses - unmoved) * (doubts @ gains / doubts.sum(1))
    return masses.sum().item() / cloud.probability()


@dataclass(frozen=True)
class Measurement:
    factor: float = 1.0  # on the model's probability
    error: float = math.inf  # relative, with Student's factor
    surprise: float = 1.0  # the variance of the calls' estimates, over that expected

    @property
    def enough(self) -> bool:
        """Whether it can stand for the error of an unfinished run."""
        return self.error < _ROUGH


UNMEASURED = Measurement()


# Of one call: its estimate, its model's own, and the part of its estimate that was taken from later
# models, as factors on the newest model's probability; the variance that was expected of it; the
# calls before it; its miss and its predicted margin, in deviations; and the share of the
# probability that its side stands for.
_FIELDS = "factor", "model", "taken", "variance", "known", "miss", "margin", "lever"
_RECORD = np.dtype([(name, float) for name in _FIELDS])


def _withdrawn(calls: np.ndarray) -> np.ndarray:
    """What each estimate took from later models, beyond the model's net change since that call.

    It may come from a poor fit that has passed. Or it may be real, while the model has moved the
    other way elsewhere. The totals cannot tell which, so it counts as an error and is not removed.
    """
    change = 1 - calls["model"]
    return calls["taken"] - np.clip(calls["taken"], np.minimum(change, 0), np.maximum(change, 0))


def _by_sides(calls: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """What the sides add to the estimate, and to its variance. Nothing, if they agree with it.

    Were the misses alike everywhere, each call would fail as often as all the misses make it.
    """
    if not (own := ~np.isnan(calls["miss"])).any():
        return 0.0, 0.0
    failed = calls["margin"][own, None] + calls["miss"][own] > 0
    chances, levers = failed.mean(1), (calls["lever"] * weights / weights.sum())[own]
    gap = levers @ (failed.diagonal() - chances)
    variance = levers**2 @ np.maximum(chances * (1 - chances), (failed.diagonal() - chances) ** 2)
    trust = float(np.interp(abs(gap), np.multiply(_SIDES, math.sqrt(variance) + TINY), (0, 1)))
    return trust * gap, trust * variance + trust * (1 - trust) * gap**2


@dataclass
class FreshCalls:
    """Each call's estimate is kept as a factor on the probability of the newest model. That
    cancels the sampling error of a cloud, and follows a threshold that moves.
    """

    calls: np.ndarray = field(default_factory=lambda: np.empty(0, _RECORD))

    def add(self, cloud: Cloud, z: Tensor, values: np.ndarray, failed: bool) -> None:
        """A call that the cloud's belief has not seen. `values` are those of its `Limits`."""
        calibrated = cloud.widened(1.0)
        there, known = calibrated.belief(z[None]), len(cloud.belief.called)
        margin = replace(there, mean=there.h).margin().item()
        lever = _shift(cloud) * math.sqrt(2 * math.pi) * math.exp(min(abs(margin), SURE) ** 2 / 2)
        if (miss := _miss(calibrated.belief, z, values)) is not None:
            factor = _estimate(cloud, z, miss)
        elif any(part.censored for part in cloud.belief.components):
            chance = cloud.belief(z[None]).log_likelihood().exp().item()
            scale = calibrated.probability() / cloud.probability()
            factor, miss = 1 + scale * lever * (failed - chance), math.nan
        else:
            return
        record = factor, 1.0, 0.0, call_variance(cloud), known, miss, margin, lever
        self.calls = np.append(self.calls, np.array(record, _RECORD))

    def carry(self, before: Cloud, after: Cloud, drawn: bool) -> None:
        """To a new belief on the same points. Where the old one was sure and wrong, no call could
        have been drawn: unless a `drawn` one caused the change, the new belief is taken as it is.
        """
        if not len(self.calls):
            return
        unseen = 0.0
        if not drawn:
            old = before.widened(1.0).weighing.log_likelihood.exp()
            sure = torch.minimum(old, 1 - old) < special.ndtr(-SURE)
            unseen = ((after.masses() - before.masses()) * sure).sum().item()
        for name, added in ("factor", unseen), ("taken", unseen), ("model", 0.0):
            self.calls[name] = (
                self.calls[name] * before.probability() + added
            ) / after.probability()

    def measurement(self, cloud: Cloud) -> Measurement:
        calls = self.calls[self.calls["known"] >= RECENT * len(cloud.belief.called)]
        calls = calls[(calls["model"] > 1 / _CHANGED) & (calls["model"] < _CHANGED)]
        calls = calls[_withdrawn(calls) ** 2 < calls["variance"]]  # a smaller one adds to the error
        # A call that outweighs all the others has met something that the model lacked, and has
        # since learnt. No number of calls would average it out, so the measurement starts again.
        while len(calls) >= ENOUGH and 2 * calls["factor"].max() > np.abs(calls["factor"]).sum():
            calls = calls[calls["factor"].argmax() + 1 :]
        if len(calls) < ENOUGH:
            return UNMEASURED
        # A model may have been too sure for a while, or have grown less sure since. So no call
        # counts for more than the better ones usually do, or than one that was made now.
        least = max(call_variance(cloud), float(np.quantile(calls["variance"], _BETTER)))
        weights = 1 / np.maximum(calls["variance"], least)
        factor = weights @ calls["factor"] / weights.sum()
        count = weights.sum() ** 2 / (weights @ weights)
        if count < ENOUGH or not factor > 0:
            return UNMEASURED
        surprise = np.sum((weights * (calls["factor"] / factor - 1)) ** 2) / weights.sum()
        freedom, (gap, doubt) = count - 1 + _PRIOR_CALLS, _by_sides(calls, weights)
        doubt += (weights @ _withdrawn(calls) / weights.sum()) ** 2  # all calls share this error
        surprise = (count * surprise + _PRIOR_CALLS) / freedom + doubt * weights.sum()
        student = special.stdtrit(freedom, special.ndtr(Z95)) / Z95
        factor = factor + gap if gap > 0 else factor * math.exp(gap / factor)
        error = student * math.sqrt(surprise / weights.sum())
        return Measurement(float(factor), float(error), float(surprise))
