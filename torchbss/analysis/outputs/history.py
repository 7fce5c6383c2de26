"""The probability of having failed by each time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchbss.analysis.findings import Findings
from torchbss.criteria.cloud import Cloud
from torchbss.integration.columns import whole
from torchbss.integration.interval import measure
from torchbss.integration.sampler import POOL_SIZE, Sampler
from torchbss.integration.sampling_error import Z95
from torchbss.surrogate.belief import Belief, Component
from torchbss.surrogate.tuning import UNREACHED

# One cloud serves the earlier times for as long as they keep this share of its probability, and
# this many effective points. Less is faster, and leaves more sampling error.
_STRIDE, _EFFECTIVE = 0.1, 100.0
_RESOLVED = 1e-6  # of the whole span's probability: below this only an upper end is given
_BLOCK = 2**22  # numbers in one temporary


def _until(belief: Belief, times: np.ndarray, last: int) -> Belief | None:
    """`times` has each limit's place in the history. A crash counts from the start."""
    parts, kept = list(belief.components), set()
    for index, part in enumerate(parts):
        if (early := times[part.numbers] <= last).any() or part.output is None:
            parts[index] = part.of_columns(early) if part.columns else part
            kept.add(index)
    own = replace(belief, components=tuple(parts)).within(sorted(kept))
    return own if own.cuts else None


def _running_means(part: Component, times: np.ndarray, z: Tensor, steps: range) -> Iterator[Tensor]:
    """For each of the `steps`, the largest mean of the columns up to it."""
    own, order = times[part.numbers], np.argsort(times[part.numbers], kind="stable")
    counts = np.searchsorted(own[order], steps, "right")
    means = part.shared.factors.means(part.shared.project(z).v)[:, order]
    running = torch.nn.functional.pad(means, (1, 0), value=-UNREACHED).cummax(1).values
    return iter(running[:, counts].T)


def _sums(cloud: Cloud, times: np.ndarray, steps: range) -> tuple[np.ndarray, np.ndarray]:
    """The probability up to each of the `steps`, and the effective points behind it."""
    sums, parts = np.zeros((2, len(steps))), cloud.belief.components
    widest = max(len(steps), *(len(part.numbers) for part in parts))
    for rows in torch.arange(len(cloud.points), device="cpu").split(max(256, _BLOCK // widest)):
        known, z, log_weights = cloud.prediction[rows], cloud.points[rows], cloud.log_weights[rows]
        shared = {j: _running_means(c, times, z, steps) for j, c in enumerate(parts) if c.columns}
        for place, step in enumerate(steps):
            mean = known.mean.T.clone()
            for j, part in enumerate(parts):
                if j in shared:
                    mean[j] = next(shared[j])
                elif part.output is not None and times[part.output] > step:
                    mean[j] = -UNREACHED
            masses = replace(known, mean=mean.T).weigh(log_weights).masses
            sums[:, place] += masses.sum().item(), masses.square().sum().item()
    return sums[0], sums[0] ** 2 / sums[1].clip(1e-300)


def course(findings: Findings) -> np.ndarray:
    """`(3, t)`: the estimates, and the ends of their intervals.

    From the last time backwards, each cloud is placed for the latest time that the one before
    could not serve.
    """
    if not findings.event.times:
        raise ValueError("over_time needs a Problem with times=, one for each output")
    if findings.sampled is not None and findings.interval is not None:
        return findings.sampled.course(findings.probability, findings.interval)
    count, total = len(findings.event.times), findings.probability
    belief, times = whole(findings.surrogate("over_time"), by_column=True), findings.limits.outputs
    generator, last = torch.Generator().manual_seed(0), count - 1
    curve, sampling, correction, later = np.zeros(count), np.ones(count), 1.0, slice(0)
    low, high = np.ones(count), np.ones(count)
    while last >= 0 and total > 0 and (early := _until(belief, times, last)) is not None:
        sampler = Sampler(early, POOL_SIZE, generator)
        integral, ends = measure(early, generator, False, findings.unseen, sampler)
        high[: last + 1] = ends[1]
        if not integral.probability > _RESOLVED * total:
            break
        masses, sizes = _sums(sampler.draw(early, 4 * POOL_SIZE), times, range(last + 1))
        served = (masses >= _STRIDE * masses[-1]) & (sizes >= _EFFECTIVE)
        own = slice(int(np.flatnonzero(~served[:-1]).max(initial=-1)) + 1, last + 1)
        correction = total / integral.probability if last == count - 1 else correction
        curve[own] = masses[own] / masses[-1] * integral.probability
        sampling[own] = np.exp(Z95 * np.sqrt((1 / sizes[own] - 1 / sizes[-1]).clip(0)))
        high[own] = 0.0
        ratios = np.divide(ends, integral.probability)
        for rows in (own, later):  # the times between two clouds take the wider interval
            low[rows] = np.minimum(low[rows], curve[rows] * ratios[0] / sampling[rows])
            high[rows] = np.maximum(high[rows], curve[rows] * ratios[1] * sampling[rows])
        later, last = slice(own.start, last), own.start - 1
    return _joined(findings, curve, np.minimum(low, curve), high, correction)


def _joined(
    findings: Findings, curve: np.ndarray, low: np.ndarray, high: np.ndarray, factor: float
) -> np.ndarray:
    """It ends at the run's own answer, and never falls. The run's answer may rest on another model
    or on fresh calls, so the intervals span the curve with and without that `factor`.
    """
    curve, low, high = curve * factor, low * min(factor, 1), high * max(factor, 1)
    if findings.interval is not None:
        curve[-1], (low[-1], high[-1]) = findings.probability, findings.interval
    curve, low, high = (np.minimum.accumulate(own[::-1])[::-1] for own in (curve, low, high))
    return np.array([curve, np.minimum(low, curve), np.maximum(high, curve)])
