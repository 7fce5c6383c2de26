"""`load`: a saved result, sweep or design."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torchbss.analysis.findings import Findings
from torchbss.designs import Design, Sweep
from torchbss.files.journal import PathLike
from torchbss.files.saved import archive, kinds, results
from torchbss.files.saved.fingerprints import Mismatch
from torchbss.problem.families.family import Recipe
from torchbss.problem.problem import Problem, check_problem
from torchbss.result import Result

_SHARED = {"sweep": Sweep, "design": Design}


def _with_family(family: Any, recipe: Recipe, joint: Findings, members: list[Findings]) -> None:
    """Gives the `members` their laws and surrogates, in place."""
    built = recipe.built(family)
    own = [built.member(parameters) for parameters in recipe.members]
    # A design with a target for each output has a result for each, with that output's event.
    pairs = zip(members, own, strict=True)
    spaces = [results.matched(saved, new.problem, ("system", "times")) for saved, new in pairs]
    shared = results.matched(joint, built.joint)
    for index, (member, space) in enumerate(zip(own, spaces, strict=True)):
        chart = replace(member.chart, own=space if space.plain else space.quick(), joint=shared)
        members[index] = results.with_laws(members[index], space, chart)


def _same(value: Any) -> Any:
    return value


def _opened(document: dict[str, Any], arrays: archive.Arrays, problem: Any) -> Any:
    parts = [results.unpacked(node, arrays) for node in document["results"]]
    first, *members = (findings for _, findings in parts)
    if document["holds"] == "result":
        if problem is not None:
            first = results.with_laws(first, results.matched(first, problem))
        return Result(_findings=first, **parts[0][0])
    own = {name: arrays.unpack(node, kinds.Builder()) for name, node in document["whole"].items()}
    own["_recipe"] = Recipe(**own["_recipe"])
    if own.get("_region") is not None:
        own["_region"] = partial(_same, own["_region"])
    if "values" in own:
        own["values"].setflags(write=False)
    if problem is not None:
        _with_family(problem, own["_recipe"], first, members)
    pairs = zip(parts, (first, *members), strict=True)
    joint, *each = (Result(_findings=findings, **fields) for (fields, _), findings in pairs)
    return _SHARED[document["holds"]](results=tuple(each), _joint=joint, **own)


def load(path: PathLike, problem: Problem | Callable[..., Problem] | None = None) -> Any:
    """The `Result`, `Sweep` or `Design` that `save` wrote. It calls no simulator, and runs no code
    from the file.

    Args:
        path: the file.
        problem: the run's problem, whose function may be `None`; or the family of a sweep or a
            design. Without it there are the fields, the print, the pictures and the report. With
            it there are also the analyses and bounds that need the laws.

    Raises:
        ValueError: if the file is damaged or of a newer version, or `problem` is not the run's.
    """
    document, arrays = archive.read(path)
    if problem is not None and document.get("holds") == "result":
        check_problem(problem)
    elif problem is not None and not callable(problem):
        raise TypeError(
            f"{path} holds a {document.get('holds')}: give load its family, the function from "
            "parameters to a Problem"
        )
    try:
        with archive.naming_damage(path):
            return _opened(document, arrays, problem)
    except Mismatch as error:
        raise ValueError(f"this is not the problem of {path}: {error}") from None
