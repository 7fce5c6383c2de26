"""The two-stage verdict on a problem with 26 inputs and a known answer.

The clearance is c - t₁ + 0.05 (t₂² + t₃²), where t holds three orthonormal mixtures of the inputs.
As t₂² + t₃² is exponential, the probability of a negative clearance has a closed form.
"""

import numpy as np
from scipy import stats

import torchbss as bss
from benchmarks import common

MIXTURES = stats.ortho_group.rvs(26, random_state=0)[:, :3]
BEND = 0.05


def operating_point(c: float) -> bss.problems.ReferenceProblem:
    def clearance(x: np.ndarray) -> np.ndarray:
        t = x @ MIXTURES
        return c - t[:, 0] + BEND * (t[:, 1:] ** 2).sum(1)

    rate = 1 / (2 * BEND)
    truth = stats.norm.sf(c) - np.exp(rate * c + rate**2 / 2 + stats.norm.logsf(c + rate))
    return bss.problems.ReferenceProblem(clearance, [stats.norm()] * 26, below=0, reference=truth)


def main() -> None:
    common.parser(__doc__).parse_args()
    margins = [8, 5, 3.3, 1.5]
    problems = [operating_point(c) for c in margins]
    verdicts = bss.bounds.verdict(problems, seed=common.FIRST_SEED, progress=False)
    common.header("c", "true probability", "verdict", "stage", "bound", "calls")
    for c, problem, v in zip(margins, problems, verdicts, strict=True):
        bound = "" if v.bound is None else f"{v.bound.value:.1e}"
        common.row(c, f"{problem.reference:.1e}", v.label, v.stage, bound, v.n_evaluations)


if __name__ == "__main__":
    main()
