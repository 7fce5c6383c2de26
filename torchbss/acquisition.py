"""The criteria as BoTorch acquisition functions, for any single-output Gaussian model."""

from torchbss.plugin import constructors as _constructors  # noqa: F401 (registers them with Ax)
from torchbss.plugin.integral import qLogSUR, qLogTargetedIMSE
from torchbss.plugin.particles import FailureParticles, failure_particles
from torchbss.plugin.pointwise import qLogEFF, qLogRanjan, qLogU

__all__ = [
    "FailureParticles",
    "failure_particles",
    "qLogEFF",
    "qLogRanjan",
    "qLogSUR",
    "qLogTargetedIMSE",
    "qLogU",
]
