"""FORM and SORM: the failure point nearest the origin, and the boundary's shape there."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import linalg, optimize, special

from torchbss.methods.classical.surface import Surface
from torchbss.methods.protocol import Oracle, Outcome

_TOLERANCE = 2e-3  # on the distance to the boundary, and ten times it on the direction
_FARTHEST = 30.0
_COARSEST = 0.02  # blur, in standard deviations: it moves a probability of 1e-6 by a tenth
_GAIN = 0.05  # in the squared distance, for one point to count as nearer than another
_FLAT = 1e-3  # the share of the gradient below which an input counts as having no slope
_LONGEST_LINE_SEARCH = 5  # calls


@dataclass(frozen=True)
class DesignPoint:
    z: np.ndarray
    gradient: np.ndarray  # of the margin
    trouble: str = ""  # empty if the search converged
    on_boundary: bool = True
    mirrored: bool = (
        False  # whether the output is even in some inputs, which makes it one of a pair
    )

    @property
    def direction(self) -> np.ndarray:
        """Towards failure."""
        return self.gradient / np.linalg.norm(self.gradient)

    @property
    def beta(self) -> float:
        return float(self.z @ self.direction)


class _Halt(Exception):
    """Ends the optimiser from inside its constraint."""


def _off_normal(z: np.ndarray, gradient: np.ndarray) -> float:
    """The distance of `z` from the line along the gradient, over its length."""
    point = DesignPoint(z, gradient)
    return float(np.linalg.norm(z - point.beta * point.direction)) / max(1, abs(point.beta))


def _descend(surface: Surface, start: np.ndarray, scale: float, max_iterations: int) -> np.ndarray:
    """Minimise |z| on the boundary by sequential quadratic programming, down to the blur."""
    iterates, since = [start], 0

    def margin(z: np.ndarray) -> np.ndarray:
        nonlocal since
        since += 1
        if since > _LONGEST_LINE_SEARCH and (surface.blur or not surface.measured):
            raise _Halt
        return np.clip(surface(z[None]) / scale, -1e100, 1e100)

    def slopes(z: np.ndarray) -> np.ndarray:
        nonlocal since
        gradient, since = np.nan_to_num(surface.gradient(z), posinf=0, neginf=0), 0
        iterates.append(z.copy())
        if surface.blur and gradient.any():
            near = abs(surface(z[None])[0]) <= max(3 * surface.blur, 1e-4) * np.linalg.norm(
                gradient
            )
            if near and _off_normal(z, gradient) <= surface.step:
                raise _Halt
        return gradient[None] / scale

    try:
        return optimize.minimize(
            lambda z: (0.5 * z @ z, z),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(-_FARTHEST, _FARTHEST)] * len(start),
            constraints={"type": "eq", "fun": margin, "jac": slopes},
            options={"maxiter": max_iterations, "ftol": 1e-6},
        ).x
    except _Halt:
        z, left = iterates[-1], max_iterations - len(iterates)
    if (
        since <= _LONGEST_LINE_SEARCH
        or left <= 0
        or not 0 < np.abs(surface.gradient(z)).max() < math.inf
    ):
        return z
    if surface.measured or not _judged(surface, z).trouble:
        return z
    surface.measure_blur(z)  # a line search that gets nowhere is the sign of a rough output
    return _descend(surface, z, scale, left)


def _judged(surface: Surface, z: np.ndarray) -> DesignPoint:
    gradient = surface.gradient(z)
    slope, tolerance = float(np.linalg.norm(gradient)), max(_TOLERANCE, 3 * surface.blur)
    if not 0 < slope < math.inf or not abs(surface(z[None])[0]) <= tolerance * slope:
        return DesignPoint(z, np.ones_like(z), "its last point is not on the boundary", False)
    if surface.blur > _COARSEST:
        trouble = f"the output moves in steps of {surface.blur:.2g} standard deviations"
        return DesignPoint(z, gradient, trouble)
    if _off_normal(z, gradient) > max(10 * _TOLERANCE, 2 * math.sqrt(surface.blur)):
        return DesignPoint(
            z, gradient, "the boundary is not normal to its last point, as at a kink"
        )
    return DesignPoint(z, gradient)


def _shortcut(surface: Surface, point: DesignPoint) -> np.ndarray | None:
    """A start that promises a nearer point, along an input that seemed to have no effect.

    A difference of exactly 0 may be a step of the output, or a flat stretch of it or of a law.
    """
    beta, here = point.beta, surface(point.z[None])[0]
    best, nearest = None, beta**2 - max(_GAIN, 6 * abs(beta) * surface.blur)
    for axis in np.eye(len(point.z))[point.gradient == 0]:
        for side in (axis, -axis):
            moves = np.outer([1.0, 0.9 * abs(beta)], side)
            if (surface(point.z + moves) != here).any():
                moves = np.outer(
                    [1.0, 0.9 * abs(beta), 0.3, 0.4 * abs(beta), 0.65 * abs(beta)], side
                )
            gains = (surface(point.z + moves) - here) / np.linalg.norm(point.gradient)
            left = np.maximum(abs(beta) - math.copysign(1, beta) * gains, 0)
            squares = left**2 + ((point.z + moves) @ axis) ** 2
            if squares.min() < nearest:
                best, nearest = point.z + moves[squares.argmin()], squares.min()
    return best


def _off_the_flat(surface: Surface, start: np.ndarray) -> np.ndarray:
    """A start from which the search sees the inputs that have no slope at this one.

    Such an input may enter by its square, or reach the output through a rounding.
    """
    gradient, value = surface.gradient(start), surface(start[None])[0]
    if not np.isfinite(slope := float(np.linalg.norm(gradient))):
        return start
    stationary = slope < 1e-3 * abs(value)
    flat = (np.abs(gradient) <= _FLAT * slope) | stationary
    offset = flat * np.linspace(1.0, 0.5, len(start)) / math.sqrt(max(1, flat.sum()))
    if stationary:
        surface.blur = 0
    elif abs(surface((start + offset)[None])[0] - value) <= 10 * _FLAT * slope:
        return start
    if not stationary and not surface.gradient(start + offset)[flat].all() and not surface.measured:
        surface.measure_blur(start + offset)
    return start + offset


def find(surface: Surface, start: np.ndarray, max_iterations: int) -> DesignPoint:
    """A simulator's gradients are tested at the end; or at the start, if they led nowhere."""
    point = _search(surface, start, max_iterations)
    if surface.vouches(point.z if point.on_boundary else start):
        return point
    return _search(surface, start, max_iterations)


