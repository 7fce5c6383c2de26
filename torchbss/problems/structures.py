"""Two small finite-element models with many inputs. Each fails below 0."""

from functools import cache

import numpy as np
from scipy import stats

from torchbss.problem.laws import lognormal
from torchbss.problems.reference import ReferenceProblem

_BLOCK = 256  # structures solved at once


def _displacements(strains: np.ndarray, stiffnesses: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Solves Bᵀ diag(k) B u = f, for `strains` B `(e, f)` and each row of k and f."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(loads), _BLOCK)]
    solved = [
        np.linalg.solve(strains.T * stiffnesses[rows, None] @ strains, loads[rows, :, None])
        for rows in blocks
    ]
    return np.concatenate(solved)[..., 0]


@cache
def _frame_members() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The strains (stretch, then bending, then sway, of each member), lengths and sections."""
    across, up = 0.3048 * np.array([25, 30, 25]), 0.3048 * np.array([16, 12, 12, 12, 12])
    strains, sections = np.zeros((3, 35, 6, 4, 3)), []
    lengths: list[float] = []
    for storey, outer in enumerate([2, 1, 1, 0, 0]):
        columns = [
            ((storey, c), (storey + 1, c), up[storey], outer + (0 < c < 3)) for c in range(4)
        ]
        beams = [
            ((storey + 1, c), (storey + 1, c + 1), across[c], 4 + outer + (c == 1))
            for c in range(3)
        ]
        for start, end, length, section in columns + beams:
            x, y = np.subtract(end, start)[::-1]
            for node, side in (start, -1), (end, 1):
                strains[:, len(lengths), *node] = [
                    [side * x, side * y, 0],
                    [0, 0, side],
                    [2 * side * y / length, -2 * side * x / length, 1],
                ]
            lengths.append(length)
            sections.append(section)
    return strains[:, :, 1:].reshape(105, 60), np.array(lengths), np.array(sections)


def _frame(x: np.ndarray) -> np.ndarray:
    strains, lengths, sections = _frame_members()
    modulus = np.where(sections < 4, x[:, 4:5], x[:, 3:4])
    inertia, area = x[:, 5:13][:, sections], x[:, 13:][:, sections]
    # Timoshenko's members, with Poisson's ratio 0.3 and a shear area of five sixths.
    sway = 3 / (1 / inertia + 37.44 / (area * lengths**2))
    stiffnesses = np.hstack([modulus / lengths * part for part in (area, inertia, sway)])
    loads = np.zeros((len(x), 5, 12))
    loads[:, :, 0] = x[:, [2, 1, 0, 0, 0]]
    return 0.05 - _displacements(strains, stiffnesses, loads.reshape(-1, 60))[:, -3]


def frame() -> ReferenceProblem:
    """The sway of a five-storey frame, with 21 correlated inputs (Blatman and Sudret 2010)."""
    moduli = [2.1738e7, 2.3796e7], [1.9152e6] * 2
    inertias = (
        [8.1344e-3, 1.1509e-2, 2.1375e-2, 2.5961e-2, 1.0812e-2, 1.4105e-2, 2.3279e-2, 2.5961e-2],
        [1.0834e-3, 1.2980e-3, 2.5961e-3, 3.0288e-3, 2.5961e-3, 3.4615e-3, 5.6249e-3, 6.4902e-3],
    )
    areas = (
        [0.31256, 0.37210, 0.50606, 0.55815, 0.25302, 0.29117, 0.37303, 0.41860],
        [0.055815, 0.074420, 0.093025, 0.11163, 0.093025, 0.10232, 0.12093, 0.19537],
    )
    inputs = [lognormal(133.454, 40.04), lognormal(88.97, 35.59), lognormal(71.175, 28.47)]
    for mean, sd in np.hstack([moduli, inertias, areas]).T:
        inputs.append(stats.truncnorm(-mean / sd, np.inf, mean, sd))
    correlation, section = np.zeros((21, 21)), np.arange(16) % 8
    correlation[3:5, 3:5] = 0.9
    correlation[5:, 5:] = np.where(section == section[:, None], 0.95, 0.13)
    np.fill_diagonal(correlation, 1)
    return ReferenceProblem(_frame, inputs, below=0, correlation=correlation, reference=1.491e-3)


@cache
def _tower_strains() -> np.ndarray:
    """Scaled so that a bar's stiffness is its modulus times its area."""
    square = np.array([[-1, 1], [1, 1], [1, -1], [-1, -1]])
    plan = np.vstack([[[-37.5, 0], [37.5, 0]], 37.5 * square, 100 * square])
    nodes = np.column_stack([plan, np.repeat([200, 100, 0], [2, 4, 4])])
    starts = [0, 0, 1, 0, 1, 1, 1, 0, 0, 2, 3, 2, 4, 2, 5, 3, 4, 3, 2, 4, 5, 5, 2, 3, 4]
    ends = [1, 3, 2, 4, 5, 3, 4, 2, 5, 5, 4, 3, 5, 9, 6, 8, 7, 6, 7, 9, 8, 9, 6, 7, 8]
    incidence = np.eye(10)[ends] - np.eye(10)[starts]
    bars = incidence @ nodes
    bars /= np.linalg.norm(bars, axis=1, keepdims=True) ** 1.5
    return (incidence[:, :6, None] * bars[:, None]).reshape(25, 18)


def _tower(x: np.ndarray) -> np.ndarray:
    loads = x[:, :7] @ np.eye(18)[[0, 1, 2, 4, 5, 6, 15]]
    top = _displacements(_tower_strains(), x[:, 7:8] * x[:, 8:], loads)[:, [0, 1, 3, 4]]
    return 0.4 - np.abs(top).max(1)


def tower() -> ReferenceProblem:
    """The top of a 25-bar truss, with 33 inputs (Navaneeth and Chakraborty 2022)."""
    loads = [
        lognormal(1000, 100),
        *[stats.norm(1e4, 500)] * 4,
        lognormal(600, 60),
        lognormal(500, 50),
    ]
    areas = np.repeat([0.4, 0.1, 3.4, 0.4, 1.3, 0.9, 1, 3.4], [1, 4, 4, 2, 2, 4, 4, 4])
    inputs = [*loads, lognormal(1e7, 5e5), *(lognormal(area, area / 10) for area in areas)]
    return ReferenceProblem(_tower, inputs, below=0, reference=0.1074)
