"""The small records that a Result holds."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stage:
    """One level of a subset simulation.

    Attributes:
        threshold: the level, in the output's units. NaN where one model per output, or a model of
            signs, leaves the level without such a value.
        probability: the estimated probability of passing it.
        conditional_probability: the same, given the level before.
        coefficient_of_variation: of `probability`, were the particles independent.
        n_evaluations: the simulator calls made at this level.
        particles: up to 500 of the particles that chose the level, in the user's units.
    """

    threshold: float
    probability: float
    conditional_probability: float
    coefficient_of_variation: float
    n_evaluations: int
    particles: np.ndarray

    def __repr__(self) -> str:
        return (
            f"Stage(threshold={self.threshold:.6g}, probability={self.probability:.3g}, "
            f"n_evaluations={self.n_evaluations})"
        )


@dataclass(frozen=True)
class Step:
    """The state of a run after a simulator call; also what a `callback` receives.

    Attributes:
        n_evaluations: the calls of this run so far.
        probability: the running estimate. NaN during the first design.
        interval: its 95% interval, or `(0, 1)` while nothing can be said. It is wider than a
            final one, until the model has been tested and other modes have been looked for.
        phase: what the run is doing, such as "level 3" or "refining".
    """

    n_evaluations: int
    probability: float
    interval: tuple[float, float]
    phase: str


@dataclass(frozen=True)
class LeaveOneOut:
    """How well the model of one output predicts each call from the others.

    Attributes:
        output: the number of the output.
        model: the model that was chosen, in words.
        observed: the values `(n,)`, in the user's units.
        predicted: the median prediction of each.
        low: the lower end of its 95% interval.
        high: the upper end.
        residuals: the errors over their predicted standard deviations; N(0, 1) if all is well.
        inflation: the factor by which recent errors widened the interval.
    """

    output: int
    model: str
    observed: np.ndarray
    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray
    residuals: np.ndarray
    inflation: float

    def __repr__(self) -> str:
        return (
            f"LeaveOneOut(output={self.output}, model={self.model!r}, "
            f"{len(self.observed)} calls, inflation={self.inflation:.3g})"
        )


@dataclass(frozen=True)
class Mode:
    """One way to fail.

    Attributes:
        point: its most likely point `(d,)`, in the user's units: the one nearest to the origin of
            standard normal space.
        share: its share of the failures.
        reliability_index: the distance of `point` from that origin.
    """

    point: np.ndarray
    share: float
    reliability_index: float


@dataclass(frozen=True)
class Sensitivity:
    """Derivatives of the probability, per unit of one input.

    Attributes:
        mean: with respect to the input's mean, its standard deviation held.
        sd: with respect to its standard deviation, its mean held.
    """

    mean: float
    sd: float


@dataclass(frozen=True)
class Exceedance:
    """The probability of passing each of several thresholds, on the side that the problem names.

    Attributes:
        thresholds: `(t,)` in the output's units.
        probability: the estimates.
        low: the lower ends of their 95% intervals.
        high: the upper ends.
        refined: where the interval is within ±20% and calls lie on both sides of the threshold.
    """

    thresholds: np.ndarray
    probability: np.ndarray
    low: np.ndarray
    high: np.ndarray
    refined: np.ndarray
