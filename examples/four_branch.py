"""The four-branch series system: a probability of 5.6e-9, in about fifty simulator calls."""

import numpy as np
from scipy import stats

import torchbss as bss


def weakest_branch(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    bowl = 3 + 0.1 * (x1 - x2) ** 2 - np.abs(x1 + x2) / np.sqrt(2)
    return np.minimum(bowl, 6 / np.sqrt(2) - np.abs(x1 - x2))


problem = bss.Problem(weakest_branch, {"x1": stats.norm(), "x2": stats.norm()}, below=-4)
result = bss.estimate(problem, seed=0)
print(result)
print(f"\nThe exact probability is {bss.problems.four_branch().reference:.4g}. The ways to fail:")
for mode in result.modes():
    print(f"{mode.share:6.0%} near x1 = {mode.point[0]:+.1f}, x2 = {mode.point[1]:+.1f}")