def _search(surface: Surface, start: np.ndarray, max_iterations: int) -> DesignPoint:
    given, start = start, _off_the_flat(surface, start)
    scale = float(np.linalg.norm(surface.gradient(start)))
    if not 0 < scale < math.inf:
        return DesignPoint(
            start, np.ones_like(start), "the output has no usable slope at the start", False
        )
    point = _judged(surface, _descend(surface, start, scale, max_iterations))
    while not point.trouble and (shortcut := _shortcut(surface, point)) is not None:
        other = _judged(surface, _descend(surface, shortcut, scale, max_iterations))
        if other.trouble or other.beta**2 > point.beta**2 - _GAIN:
            trouble = "an input that has no slope at its last point has an effect farther away"
            return replace(point, trouble=f"{trouble}, as at a kink or a step")
        point = other
    mirror = np.where(start == given, point.z, 2 * given - point.z)
    if point.trouble or np.linalg.norm(mirror - point.z) < 1:
        return point
    return replace(point, mirrored=not _judged(surface, mirror).trouble)


def describe(oracle: Oracle, point: DesignPoint) -> dict[str, Any]:
    """The Result's fields. With correlated inputs, the factors are those of the normal scores. The
    points of a field share its factor, by the squares of their scores' moves.
    """
    space = oracle.problem.space
    factors, direction = np.zeros(len(space.names)), space.on_scores(point.direction)
    shares = direction**2 / (direction @ direction)
    factors[list(space.marginals)] = shares[: len(space.marginals)]
    for name, own in space.fields.items():
        moves = (own.expansion.vectors @ (own.expansion.sizes * direction[space.modes[name]])) ** 2
        factors[space.blocks[name]] = shares[space.modes[name]].sum() * moves / (moves.sum() or 1)
    where = space.to_user(torch.from_numpy(point.z[None]))[0]
    return {"design_point": where, "importance_factors": factors}


