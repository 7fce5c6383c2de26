"""FORM and SORM: the failure point nearest the origin, and the boundary's shape there."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import linalg, optimize, special

from torchbss.methods.protocol import Oracle, Outcome

_TOLERANCE = 2e-3  # on the distance to the boundary, and ten times it on the direction
_FARTHEST = 30.0


@dataclass(frozen=True)
class DesignPoint:
    z: np.ndarray
    gradient: np.ndarray  # of the margin
    trouble: str = ""  # empty if the search converged

    @property
    def direction(self) -> np.ndarray:
        """Towards failure."""
        return self.gradient / np.linalg.norm(self.gradient)

    @property
    def beta(self) -> float:
        return float(self.z @ self.direction)


class Surface:
    """The margin on the host, with finite differences. No point is asked for twice."""

    def __init__(self, oracle: Oracle, step: float) -> None:
        self.oracle, self.step = oracle, step
        self.known: dict[bytes, float] = {}

    def __call__(self, points: np.ndarray) -> np.ndarray:
        new = {z.tobytes(): z for z in points if z.tobytes() not in self.known}
        if new:
            z = torch.as_tensor(np.array(list(new.values())), device=self.oracle.device)
            self.known.update(zip(new, self.oracle(z).tolist(), strict=True))
        return np.array([self.known[z.tobytes()] for z in points])

    def gradient(self, z: np.ndarray) -> np.ndarray:
        values = self(np.concatenate([z[None], z + self.step * np.eye(len(z))]))
        with np.errstate(invalid="ignore"):
            return (values[1:] - values[0]) / self.step


def find(surface: Surface, start: np.ndarray, max_iterations: int) -> DesignPoint:
    """Minimise |z| on the boundary by sequential quadratic programming, then check the answer."""
    scale = float(np.linalg.norm(surface.gradient(start)))
    if scale < 1e-3 * abs(surface(start[None])[0]) and np.isfinite(scale):  # a stationary point
        start = start + np.linspace(1.0, 0.5, len(start)) / math.sqrt(len(start))
        scale = float(np.linalg.norm(surface.gradient(start)))
    if not 0 < scale < math.inf:
        return DesignPoint(
            start, np.ones_like(start), "the output has no usable slope at the start"
        )
    boundary = {
        "type": "eq",
        "fun": lambda z: np.clip(surface(z[None]) / scale, -1e100, 1e100),
        "jac": lambda z: np.nan_to_num(surface.gradient(z)[None] / scale, posinf=0, neginf=0),
    }
    z = optimize.minimize(
        lambda z: (0.5 * z @ z, z),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(-_FARTHEST, _FARTHEST)] * len(start),
        constraints=boundary,
        options={"maxiter": max_iterations, "ftol": 1e-6},
    ).x
    gradient = surface.gradient(z)
    slope = float(np.linalg.norm(gradient))
    if not 0 < slope < math.inf or not abs(surface(z[None])[0]) <= _TOLERANCE * slope:
        return DesignPoint(z, np.ones_like(z), "its last point is not on the boundary")
    point = DesignPoint(z, gradient)
    if np.linalg.norm(z - point.beta * point.direction) > 10 * _TOLERANCE * max(1, abs(point.beta)):
        return replace(point, trouble="the boundary is not normal to its last point, as at a kink")
    return point


def describe(oracle: Oracle, point: DesignPoint) -> dict[str, Any]:
    """The Result's fields. With correlated inputs, the factors are those of the normal scores."""
    space, factors = oracle.problem.space, np.zeros(len(oracle.problem.names))
    direction = point.direction
    if space.mixing is not None:
        direction = np.linalg.solve(space.mixing.T, direction)
    factors[list(space.marginals)] = direction**2 / (direction @ direction)
    where = space.to_user(torch.from_numpy(point.z[None]))[0]
    return {"design_point": where, "importance_factors": factors}


def failed_search(surface: Surface, point: DesignPoint) -> Outcome:
    failed = np.array(list(surface.known.values())) > 0
    message = f"The search for the design point did not converge: {point.trouble}."
    probability = 1.0 if failed.all() else math.nan
    if not failed.any():
        probability, message = 0.0, f"No failure was found. {message}"
    return Outcome(probability, (0.0, 1.0), False, f"{message} Try start=, step= or estimate.")


def _approximation(oracle: Oracle, point: DesignPoint, probability: float, shape: str) -> Outcome:
    message = (
        f"The boundary is taken to be {shape} through one design point. This has no error bar, "
        "and other failure modes go unseen."
    )
    return Outcome(probability, (0.0, 1.0), True, message, extras=describe(oracle, point))


def form(oracle: Oracle, start: np.ndarray, step: float, max_iterations: int) -> Outcome:
    surface = Surface(oracle, step)
    point = find(surface, start, max_iterations)
    if point.trouble:
        return failed_search(surface, point)
    return _approximation(oracle, point, float(special.ndtr(-point.beta)), "a plane")


def _curvatures(surface: Surface, point: DesignPoint) -> np.ndarray:
    """The principal curvatures: positive where the failure region is convex."""
    step = max(10 * surface.step, 1e-2)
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
    outcome = _approximation(oracle, point, tail if side > 0 else 1 - tail, "a paraboloid")
    if (factors > 0.05).all() and tail <= 1:
        return outcome
    message = (
        "The boundary curves towards the origin too strongly for the formula: the point may be a "
        "saddle between two design points. Try start=, or estimate."
    )
    return replace(outcome, probability=math.nan, converged=False, message=message)
