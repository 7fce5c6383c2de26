"""What all the checks have in common."""

from dataclasses import dataclass
from typing import Protocol

from torchbss.criteria.cloud import Cloud
from torchbss.methods.protocol import Propose, Run


@dataclass(frozen=True)
class Claim:
    """An estimate to be tested, with the pool from which it comes."""

    run: Run
    cloud: Cloud
    probability: float
    rtol: float
    n_initial: int  # the size of the first design


class Check(Protocol):
    phase: str  # what the progress line says
    probe: bool  # whether its calls lie far out, where a crash may be passed over

    def __call__(self, claim: Claim) -> Propose | None:
        """How to choose the calls that the claim still needs, or None if it has passed."""
