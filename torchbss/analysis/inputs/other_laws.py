"""The probability under other input laws, from the surrogate of a finished run."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss import arguments
from torchbss.analysis.findings import Findings
from torchbss.errors import warn
from torchbss.integration.columns import whole
from torchbss.integration.interval import measure
from torchbss.integration.sampling_error import half_width
from torchbss.integration.transport import transported
from torchbss.methods.protocol import Outcome
from torchbss.problem.building import restated
from torchbss.problem.dependence.joint import Joint, as_joint
from torchbss.problem.labels import labels_of
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.discrete import Discrete
from torchbss.problem.problem import Problem, with_event
from torchbss.problem.space import Space
from torchbss.surrogate.belief import Belief

_STRAYS = 0.1  # the share of the new failures that may lie beyond the old ones
_LEEWAY = 0.5  # in standard deviations: how far beyond counts as beyond


def _transport(z: Tensor, new: Space, old: Space) -> Tensor:
    x = new.to_user(z.detach().reshape(-1, z.shape[-1]))
    return (
        torch.from_numpy(old.to_normal(old.nearest_possible(x)))
        .nan_to_num()
        .reshape(*z.shape[:-1], -1)
    )


def _changed_inputs(old: Space, inputs: Any, correlation: Any) -> Any:
    laws, joint = restated(old, {**old.constants, **old.marginals}), as_joint(inputs)
    if hasattr(inputs, "keys") and (isinstance(inputs, Mapping) or labels_of(inputs, "index")):
        inputs = dict(inputs)
    elif len(inputs := joint.laws if joint else inputs) != len(laws):
        raise ValueError(f"inputs must list all {len(laws)} laws, or be a dict of those changed")
    else:
        inputs = dict(zip(laws, inputs, strict=True))
    if unknown := [name for name in inputs if name not in laws]:
        raise ValueError(f"inputs names {unknown}, but the inputs are {list(laws)}")
    laws |= inputs
    if joint is not None:
        if joint.names and joint.names != list(laws) and set(joint.names) & set(laws):
            raise ValueError(f"the joint law has the inputs {joint.names}, not {list(laws)}")
        return replace(joint, names=list(laws))
    if old.named:
        return laws
    return Joint(list(laws.values()), None, old.copula if correlation is None else None, list(laws))


def _changed_problem(findings: Findings, inputs: Any, correlation: Any, kind: str) -> Problem:
    old, event = findings.space, findings.event
    changed = _changed_inputs(old, inputs, correlation)
    if correlation is None and old.mixing is not None and as_joint(inputs) is None:
        random = [list(old.inputs).index(old.names[j]) for j in old.columns[: len(old.mixing)]]
        correlation, kind = np.eye(len(old.inputs)), "copula"
        correlation[np.ix_(random, random)] = (old.mixing @ old.mixing.T).round(15)
    options: dict[str, Any] = {"correlation": correlation, "correlation_kind": kind}
    options |= {"noise": findings.noise, "stochastic": findings.stochastic}
    problem = with_event(Problem(None, changed, above=0, **options), event)
    if (new := problem.space).blocks != old.blocks or new.fields.keys() != old.fields.keys():
        name = next(
            name
            for name in old.inputs
            if new.inputs[name] != old.inputs[name] or (name in new.fields) != (name in old.fields)
        )
        raise ValueError(
            f"input {name!r} must stay what it was: a number, or a block of its kind and size"
        )
    for column, value in old.constants.items():
        if problem.space.constants.get(column) != value:
            raise ValueError(f"{old.names[column]} was constant, so the run knows no other value")
    return problem


def _transported(belief: Belief, new: Space, old: Space) -> Belief:
    called = torch.from_numpy(new.to_normal(old.to_user(belief.called)))
    return transported(belief, partial(_transport, new=new, old=old), new, called)


def _doubt(findings: Findings, new: Space, failures: Tensor, probability: float) -> str:
    """Why the old calls say too little about the new laws, if they do."""
    old = findings.space
    if not findings.converged or not len(findings.failures):
        return "the run itself did not converge"
    strange = np.isnan(old.scores(np.concatenate([new.to_user(failures), new.typical]))).mean(0)
    for name, field in old.fields.items():
        if not field.holds(new.fields[name]):
            return f"{name} now takes values that the field of the calls could not"
    for share, (column, before) in zip(strange, old.marginals.items(), strict=False):
        law = new.marginals.get(column)
        if isinstance(law, Marginal) and isinstance(before, Marginal):
            scores = law.to_normal(np.array(covered := before.support))
            beyond = (
                torch.special.log_ndtr(torch.tensor(scores * [1, -1], device="cpu"))
                .exp()
                .nansum()
                .item()
            )
            wider = law.support[0] < covered[0] or law.support[1] > covered[1]
            share = wider and not 0 < beyond < 0.01 * probability
        elif isinstance(law, Discrete):
            x = np.tile(new.typical[0], (len(law.atoms.values), 1))
            x[:, column] = law.atoms.values
            share += np.isnan(old.to_normal(x)[(law.atoms.low < 7) & (law.atoms.high > -7)]).any()
        if share > 0:
            return f"{old.names[column]} now reaches outside the support on which calls were made"
    # The run looked for failure out to where the old failures lie, and no farther.
    reach = np.quantile(np.linalg.norm(findings.failures, axis=1), 0.99) + _LEEWAY
    if (_transport(failures, new, old).norm(dim=1) > reach).double().mean() > _STRAYS:
        return "failure now happens farther out than the run looked"
    if probability < findings.probability / 100:
        return "modes that were too small to look for could now rule"
    return ""


def under(
    findings: Findings, inputs: Any, correlation: Any, kind: str, rtol: float
) -> tuple[Problem, Outcome]:
    rtol = arguments.positive("rtol", rtol)
    problem = _changed_problem(findings, inputs, correlation, kind)
    belief = whole(_transported(findings.surrogate("under"), problem.space, findings.space))
    generator = torch.Generator().manual_seed(0)
    integral, interval = measure(belief, generator, settled=True, unseen=findings.unseen)
    doubt = _doubt(findings, problem.space, integral.failures, integral.probability)
    if not doubt and half_width(integral.probability, interval) > rtol:
        doubt = f"the interval is wider than ±{rtol:.0%}"
    message = "The calls already made support these laws."
    if doubt:
        integral, interval = measure(belief, generator, settled=False, unseen=findings.unseen)
        message = f"The run cannot support this change: {doubt}. Run estimate with data=result."
        warn(message)
    outcome = Outcome(integral.probability, interval, not doubt, message, integral.failures, belief)
    return problem, replace(outcome, unseen=findings.unseen)
