"""All that the pictures and the report need from the laws and the surrogate, as plain data.

A part is computed when it is first read. A saved file holds the parts, so a result that was loaded
without its problem still has them.
"""

import copy
import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import special

from torchbss.analysis import exceedance, modes, settings
from torchbss.analysis.findings import Findings
from torchbss.analysis.inputs import importance
from torchbss.analysis.inputs.plane import Plane, plane_of
from torchbss.analysis.outputs.history import course
from torchbss.answer import Answer
from torchbss.problem.marginals.continuous import Marginal
from torchbss.records import Exceedance, Mode

Part = TypeVar("Part")

SCORES = np.linspace(-3.5, 3.5, 141)  # at which each input's quantiles are kept
PARTS = "question", "shares", "quantiles", "modes", "course", "pieces", "exceedance", "plane"
COSTLY = "exceedance", "plane"  # left out for the members of a sweep, of which there may be 1000


def _kept(compute: Callable[["Summary"], Part]) -> Callable[["Summary"], Part]:
    @functools.wraps(compute)
    def read(summary: "Summary") -> Part:
        kept, name = summary.findings.summary, compute.__name__
        if name not in kept:
            kept[name] = compute(summary)
        return copy.deepcopy(kept[name])

    return read


class Summary:
    def __init__(self, answer: Answer, findings: Findings) -> None:
        self.answer, self.findings, self.outline = answer, findings, findings.outline

    def complete(self, without: tuple[str, ...] = ()) -> dict[str, Any]:
        """Every part that this run has."""
        parts = {}
        for name in (name for name in PARTS if name not in without):
            with suppress(ValueError, ArithmeticError, RuntimeError):
                parts[name] = getattr(self, name)()
        return parts

    def settings(self) -> dict[str, Any]:
        own = copy.deepcopy(self.findings.settings)
        last = {name: own.pop(name) for name in ("simulator", "versions")}
        limits = settings.limits(self.findings.event)
        return {"method": self.answer.method} | own | self.question() | {"limits": limits} | last

    def crashed(self) -> np.ndarray:
        """`(n,)`: which calls did."""
        return np.isnan(self.findings.event.limited(np.column_stack([self.answer.y]))).any(1)

    @_kept
    def question(self) -> dict[str, Any]:
        space = self.findings.space
        return {"laws": settings.laws(space), "dependence": settings.dependence(space)}

    @_kept
    def shares(self) -> np.ndarray:
        return importance.by_column(self.findings, self.answer.importance_factors)

    def importances(self, block: str | None = None) -> dict[str, float]:
        return importance.importances(self.outline, self.shares(), block)

    @_kept
    def quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        """`(d, s)` at `SCORES`; and `(d,)` whether they are those of an exact, continuous law."""
        space, scores = self.findings.space, torch.tensor(SCORES, device="cpu")
        table, exact = np.empty((len(space.names), len(SCORES))), np.zeros(len(space.names), bool)
        of_law = functools.cache(lambda law: law.from_normal(scores).numpy())
        for column, law in space.laws.items():
            field = space.fields.get(space.owners[column])
            changed = field is not None and (len(field.places) or field.expansion.dropped)
            if isinstance(law, Marginal) and law.atoms is None and not changed:
                table[column], exact[column] = of_law(law), True
        for column, value in space.constants.items():
            table[column] = value
        if others := [column for column in space.laws if not exact[column]]:
            draws, orders = space.typical[:, others], special.ndtr(SCORES)
            table[others] = np.quantile(draws, orders, 0, method="inverted_cdf").T
        return table, exact

    @_kept
    def modes(self) -> tuple[Mode, ...]:
        return modes.find_modes(self.findings)

    @_kept
    def course(self) -> np.ndarray:
        return course(self.findings)

    @_kept
    def pieces(self) -> tuple[np.ndarray, ...]:
        """The calls of each piece, in the user's units."""
        outputs = self.findings.belief.outputs if self.findings.belief else ()
        members = (own for output in outputs if len(output.members) > 1 for own in output.members)
        return tuple(self.findings.space.to_user(torch.from_numpy(own)) for own in members)

    @_kept
    def exceedance(self) -> Exceedance:
        return exceedance.exceedance(self.findings, self.answer.y, None)

    def exceedance_at(self, thresholds: Any) -> Exceedance:
        if thresholds is None:
            return self.exceedance()
        return exceedance.exceedance(self.findings, self.answer.y, thresholds)

    @_kept
    def plane(self) -> Plane | None:
        return plane_of(self.answer, self.findings)
