"""The process of one piece, which keeps its fit for as long as the piece only gains calls."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torchbss.ops.process import Family
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Component
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting.kriging import Kriging, stock_kernel
from torchbss.surrogate.fitting.regression import Regression
from torchbss.surrogate.options import Aid, ModelOptions
from torchbss.surrogate.pieces.evidence import Hypothesis
from torchbss.surrogate.prior import Prior
from torchbss.surrogate.solution import Solution, condition
from torchbss.surrogate.warping import Warp

BALL = 1.01 * tuning.RADIUS  # it holds the calls round a new piece, though they were rounded


@dataclass(frozen=True)
class Calls:
    """One output's finite values, with the event's sign."""

    z: np.ndarray
    values: np.ndarray
    aside: np.ndarray  # probes that would spoil a smooth fit, and serve only to find pieces
    threshold: float
    gradients: np.ndarray | None = None  # (n, d) in standard normal space
    coarse: Aid | None = None
    probes: np.ndarray | bool = False  # whether each lies beyond the modes that matter

    def __getitem__(self, rows: np.ndarray | list[int]) -> "Calls":
        gradients = None if self.gradients is None else self.gradients[rows]
        own = self.z[rows], self.values[rows], self.aside[rows]
        probes = np.broadcast_to(self.probes, len(self.z))[rows]
        return Calls(*own, self.threshold, gradients, self.coarse, probes)

    @property
    def reach(self) -> float:
        """The distance of the nearest failure."""
        failed = self.z[self.values > self.threshold]
        return float(np.linalg.norm(failed, axis=1).min(initial=6.0))

    @property
    def near(self) -> np.ndarray:
        return np.linalg.norm(self.z, axis=1) < self.reach + tuning.NEAR


def foothold(own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The centre and the radius of a ball in which to learn a new piece, if there is room."""
    distances = cdist(own, others)
    room, company = distances.min(1), (cdist(own, own) < BALL).sum(1)
    crowded = (distances <= tuning.RADIUS).sum(1) > 2 * tuning.tested_plane(own.shape[1])
    if not (free := (room > 2 * tuning.SMALLEST_RADIUS) & ~crowded).any():
        return None
    middle = int((company * free).argmax())
    return own[middle], min(tuning.RADIUS, room[middle] / 2)


def enough(values: np.ndarray, dimension: int) -> bool:
    """Whether a piece's calls can be modelled: they give a plane and test it, or they are equal."""
    return len(values) >= tuning.tested_plane(dimension if np.ptp(values) else 0)


class Piece:
    def __init__(self, options: ModelOptions, dimension: int, eager: int = 0) -> None:
        self.options, self.dimension = options, dimension
        self.regression = Regression(options, dimension, eager)
        self.rows: list[int] = []
        self.unturned: tuple[Features, Prior] | None = None  # the last fit without learnt axes

    def update(self, rows: np.ndarray, calls: Calls) -> Component:
        z, values, threshold = calls.z, calls.values, calls.threshold
        if lost := len(set(self.rows) - set(rows.tolist())):
            if lost <= tuning.MOVED * len(self.rows):
                self.regression = self.regression.restarted()
            else:
                self.regression = Regression(self.options, self.dimension, self.regression.eager)
            self.rows = []
        self.rows += sorted(set(rows.tolist()) - set(self.rows))
        if np.ptp(values[rows]) == 0:
            return self._constant(z[rows], values[rows], threshold, float(values.std()))
        own = calls[self.rows]
        part = self.regression.update(
            own.z, own.values, threshold, own.gradients, own.coarse, own.probes
        )
        if (features := part.posterior.features).rotation is None and self.regression.solution:
            self.unturned = features, self.regression.solution.prior
        return part

    def _constant(
        self, z: np.ndarray, values: np.ndarray, threshold: float, scale: float
    ) -> Component:
        options = self.options
        prior = Kriging(
            stock_kernel(Family.MATERN52, self.dimension), self.dimension, "constant"
        ).prior()
        warp, features = Warp("plain", threshold, scale, threshold), options.spaces["normal"]
        y = warp(values) - 1e-6 * (values == threshold)  # a value on the threshold is safe
        solution = condition(
            prior,
            features.of(z),
            y,
            np.full(len(z), 1e-6),
            1e-16,
        )
        return Component(
            solution.freeze(features, options.host_backend), solution, "constant", warp
        )

    def hypotheses(self, calls: Calls, step: float, free: bool = False) -> list[Hypothesis]:
        """The fitted prior for all the calls, if any. The fit has a cost, unless `free`.

        Learnt axes always have theirs: with so many angles, one process would explain any pieces.
        """
        z, values = calls.z, calls.values
        if (part := self.regression.component) is None or part.warp is None:
            return []
        solution = part.solution
        assert isinstance(solution, Solution)
        x = part.posterior.features(torch.from_numpy(z))
        prior = solution.prior
        trend = prior.trend(x.numpy())[:, 1:]
        covariance = prior.correlation(x, x).numpy() + trend / prior.precisions[1:] @ trend.T
        covariance += np.eye(len(z)) * (solution.ratios.min() + prior.scatter)
        with np.errstate(all="ignore"):
            scale = part.warp(values) - solution.y.mean(), part.warp.log_slope(values)
        candidates, cost = self.regression.candidates, 0.0 if free else self.dimension / 2 + 2
        cost += candidates.cost_of_axes(candidates.best, candidates.model(candidates.best)) / 2
        return [Hypothesis.of(solution.variance * covariance + 3, *scale, step, cost)]
