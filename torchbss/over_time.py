"""What `Result.over_time` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class OverTime:
    """The probability of failure at or before each time.

    Attributes:
        values: `(t,)` the times.
        probability: the estimates. They are 0 where less than a millionth of the last.
        low: the lower ends of their 95% intervals.
        high: the upper ends.
    """

    values: np.ndarray
    probability: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def plot(self, ax: Any = None, *, units: Mapping[str, str] | None = None) -> Any:
        """The curve with its band. It returns the matplotlib figure; `units` may name `"time"`."""
        from torchbss.pictures.curves import over_time

        return over_time(self.values, self.probability, self.low, self.high, ax, units).figure
