"""How often does an RLC circuit overshoot by more than 43%? ngspice answers, on two workers."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats

import torchbss as bss

LIMIT = 1.43  # volts, after a step of 1 V
parts = {
    "resistance": bss.lognormal(25, 1.25),
    "inductance": bss.lognormal(1e-3, 1e-4),
    "capacitance": bss.lognormal(1e-6, 1e-7),
}
ngspice = bss.Command(
    ["ngspice", "--batch", "overshoot.cir"],
    templates=[Path(__file__).with_name("overshoot.cir")],
    output=r"^peak\s*=\s*(\S+)",
    timeout=60,
)
with ThreadPoolExecutor(2) as workers:
    problem = bss.Problem(ngspice, parts, above=LIMIT)
    result = bss.estimate(problem, batch_size=2, executor=workers, seed=0)
print(result)

# The peak is 1 + exp(-πζ / √(1 - ζ²)), and the damping ζ = R/2 · √(C/L) is log-normal.
critical = np.sin(np.arctan(-np.log(LIMIT - 1) / np.pi))
powers = np.array([1, -0.5, 0.5])
centres, one_up = np.log([law.ppf(stats.norm.cdf([0, 1])) for law in parts.values()]).T
damping = stats.norm(powers @ centres - np.log(2), np.linalg.norm(powers * (one_up - centres)))
exact = damping.cdf(np.log(critical))
print(f"closed form       {exact:.4g}")
