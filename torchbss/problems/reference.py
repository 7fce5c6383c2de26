"""A problem that knows its answer."""

from typing import Any

from torchbss.problem.problem import Problem


class ReferenceProblem(Problem):
    """A `Problem` with its true probability in `reference`, which no method reads."""

    def __init__(self, *args: Any, reference: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.reference = reference
