"""One result as a part of the file's document, and back."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch

from torchbss.analysis.findings import NO_PROBLEM, Findings
from torchbss.analysis.summary import Summary
from torchbss.answer import Answer
from torchbss.files.saved import fingerprints
from torchbss.files.saved.archive import Arrays, Damaged
from torchbss.files.saved.kinds import Builder, HoldsCode, Opener
from torchbss.problem.families.member import Chart
from torchbss.problem.problem import Problem
from torchbss.problem.space import Space
from torchbss.surrogate.belief import Belief

_FINDINGS = (
    *("outline", "event", "noise", "stochastic", "failures", "interval", "unseen", "draws"),
    *("purposes", "sampled", "coarse"),
)
_HELD_CODE = (
    "it rests on your own kernel= or model=, or on the laws before under, and a file holds no "
    "code. Fit it again with estimate(problem, data=result, max_evaluations=0)"
)
_TRIED = 4  # failures at which a loaded surrogate must predict what the saved one did
_ROUNDED = 1e-4  # beyond its deviation: another machine rounds otherwise

Node = dict[str, Any]


def _predictions(belief: Belief, failures: np.ndarray) -> np.ndarray:
    prediction = belief(
        torch.cat([belief.called[:1], torch.tensor(failures[:_TRIED], device="cpu")])
    )
    return torch.stack([prediction.mean, prediction.sd]).numpy()


def _surrogate(findings: Findings, arrays: Arrays, opened: Opener) -> Node | None:
    if (belief := findings.belief) is None:
        return None
    own = Arrays()
    try:
        node = {"belief": own.pack(belief, opened)}
    except HoldsCode:
        return None
    arrays.by_name |= own.by_name
    return node | {"predictions": arrays.pack(_predictions(belief, findings.failures), opened)}


def packed(summary: Summary, arrays: Arrays, opened: Opener, without: tuple[str, ...] = ()) -> Node:
    """A result that was loaded without its problem passes on what it could not open."""
    findings, parts = summary.findings, summary.complete(without)

    def each(holder: Any, names: Any) -> Node:
        return {name: arrays.pack(getattr(holder, name), opened) for name in names}

    names = [own.name for own in fields(Answer)]
    if findings.belief is not None and "modes" not in parts:  # the search failed, or is not wanted
        names.remove("design_point")
    node = {
        "fields": each(summary.answer, names),
        "settings": findings.settings,
        "question": parts.pop("question"),
        "run": each(findings, _FINDINGS) | {"modelled": findings.modelled},
        "summary": {name: arrays.pack(part, opened) for name, part in parts.items()},
    }
    if findings.unopened is not None:
        arrays.by_name |= findings.unopened[1].by_name
        return node | findings.unopened[0]
    laws = arrays.pack(fingerprints.fingerprint(findings.space), opened)
    return node | {"laws": laws, "surrogate": _surrogate(findings, arrays, opened)}


def unpacked(node: Node, arrays: Arrays) -> tuple[dict[str, Any], Findings]:
    """The fields, and the findings without the laws and the surrogate."""
    answer, run, parts = (
        {name: arrays.unpack(own, Builder()) for name, own in node[part].items()}
        for part in ("fields", "run", "summary")
    )
    withheld = (NO_PROBLEM if node["surrogate"] else _HELD_CODE) * run.pop("modelled")
    findings = Findings(
        laws=None,
        limits=run["event"].limits(answer["y"].shape[1] if answer["y"].ndim == 2 else 1),
        belief=None,
        settings=node["settings"],
        summary=parts | {"question": node["question"]},
        withheld=withheld,
        unopened=({name: node[name] for name in ("laws", "surrogate")}, arrays),
        **{name: answer[name] for name in ("method", "probability", "converged")},
        **run,
    )
    return answer, findings


def matched(findings: Findings, problem: Problem, without: tuple[str, ...] = ()) -> Space:
    """The problem's laws, if they and its event are those of the loaded `findings`."""
    assert findings.unopened is not None
    (node, arrays), event = findings.unopened, problem.event
    saved, words = arrays.unpack(node["laws"], Builder()), findings.summary["question"]["laws"]
    space = fingerprints.matched(problem.space, findings.outline, saved, words)
    if findings.method == "quantile" and event.sign == findings.event.sign:
        event = event.with_limit(findings.event.limit)
    fingerprints.same_event(event, findings.event, without)
    for name in ("noise", "stochastic"):
        if (ours := getattr(problem, name)) != (theirs := getattr(findings, name)):
            raise fingerprints.Mismatch(f"it has {name}={ours!r}, not {theirs!r}")
    return space


def with_laws(findings: Findings, space: Space, chart: Chart | None = None) -> Findings:
    assert findings.unopened is not None
    node, arrays = findings.unopened
    if node["surrogate"] is None:
        return replace(findings, laws=space, unopened=None)
    belief = arrays.unpack(node["surrogate"]["belief"], Builder(space, chart))
    if belief.dimension != space.dimension:
        raise Damaged("its surrogate has other inputs")
    (mean, _), (saved, sd) = (
        _predictions(belief, findings.failures),
        arrays.unpack(node["surrogate"]["predictions"], Builder()),
    )
    if (np.abs(mean - saved) > sd + _ROUNDED * (1 + np.abs(saved))).any():
        raise Damaged("its surrogate no longer predicts what it did")
    return replace(findings, laws=space, belief=belief, withheld="", unopened=None)
