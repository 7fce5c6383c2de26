"""The step to which numbers were rounded, read from the numbers themselves."""

import math

import numpy as np

_MOST_STEPS = 1e7  # in a difference; float64 cannot show a finer grid beyond doubt
_OFF_GRID = 1e-4  # in steps: the chance that an unrounded difference fits one grid


def common_step(differences: np.ndarray) -> float:
    """The largest power of 10 or of 2 that divides them all, or 0.

    Differences keep the step of a printed or single-precision output from which a limit was taken.
    """
    sizes = np.abs(differences[np.isfinite(differences) & (differences != 0)])
    if not len(sizes):
        return 0.0
    steps = np.concatenate(
        [b ** (math.floor(math.log(1.001 * sizes.min(), b)) - np.arange(24.0)) for b in (10, 2)]
    )
    counts = sizes / steps[steps > sizes.max() / _MOST_STEPS, None]
    fits = (np.abs(counts - counts.round()) < _OFF_GRID).all(1)
    return float(steps[steps > sizes.max() / _MOST_STEPS][fits].max(initial=0.0))


def printed_steps(values: np.ndarray, fewest_digits: int = 1) -> np.ndarray:
    """The unit of each finite value's last digit, had one format printed them all."""
    mantissas, exponents = zip(
        *(np.format_float_scientific(abs(value), trim="-").split("e") for value in values),
        strict=True,
    )
    digits = np.array([len(mantissa.replace(".", "")) for mantissa in mantissas])
    powers = np.array(exponents, dtype=int) + 1
    if digits.max() < fewest_digits:
        return 10.0 ** (powers - fewest_digits) * (values != 0)
    finest = (powers - digits)[values != 0].min(initial=0)
    return 10.0 ** np.where(values != 0, np.maximum(powers - digits.max(), finest), finest)
