"""A slope as a row of the model: the value that it implies a short step from its call.

The kernels then need no derivatives, and every choice of inputs and of warp applies as it stands.
A row shares its call's noise and scatter, so that their difference is free of both. That difference
has a noise of its own, which the fit learns: a slope that the values do not bear out counts little.
"""

from dataclasses import dataclass

import numpy as np

STEP = 0.01  # in standard deviations: a longer one feels the curvature, and a shorter one rounding


@dataclass(frozen=True, eq=False)
class Tangents:
    owners: np.ndarray  # (t,) their calls
    x: np.ndarray  # (t, d) in standard normal space, or as a model sees it
    rises: np.ndarray  # (t,) over the calls' values
    ratio: float = 0.0  # their own noise variance, over the process variance

    @classmethod
    def along(
        cls, directions: np.ndarray, calls: np.ndarray, z: np.ndarray, slopes: np.ndarray
    ) -> "Tangents":
        """For unit `directions` `(c, r, d)` at these `calls`, which are rows of `z`."""
        rises = STEP * np.einsum("crd,cd->cr", directions, np.nan_to_num(slopes[calls]))
        points = (z[calls, None] + STEP * directions).reshape(-1, z.shape[1])
        return cls(calls.repeat(directions.shape[1]), points, rises.ravel())

    def __len__(self) -> int:
        return len(self.owners)

    def before(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the rows: these, and then the calls."""
        return np.vstack([self.x, x]), np.append(y[self.owners] + self.rises, y)

    def calls(self, n: int) -> np.ndarray:
        """The call of each of those rows."""
        return np.append(self.owners, np.arange(n))

    def noise(self, variances: np.ndarray) -> np.ndarray:
        """The covariance matrix of the rows' errors, from the `variances` of the calls' own."""
        calls = self.calls(len(variances))
        matrix = (calls[:, None] == calls) * variances[calls]
        matrix[np.diag_indices(len(self))] += self.ratio
        return matrix
