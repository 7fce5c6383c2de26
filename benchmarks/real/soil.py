"""A strip footing on a random soil in scikit-fem, and a layered slope by Bishop's method."""

import itertools
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

_WIDTH, _DEPTH = 12.0, 6.0  # of the soil, in metres
_TERMS = 50  # of the field's expansion along each axis


def _expansion(places: np.ndarray, span: float, length: float) -> tuple[np.ndarray, np.ndarray]:
    """The Karhunen-Loève eigenvalues and functions of exp(-|dx| / length) on [0, span]."""

    def frequency(order: int) -> float:
        def phase(w: float) -> float:
            return w * span + 2 * np.arctan(w * length) - (order + 1) * np.pi

        return optimize.brentq(phase, 0, (order + 1) * np.pi / span)

    w, odd = np.array([frequency(order) for order in range(_TERMS)]), np.arange(_TERMS) % 2
    angles = np.outer(w, places - span / 2)
    norms = np.sqrt(span / 2 + (1 - 2 * odd) * np.sin(w * span) / (2 * w))
    waves = np.where(odd[:, None], np.sin(angles), np.cos(angles))
    return 2 * length / (1 + (w * length) ** 2), waves / norms[:, None]


@cache
def _footing(terms: int, across: int) -> tuple[Any, ...]:
    """The elements' unit stiffnesses and unknowns, the load, the supports, the field's modes."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    edges = np.linspace(0, _WIDTH, across + 1), np.linspace(0, _DEPTH, across // 2 + 1)
    mesh = skfem.MeshQuad.init_tensor(*edges)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    strip = basis.boundary(lambda p: np.isclose(p[1], _DEPTH) & (np.abs(p[0] - _WIDTH / 2) < 1))
    load = skfem.LinearForm(lambda v, _: -v[1]).assemble(strip)
    floor = basis.get_dofs(lambda p: np.isclose(p[1], 0)).all()
    walls = basis.get_dofs(lambda p: np.isclose(p[0], 0) | np.isclose(p[0], _WIDTH)).all("u^1")
    centres = mesh.p[:, mesh.t].mean(1)
    along, down = _expansion(centres[0], _WIDTH, 6.0), _expansion(centres[1], _DEPTH, 1.5)
    variances = np.outer(along[0], down[0]).ravel()
    largest = np.argsort(-variances, kind="stable")[:terms]
    modes = (
        np.sqrt(variances[largest, None]) * along[1][largest // _TERMS] * down[1][largest % _TERMS]
    )
    elements = linear_elasticity(*lame_parameters(1.0, 0.3)).elemental(basis)
    return elements, basis.element_dofs, load, np.union1d(floor, walls), modes


def settlement(x: np.ndarray, gradient: bool = False, across: int = 24) -> Any:
    """The mean over a 2 m strip under 200 kPa, in mm. The inputs are the modes' scores.

    The mesh has so many elements `across`. The problem is its own adjoint, so the gradient needs
    no second solve.
    """
    import skfem

    elements, dofs, load, supports, modes = _footing(x.shape[1], across)
    values, slopes = [], []
    for moduli in 20e3 * np.exp(0.385 * x @ modes):
        local = elements.tolocal() * moduli[:, None, None]
        stiffness = elements.fromlocal(local).tocsr()
        moves = skfem.solve(*skfem.condense(stiffness, 200 * load, D=supports))
        values.append(1e3 * load @ moves / 2)
        if gradient:
            energies = np.einsum("ie,eij,je->e", moves[dofs], local, moves[dofs])
            slopes.append(-1e3 / 400 * 0.385 * modes @ energies)
    return (np.array(values), np.array(slopes)) if gradient else np.array(values)


_HEIGHT, _SLICES = 8.0, 20
_TOE = _HEIGHT * 3**0.5  # the slope is at 30 degrees


def _ground(x: np.ndarray) -> np.ndarray:
    return np.interp(x, [0, _TOE], [_HEIGHT, 0])


@cache
def _slip_circles() -> tuple[np.ndarray, ...]:
    """For each circle and slice: its width, area, loaded width, base angle and layer."""
    entries, exits = (
        (-10, -8, -6, -4.5, -3, -2, -1, -0.4),
        (4, 5.5, 6.9, 10, _TOE, 16, 18, 20, 22.5),
    )
    circles = []
    for entry, exit_, half_angle in itertools.product(entries, exits, np.radians(range(15, 66, 7))):
        start, end = (complex(x, _ground(x)) for x in (entry, exit_))
        centre = (start + end) / 2 + 0.5j * (end - start) / np.tan(half_angle)
        edges, width = np.linspace(entry, exit_, _SLICES + 1, retstep=True)
        middles, radius = edges[:-1] + width / 2, abs(start - centre)
        angles = np.arcsin((centre.real - middles) / radius)
        base = centre.imag - radius * np.cos(angles)
        if centre.imag > _HEIGHT and (base < _ground(middles)).all() and base.min() > -5:
            area, loaded = width * (_ground(middles) - base), np.diff(edges.clip(max=0))
            circles.append([width + 0 * area, area, loaded, angles, 2 - np.digitize(base, [0, 4])])
    return tuple(np.swapaxes(circles, 0, 1))


def factor_of_safety(x: np.ndarray) -> np.ndarray:
    """The least over a grid of circles, in fill over silt over soft clay.

    The inputs are the cohesion and friction angle of the fill and of the silt, the clay's strength,
    the unit weight and the surcharge.
    """
    width, area, loaded, angles, layers = _slip_circles()
    sines, cosines, layers, least = np.sin(angles), np.cos(angles), layers.astype(int), []
    for row in x:
        cohesion, friction = row[[0, 2, 4]][layers], np.tan(np.radians([*row[[1, 3]], 0]))[layers]
        weight, factors = row[5] * area + row[6] * loaded, np.full((len(area), 1), 1.2)
        resisting = (cohesion * width + weight * friction) / (weight * sines).sum(1, keepdims=True)
        for _ in range(8):
            divisors = (cosines + sines * friction / factors).clip(0.2)
            factors = (resisting / divisors).sum(1, keepdims=True)
        least.append(factors.min())
    return np.array(least)
