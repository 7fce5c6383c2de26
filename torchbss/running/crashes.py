"""Which earlier crashes are tried again, because they may say nothing about their points."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from torchbss.files.journal import Call
from torchbss.methods.first_design import lean_size
from torchbss.methods.protocol import Outcome
from torchbss.problem.problem import Problem


def _last_crashes(calls: Sequence[Call]) -> list[Call]:
    return list(itertools.takewhile(lambda call: call.crashed, reversed(calls)))


def superseded(calls: Sequence[Call], pending: Sequence[Call]) -> set[Call]:
    """The crashes at whose points a later call was made, or is out."""
    latest = {call.x.tobytes(): call for call in (*calls, *pending)}
    return {call for call in calls if call.crashed and latest[call.x.tobytes()] is not call}


def doubtful(
    given: Sequence[Call], stored: Sequence[Call], problem: Problem, makes_calls: bool
) -> set[Call]:
    found = set()
    # A run of nothing but crashes is the sign of a slip, or of a licence that had gone.
    last = _last_crashes(stored)
    if len(last) >= min(lean_size(problem.space.dimension), len(stored)) and (
        makes_calls or problem.on_error != "raise"
    ):
        found |= set(last)
    # So is a crash that ended a run. Without a record of that, the last ones may have.
    fatal = [call for call in (*given, *stored) if call.on_error == "raise"]
    if makes_calls:
        fatal += [call for call in _last_crashes(given) + last if call.on_error is None]
    counts = Counter(call.x.tobytes() for call in (*given, *stored) if call.crashed)
    for call in fatal:
        # Under "raise" a crash is left out anyway, and a second try is all that it gets.
        if problem.on_error != "raise" or (makes_calls and counts[call.x.tobytes()] == 1):
            found |= set() if call.probe else {call}
    return found


def noted(outcome: Outcome, calls: Sequence[Call], problem: Problem) -> Outcome:
    if not (crashed := [call for call in calls if call.crashed]):
        return outcome
    meaning = {
        "raise": "were left out",
        "skip": "were left out",
        "safe": "count as safe",
        "failure": "count as failures",
    }
    note = f"{len(crashed)} call(s) crashed, and {meaning[problem.on_error]}."
    if errors := [call.error for call in crashed if call.error]:
        what, kept, folder = errors[0].partition("\nThe log ")[0].partition(" Its folder is")
        note += f" The first raised {textwrap.shorten(what, 240)}{kept}{folder}"
    return replace(outcome, message=f"{outcome.message} {note}")
