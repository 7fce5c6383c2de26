"""Do the gradients agree with the values?

Between two calls the value changes by the mean of their slopes times the way, give or take half of
what the slopes differ by. That is exact for a quadratic, and holds across a bend or a kink.
"""

from collections.abc import Sequence

import numpy as np

from torchbss.files.journal import Call
from torchbss.problem.blocks.layout import columns_in
from torchbss.problem.problem import Problem
from torchbss.problem.resolution import printed_steps

_CALLS = 8, 24  # the first and the latest, among which all pairs are compared
_OUTPUTS = 16  # that are compared, evenly spread
_SLACK = 0.05  # on the change that the slopes foresee: a smaller error does no harm
_FEWEST, _SHARE = 5, 0.5  # pairs must disagree, of those that tell; a jump or a wave makes a few
# The pairs that can tell a common factor err by at most the first; the second share must show it.
_MILD, _NEARLY_ALL = 0.2, 0.7
_NAMED = 5  # inputs in a message
_EXPLAINED = 0.2  # one slip is named if it leaves at most this share of the misses

GOING_ON = "The run goes on without them. If they are right, the output has jumps or fast waves."


def _times(whose: str, factor: float) -> str:
    """The values show `factor` times these gradients."""
    if abs(factor) < _SLACK:
        return f"{whose} far too large: check the units"
    return f"{whose} about {1 / factor:.2g} times what the values show: check the sign and units"


def _slip(problem: Problem, terms: np.ndarray, misses: np.ndarray, calls: int) -> str:
    """The one factor that best explains the `misses`, by least squares; or else what is 0."""
    lost = "0, as after a step or a detached tensor"
    if not terms.any():
        return f"they are all {lost}"
    inputs = {name: terms[:, columns_in(own)] for name, own in problem.space.inputs.items()}
    shapes = np.array([own.sum(1) for own in (terms, *inputs.values())])
    factors = shapes @ misses / ((shapes**2).sum(1) + 1e-300)
    left = ((misses - factors[:, None] * shapes) ** 2).sum(1) / (misses @ misses)
    # Of many inputs, some one explains a few calls by chance.
    by_chance = (_SLACK / len(inputs)) ** (2 / max(1, calls - 2))
    if (best := left.argmin()) and left[best] <= min(_EXPLAINED, by_chance):
        return _times(f"those of {list(inputs)[best - 1]!r} are", 1 + factors[best])
    if left[0] <= _EXPLAINED:
        return _times("they are all", 1 + factors[0])
    random = {problem.space.owners[j] for j in problem.space.laws if j not in problem.space.stepped}
    if zeros := [name for name, own in inputs.items() if name in random and not own.any()]:
        return f"those of {', '.join(map(repr, zeros[:_NAMED]))} are {lost}"
    return "check their order and shape"


def _of_output(problem: Problem, x: np.ndarray, y: np.ndarray, gradients: np.ndarray) -> str:
    unknown = ~np.isfinite(gradients)
    unknown[:, [*problem.space.stepped, *problem.space.constants]] = True
    first, second = np.triu_indices(len(x), 1)
    ways = x[second] - x[first]
    pairs = ~((unknown[first] | unknown[second]) & (ways != 0)).any(1)
    first, second, ways = first[pairs], second[pairs], ways[pairs]
    gradients = np.where(unknown, 0.0, gradients)
    terms, bends = ((gradients[second] + side * gradients[first]) / 2 * ways for side in (1, -1))
    changes, foreseen = y[second] - y[first], terms.sum(1)
    room = np.abs(bends.sum(1)) + np.linalg.norm(bends, axis=1)
    room += _SLACK * (np.linalg.norm(terms, axis=1) + np.abs(changes))
    room += printed_steps(y, 3).max() + 1e-300
    wrong = np.abs(changes - foreseen) > room
    telling = wrong | (np.maximum(np.abs(changes), np.abs(foreseen)) > room)
    if wrong.sum() >= max(_FEWEST, _SHARE * telling.sum()):
        return _slip(problem, terms / room[:, None], (changes - foreseen) / room, len(x))
    # A small factor hides within that room. But where the slope changes little, a smooth output
    # errs only by the square of that change, and kinks do not all err to one side.
    mild = room < 2 * np.abs(foreseen)
    ratios, leeway = changes[mild] / foreseen[mild], (bends.sum(1)[mild] / foreseen[mild]) ** 2 / 2
    ratios, leeway = ratios[leeway < _MILD], leeway[leeway < _MILD]
    beyond = max(np.sum(side * (ratios - 1) > 2 * _SLACK + leeway) for side in (1, -1))
    if beyond >= max(3 * _FEWEST, _NEARLY_ALL * len(ratios)):
        return _times("they are all", float(np.median(ratios)))
    return ""


def disagreement(problem: Problem, calls: Sequence[Call]) -> str:
    """A sentence, or none. Probes are left out, as far out a simulator may do anything."""
    calls = [c for c in calls if c.gradient is not None and not (c.probe or c.crashed)]
    if len(calls := calls[: _CALLS[0]] + calls[_CALLS[0] :][-_CALLS[1] :]) < 2:
        return ""
    x, y = np.array([call.x for call in calls]), np.array([call.y for call in calls])
    outputs = np.unique(problem.event.limits(y.shape[1]).outputs)
    for output in outputs[:: -(-len(outputs) // _OUTPUTS)].tolist():
        gradients = np.array([c.gradient[output] for c in calls if c.gradient is not None])
        rows = np.isfinite(y[:, output])
        if rows.any() and (slip := _of_output(problem, x[rows], y[rows, output], gradients[rows])):
            whose = f" of {problem.event.label(output)}" * (y.shape[1] > 1)
            return f"The gradients{whose} disagree with the values: {slip}."
    return ""
