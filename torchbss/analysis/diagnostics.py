"""What a belief says about itself."""

from collections.abc import Iterator

import numpy as np
import torch

from torchbss.ops import normal
from torchbss.problem.event import Event, Limits
from torchbss.records import LeaveOneOut
from torchbss.surrogate.belief import Belief, Component, Output
from torchbss.surrogate.tuning import MOST_OWN

_DRAWS = 1000  # they give a variance to about 5%


def _left_out(part: Component, signs: np.ndarray) -> np.ndarray:
    """`(c, 5, n)`: the observed, predicted, low and high values, and the residuals."""
    (mean, sd), y = part.solution.leave_one_out(), np.atleast_2d(part.solution.y)
    mean, signs = np.atleast_2d(mean), signs[part.numbers, None]
    latent = np.stack([y, mean, mean - signs * 1.96 * sd, mean + signs * 1.96 * sd], 1)
    if part.columns:
        values = part.columns.warp.inverse(latent.T).T
    else:
        assert part.warp is not None
        values = part.warp.inverse(latent)
    return signs[:, None] * np.concatenate([values, ((y - mean) / sd)[:, None]], 1)


def own_outputs(belief: Belief) -> Iterator[tuple[Output, list[Component]]]:
    """The limits that have a model to themselves, with its processes."""
    for output in belief.outputs:
        parts = [belief.components[j] for j in belief.pieces(output.number)]
        if parts and not (parts[0].envelope or parts[0].columns):
            yield output, parts


def leave_one_out(belief: Belief, limits: Limits) -> tuple[LeaveOneOut, ...]:
    """One for each output: of its own model, or else of a shared one."""
    records: dict[int, LeaveOneOut] = {}

    def add(number: int, model: str, rows: np.ndarray, inflation: float) -> None:
        output, (observed, predicted, low, high, residuals) = int(limits.outputs[number]), rows
        record = LeaveOneOut(output, model, observed, predicted, low, high, residuals, inflation)
        records.setdefault(output, record)

    for output, parts in own_outputs(belief):
        models = "; ".join(dict.fromkeys(part.description for part in parts))
        rows = np.hstack([_left_out(part, limits.signs)[0] for part in parts])
        model = f"{output.found}: {models}" if output.found else models
        add(output.number, model, rows, max(part.inflation for part in parts))
    for part in (*(c for c in belief.components if c.columns), *belief.survey()):
        for number, rows in zip(part.numbers, _left_out(part, limits.signs), strict=True):
            add(number, part.description, rows, part.inflation)
    return tuple(records[output] for output in sorted(records))


def unexplained(belief: Belief) -> float:
    """The scatter's share of the variance under the input law, on the model's scale."""
    shares = [0.0]
    for part in (part for part in belief.components if part.scatter):
        generator = torch.Generator(belief.device).manual_seed(0)
        z = normal.draw((_DRAWS, belief.dimension), generator, belief.device)
        shares.append(part.scatter / (part.scatter + part.posterior.moments(z)[0].var().item()))
    return max(shares)


def pieces_found(belief: Belief, event: Event, limits: Limits) -> str:
    """Sentences for the result's message."""
    named, sentences = bool(event.outputs) or limits.outputs.any(), []
    for output in (output for output in belief.outputs if output.found):
        subject = f"Output {event.key(limits.outputs[output.number])!r}" if named else "The output"
        if any(part.envelope and part.output == output.number for part in belief.components):
            subject = f"The worst of the outputs like {subject.removeprefix('Output ')}"
        sentences.append(f" {subject} has {output.found}.")
    return "".join(list(dict.fromkeys(sentences))[:MOST_OWN])
