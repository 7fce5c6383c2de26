"""The shares of a system's limits after a method without a surrogate, whose failures are calls."""

from dataclasses import dataclass

import numpy as np
import torch

from torchbss.integration.sampling_error import binomial_interval
from torchbss.problem.event import Event

_FOUND = 0.9  # with a smaller share of the samples among the stored calls, those are no fair part
_CORRELATED = 10  # states of a Markov chain that count as one


@dataclass(frozen=True, eq=False)
class Sampled:
    shares: dict[int | None, float]  # by the number of a limit; None for the crashes
    by_time: np.ndarray  # (k,) the share of the failures that have happened by each output
    count: float  # of independent failures

    def course(self, probability: float, interval: tuple[float, float]) -> np.ndarray:
        """`(3, k)`: the estimates, and the ends of their intervals."""
        ends = np.array([binomial_interval(own * self.count, self.count) for own in self.by_time])
        ends[-1] = 1.0
        return np.vstack([probability * self.by_time, (ends * interval).T])


def _keys(x: np.ndarray) -> np.ndarray:
    """Alike for two copies of a point, though their last digits may differ."""
    weights = np.random.default_rng(0).uniform(1, 2, x.shape[1])
    return (x.astype(np.float32).view(np.int32) * weights).sum(1)


def sampled(
    event: Event, samples: np.ndarray, x: np.ndarray, y: np.ndarray, method: str
) -> Sampled | None:
    """None if too few of the `samples` were stored."""
    if not len(samples) or not len(y):
        return None
    failed = np.flatnonzero(event.margin(torch.from_numpy(y)).numpy() > 0)
    (keys, firsts), wanted = np.unique(_keys(x[failed]), return_index=True), _keys(samples)
    if (found := np.isin(wanted, keys)).mean() < _FOUND:
        return None
    rows = failed[firsts[np.searchsorted(keys, wanted[found])]]
    limits, crashed = event.limits(y.shape[1]), np.isnan(event.limited(y[rows])).any(1)
    passed = (limits.read(y[rows]) > limits.levels) & ~crashed[:, None]
    outputs, involved = np.zeros((2, y.shape[1], len(rows)), bool)
    np.logical_or.at(outputs, limits.outputs, passed.T)
    for cut in map(list, event.cut_sets(y.shape[1])):
        involved[cut] |= outputs[cut].all(0)
    shares: dict[int | None, float] = dict(
        enumerate((passed.T & involved[limits.outputs]).mean(1).tolist())
    )
    shares |= {None: float(crashed.mean())} if crashed.any() else {}
    count = len(set(rows.tolist())) / (_CORRELATED if method == "subset_simulation" else 1)
    count = len(rows) if method == "monte_carlo" else count
    return Sampled(shares, (np.logical_or.accumulate(outputs) | crashed).mean(1), count)