def failed_search(surface: Surface, point: DesignPoint) -> Outcome:
    failed = np.array(list(surface.known.values())) > 0
    message = f"The search for the design point did not converge: {point.trouble}."
    probability = 1.0 if failed.all() else math.nan
    if not failed.any():
        probability, message = 0.0, f"No failure was found. {message}"
    return Outcome(
        probability, (0.0, 1.0), False, f"{message} Try start=, step= or estimate.{surface.slip}"
    )


def _approximation(surface: Surface, point: DesignPoint, probability: float, shape: str) -> Outcome:
    message = (
        f"The boundary is taken to be {shape} through one design point. This has no error bar, "
        "and other failure modes go unseen."
    )
    message += " Its mirror image is a second design point, which is left out." * point.mirrored
    return Outcome(
        probability,
        (0.0, 1.0),
        True,
        message + surface.slip,
        extras=describe(surface.oracle, point),
    )


def form(oracle: Oracle, start: np.ndarray, step: float, max_iterations: int) -> Outcome:
    surface = Surface(oracle, step)
    point = find(surface, start, max_iterations)
    if point.trouble:
        return failed_search(surface, point)
    return _approximation(surface, point, float(special.ndtr(-point.beta)), "a plane")


def _from_gradients(surface: Surface, point: DesignPoint) -> np.ndarray | None:
    """The curvatures in d - 1 calls, if the simulator has gradients at all of them."""
    if surface.given_at(point.z) is None:
        return None
    tangents, step = linalg.null_space(point.direction[None]), max(10 * surface.least_step, 1e-2)
    surface(moved := point.z + step * tangents.T)
    if len(found := [g for z in moved if (g := surface.given_at(z)) is not None]) < len(moved):
        return None
    hessian = (np.reshape(found, moved.shape) - point.gradient) @ tangents / step
    return -np.linalg.eigvalsh(hessian + hessian.T) / 2 / np.linalg.norm(point.gradient)


def _curvatures(surface: Surface, point: DesignPoint) -> np.ndarray:
    """The principal curvatures: positive where the failure region is convex."""
    if (own := _from_gradients(surface, point)) is not None:
        return own
    if not surface.blur and not surface.measured and len(point.z) > 1:
        surface.measure_blur(point.z)
    # Rounding adds up to 4 blur / step² to a curvature, which then meets the factor β.
    step = max(
        10 * surface.least_step, 1e-2, min(math.sqrt(500 * abs(point.beta) * surface.blur), 1)
    )
    tangents = step * linalg.null_space(point.direction[None]).T

    def bend(offset: np.ndarray) -> float:
        return surface(point.z + np.outer([-1, 0, 1], offset)) @ [1, -2, 1] / step**2

    hessian = np.diag([bend(tangent) for tangent in tangents]).reshape(len(tangents), len(tangents))
    for i, j in itertools.combinations(range(len(tangents)), 2):
        both = bend(tangents[i] + tangents[j])
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    if not np.isfinite(hessian).all():
        return np.full(len(hessian), np.nan)
    return -np.linalg.eigvalsh(hessian) / np.linalg.norm(point.gradient)


def sorm(
    oracle: Oracle, start: np.ndarray, step: float, max_iterations: int, formula: str
) -> Outcome:
    surface = Surface(oracle, step)
    point = find(surface, start, max_iterations)
    if point.trouble:
        return failed_search(surface, point)
    # The formulas hold for the side that does not contain the origin.
    side, beta = math.copysign(1, point.beta), abs(point.beta)
    mills = math.sqrt(2 / math.pi) / special.erfcx(beta / math.sqrt(2))
    factors = 1 + (beta if formula == "breitung" else mills) * side * _curvatures(surface, point)
    tail = float(special.ndtr(-beta) / np.sqrt(factors).prod()) if (factors > 0).all() else math.nan
    outcome = _approximation(surface, point, tail if side > 0 else 1 - tail, "a paraboloid")
    if (factors > 0.05).all() and tail <= 1 and not point.mirrored:
        return outcome
    message = (
        "The boundary curves towards the origin too strongly for the formula: there may be two "
        "design points, with a saddle between them. Try start=, or estimate."
    )
    return replace(outcome, probability=math.nan, converged=False, message=message)
