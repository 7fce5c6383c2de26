"""Each method's arguments go into the settings of what it returns."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from torchbss import words
from torchbss.designs import Shared, calls_of
from torchbss.result import Result, findings_of
from torchbss.running.setup import Running

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned", bound=Result | Shared)

_NOT_RECORDED = "self", "problem", "progress"


def described(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The earlier calls are in the result itself, so `data` is only named."""
    own = {name: value for name, value in arguments.items() if name not in _NOT_RECORDED}
    if "running" in own:
        given = own.pop("running")
        return described(dataclasses.asdict(Running()) | own | given)
    for name in ("data", "executor"):
        if not isinstance(own.get(name), str | os.PathLike | None):
            own[name] = type(own[name]).__name__
    return {name: words.plain(value) for name, value in own.items()}


def recorded(answer: Returned, arguments: Mapping[str, Any]) -> Returned:
    """What the run has settled itself, such as a seed for `None`, stays."""
    results: Any = (calls_of(answer), *answer.results) if isinstance(answer, Shared) else (answer,)
    for settings in (findings_of(result).settings for result in results):
        whole = {"seed": None, **arguments, **settings}
        settings.clear()
        settings.update(whole)
    return answer


def recording(method: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    signature = inspect.signature(method)

    @functools.wraps(method)
    def run(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        try:
            given = signature.bind(*args, **keywords)
        except TypeError:
            return method(*args, **keywords)  # which raises Python's own message
        given.apply_defaults()
        arguments = described(given.arguments)  # first, so that a fault here costs no call
        return recorded(method(*args, **keywords), arguments)

    return run
