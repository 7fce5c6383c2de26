"""The inverse question to a cloud: which threshold has a given probability."""

import math

from scipy.optimize import brentq

from torchbss.criteria.cloud import Cloud


def solve_threshold(cloud: Cloud, start: float, probability: float) -> float:
    """The threshold, with the event's sign, that the cloud passes with this probability.

    It is infinite if the cloud reaches no such probability.
    """

    def excess(threshold: float) -> float:
        return math.log(cloud.at(threshold).probability() / probability)

    side = math.copysign(1, excess(start))
    scale = min(c.warp.scale for c in cloud.belief.components if c.warp is not None)
    near, step = start, 0.01 * scale
    for _ in range(40):
        far = near + side * step
        if side * excess(far) <= 0:
            return brentq(excess, near, far, xtol=1e-7 * step, rtol=1e-15, disp=False)
        near, step = far, 3 * step
    return side * math.inf
