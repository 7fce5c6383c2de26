"""Finding a table's header, and which of its columns hold the inputs and the outputs."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from torchbss.files.export import output_names
from torchbss.files.grids import Grid
from torchbss.problem.blocks.layout import listed
from torchbss.problem.labels import Labels, loose, text_of
from torchbss.problem.problem import Problem

_BOOKKEEPING = re.compile(
    r"|unnamed: \d+|index|id|run|run id|case|sample|no\.?|nr\.?|#|notes?|comments?|remarks?|date"
    r"|eval id|interface"
)
_LATEST_HEADER = 100  # rows


def columns(header: Sequence[Any], names: Sequence[str], rivals: Sequence[str]) -> list[int | None]:
    found = list(map(Labels(header, rivals).find, names))
    for name, places in zip(names, found, strict=True):
        if len(places) > 1:
            raise ValueError(f"the column {name!r} stands {len(places)} times: keep one")
    return [places[0] if places else None for places in found]


def output_columns(
    header: Sequence[Any], taken: set[int | None], problem: Problem, output: Any, constant: set[int]
) -> list[int]:
    free = {j: text_of(cell) for j, cell in enumerate(header) if j not in taken and text_of(cell)}
    named = problem.outputs or ()
    if output is None and any(map(Labels(header, named).find, named)):
        output = list(named)
    if output is not None:
        wanted = [output] if isinstance(output, str) else list(output)
        found = columns(header, wanted, wanted)
        if None in found or not set(found) <= set(free):
            raise ValueError(f"output={output!r}, but the other columns are {list(free.values())}")
        return [j for j in found if j is not None]
    others = [cell if j in free else "" for j, cell in enumerate(header)]
    alone = problem.event.maybe_one and Labels(others).find(*output_names(problem.names, 1, False))
    system = problem.system is not None and not alone
    ours = columns(others, output_names(problem.names, len(free), system), ())
    rest = [j for j, name in free.items() if not _BOOKKEEPING.fullmatch(loose(name))]
    if ours and ours[0] is not None:
        rivals = [free[j] for j in sorted(set(rest) - set(ours))]
        if rivals and not system and (ours[0] in constant or Labels(rivals).find("x")):
            why = "is constant" if ours[0] in constant else "stands beside an 'x'"
            raise ValueError(
                f"the column {free[ours[0]]!r} {why}, so the output may be one of {rivals}: use "
                "read_evaluations(path, problem, output=...)"
            )
        return [j for j in ours if j is not None]
    if len(named) > 1:
        raise ValueError(
            f"the outputs are {list(named)}, but the other columns are {list(free.values())}: "
            "rename them, or use read_evaluations(path, problem, output=[...])"
        )
    if len(rest) == 1 or (rest and system):
        return rest
    if not rest:
        raise ValueError(f"there is no column for the output among {list(map(text_of, header))}")
    raise ValueError(
        f"the output could be any of the columns {[free[j] for j in rest]}: call it 'y', or use "
        "read_evaluations(path, problem, output=...)"
    )


def locate(grids: list[Grid], problem: Problem) -> list[tuple[Grid, int]]:
    """The grids with a row that names every random input, and that row."""
    wanted, found = problem.space.outline.random_names, []
    nearest: tuple[tuple[int, int], list[str], list[str]] = (-1, 0), wanted, []
    for grid in grids:
        for index, (_, row) in enumerate(itertools.islice(grid.rows(), _LATEST_HEADER)):
            missing = list(itertools.filterfalse(Labels(row, problem.names).find, wanted))
            if not missing:
                found.append((grid, index))
                break
            rank = len(wanted) - len(missing), int(len(row) > len(wanted))
            if rank > nearest[0]:
                nearest = rank, missing, [text_of(cell) for cell in row]
    if not found:
        raise ValueError(
            f"no header row has a column for {', '.join(map(repr, nearest[1])):.1000}. The "
            f"nearest is {listed(nearest[2])}: name the columns after the inputs, "
            f"{listed(problem.names)}"
        )
    return found
