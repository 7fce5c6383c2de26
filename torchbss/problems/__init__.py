"""Problems with known answers. Each function returns a `Problem` with a `reference` probability."""

from torchbss.problems.field import (
    rp8,
    rp14,
    rp25,
    rp28,
    rp31,
    rp53,
    rp54,
    rp107,
    rp110,
    rp111,
    sum40,
    sum100,
    truss,
)
from torchbss.problems.papers import (
    cantilever,
    cantilever_2012,
    controller,
    four_branch,
    one_dimensional,
    oscillator,
    sinc,
)
from torchbss.problems.reference import ReferenceProblem

__all__ = [
    "ReferenceProblem",
    "cantilever",
    "cantilever_2012",
    "controller",
    "four_branch",
    "one_dimensional",
    "oscillator",
    "rp8",
    "rp14",
    "rp25",
    "rp28",
    "rp31",
    "rp53",
    "rp54",
    "rp107",
    "rp110",
    "rp111",
    "sinc",
    "sum40",
    "sum100",
    "truss",
]
