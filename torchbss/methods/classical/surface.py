"""The margin on the host, with its gradients: given, or by differences that suit its resolution."""

import math

import numpy as np
import torch

from torchbss.errors import warn
from torchbss.methods.protocol import Oracle
from torchbss.problem.resolution import common_step

_LARGEST_STEP = 1.0  # in standard deviations
# A test of a given gradient moves each input by about so many deviations, and allows this relative
# error. A longer move is less upset by rounding, and more by curvature.
_TEST, _SLACK = 0.02, 0.02
_FEWEST_STEPS = 20  # of the output's own, across a difference that is of any use


class Surface:
    """No point is asked for twice."""

    def __init__(self, oracle: Oracle, step: float) -> None:
        self.oracle, self.least_step = oracle, step
        self.blur = 0.0  # the output's resolution over its slope: a distance in standard deviations
        self.roughness = 0.0  # the same, as `measure_blur` found it
        self.measured = False  # whether calls were spent on finding it
        self.known: dict[bytes, float] = {}
        self.gradients: dict[bytes, np.ndarray] = {}
        self.given: dict[bytes, np.ndarray] = {}  # by the simulator
        self.sloped = bool(oracle.problem.gradient)  # whether those are still believed
        self.slip = ""  # a sentence on why not

    @property
    def step(self) -> float:
        """It balances the errors from rounding and from curvature."""
        return max(self.least_step, min(4 * math.sqrt(self.blur), _LARGEST_STEP))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        new = {z.tobytes(): z for z in points if z.tobytes() not in self.known}
        if new:
            z = torch.as_tensor(np.array(list(new.values())), device=self.oracle.device)
            if self.sloped:
                margins, slopes = self.oracle.sloped(z)
                pairs = zip(new, slopes, strict=True)
                self.given.update((key, own) for key, own in pairs if np.isfinite(own).all())
            else:
                margins = self.oracle(z)
            self.known.update(zip(new, margins.tolist(), strict=True))
        return np.array([self.known[z.tobytes()] for z in points])

    def nearest_failure(self) -> float:
        """The least distance from the origin of a call that has failed."""
        failed = (np.frombuffer(key) for key, margin in self.known.items() if margin > 0)
        return float(min(map(np.linalg.norm, failed), default=math.inf))

    def gradient(self, z: np.ndarray) -> np.ndarray:
        given = self.given_at(z)
        return self._differences(z) if given is None else given

    def given_at(self, z: np.ndarray) -> np.ndarray | None:
        if not self.sloped:
            return None
        self(z[None])
        return self.given.get(z.tobytes())

    def vouches(self, z: np.ndarray) -> bool:
        """Whether one call nearby bears out the simulator's gradient. If not, differences decide.

        The search alone cannot tell: it never moves an input whose slope was lost.
        """
        if (given := self.given_at(z)) is None:
            return True
        way = _TEST * np.random.default_rng(len(self.known)).normal(size=len(z))
        if (other := self.given_at(z + way)) is not None:
            miss = np.diff(self(np.stack([z, z + way])))[0] - (given + other) @ way / 2
            if abs(miss) <= abs((other - given) @ way) / 2 + _SLACK * _TEST * np.linalg.norm(given):
                return True
        self.sloped = False
        errors = given - (found := self._differences(z))
        if not np.linalg.norm(errors) > max(_SLACK, self.step) * np.linalg.norm(found):
            self.sloped = True
            return True
        space, worst = self.oracle.problem.space, np.abs(errors).argmax()
        name = space.owners[space.columns[worst]]
        self.slip = (
            f" The gradients disagree with the values, most for {name!r}: "
            f"they give {given[worst]:.3g} a standard deviation, where differences give "
            f"{found[worst]:.3g}. They were left out."
        )
        warn(self.slip.strip())
        return False

    def _differences(self, z: np.ndarray) -> np.ndarray:
        step, d = self.step, len(z)
        while z.tobytes() not in self.gradients:
            # Round steps would make the differences of a plain sum look rounded.
            steps = step * (1 + np.sqrt(np.arange(2, d + 2) + 0.1) / 1e3)
            values = self(np.concatenate([z[None], z + np.diag(steps)]))
            with np.errstate(invalid="ignore"):
                differences = values[1:] - values[0]
            slope = float(np.linalg.norm(differences / steps))
            if 0 < slope < math.inf and (resolution := common_step(differences)):
                self.blur = max(resolution / slope, self.roughness)
            wanted = min(100 * step, _LARGEST_STEP) if slope == 0 else self.step
            if wanted < 2 * step or (slope != 0 and _FEWEST_STEPS * self.blur <= step):
                self.gradients[z.tobytes()] = differences / steps
            step = wanted
        return self.gradients[z.tobytes()]

    def measure_blur(self, z: np.ndarray) -> None:
        """Spend calls on a resolution that the digits do not show.

        Third differences along a line cancel a smooth output (Moré and Wild 2011), and their median
        passes over one kink.
        """
        gradient, self.measured = self.gradient(z), True
        slope = float(np.linalg.norm(gradient))
        # The line also moves the inputs that show no slope, which a rounding may hide.
        direction = gradient / slope + (gradient == 0) / math.sqrt(len(z))
        places = np.cumsum(1 + 0.3 * np.sin(np.arange(7.0) ** 2))
        for spacing in (3e-3, 3e-2, 3e-1):
            values = self(z + np.outer(places, spacing * direction))
            if np.diff(values).all():
                break
        for order in (1, 2, 3):
            values = np.diff(values) / (places[order:] - places[:-order]) * order
        blur = float(np.median(np.abs(values))) / slope
        if 4 * math.sqrt(blur) > 2 * self.step:
            self.blur, self.roughness, self.gradients = blur, blur, {}
