"""The checks that a run must pass before it stops. Each tries to prove the surrogate wrong."""

from torchbss.methods.adaptive.checks.check import Check
from torchbss.methods.adaptive.checks.confirmation import Boundary, Interior
from torchbss.methods.adaptive.checks.missed_modes import MissedModes


def default_checks() -> list[Check]:
    """In the order in which they are made."""
    return [Interior(), Boundary(), MissedModes()]
