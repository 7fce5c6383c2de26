"""Keeping the finished calls within reach when an exception ends a run."""

import contextlib
import os
import tempfile

import numpy as np

from torchbss.files import journal
from torchbss.files.journal import Call
from torchbss.running.ledger import Ledger, stack, stacked_gradients


class Rescue:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.others: list[Ledger] = []  # of a coarse simulator
        self.path: str | None = None

    def _calls(self) -> list[Call]:
        """With a crash that ended the run last, where the next run will know it by."""
        ledger, misfits = self.ledger, []
        for x, returned in ledger.misfits if all(call.crashed for call in ledger.calls) else ():
            with contextlib.suppress(TypeError, ValueError, RuntimeError):
                rows = np.asarray(returned, dtype=float).reshape(len(x), -1)
                misfits += [Call(*pair) for pair in zip(x, rows, strict=True) if len(pair[1]) > 1]
        own = sorted(
            ledger.calls[ledger.earlier :], key=lambda c: c.on_error == "raise" and not c.probe
        )
        return [*ledger.calls[: ledger.earlier], *misfits, *own]

    def save(self) -> str:
        if self.path is None:
            handle, self.path = tempfile.mkstemp(prefix="torchbss-rescue-", suffix=".jsonl")
            os.close(handle)
        problem = self.ledger.problem
        calls = self._calls() + [call for ledger in self.others for call in ledger.calls]
        journal.write_copy(self.path, problem.names, problem.outputs, calls)
        return self.path

    def attach(self, error: BaseException) -> None:
        ledger = self.ledger
        x, y = stack(self._calls(), len(ledger.problem.names))
        vars(error).update(x=x, y=y if y.shape[1] > 1 else ledger.problem.event.shown(y))
        if ledger.problem.gradient:
            vars(error).update(gradients=stacked_gradients(self._calls(), ledger.problem))
        for point, returned in ledger.misfits:
            error.add_note(f"torchbss: the call at {point.tolist()} returned {returned!r:.1000}")
        if not any(own.spent for own in (ledger, *self.others)) and len(x) == len(ledger.calls):
            return
        note = f"torchbss: the {len(x)} calls so far are on this exception, as .x and .y"
        if ledger.journal is not None and not ledger.journal.behind and not ledger.misfits:
            note += f", and those of this run are in {ledger.journal.path}"
        else:
            try:  # an exception that nobody catches takes its attributes with it
                note += f". To go on, pass data={self.save()!r}"
            except OSError:
                note += (
                    f". No copy could be saved, so here they are:\nx={x.tolist()}\ny={y.tolist()}"
                )
        error.add_note(note)
