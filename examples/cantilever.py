"""How often does a steel cantilever yield at a weld, or sag too far? CalculiX answers."""

from pathlib import Path

import numpy as np
from scipy import stats

import torchbss as bss

LENGTH, WIDTH, WELD = 2000, 40, 150  # mm; the weld lies in the middle of the second element
STRENGTH, SAG = 165, 28  # MPa and mm
inputs = {
    "load": bss.gumbel(2000, 200),
    "height": stats.norm(80, 1.5),
    "modulus": bss.lognormal(210e3, 8e3),
    "density": stats.norm(7.85e-9, 1e-10),
}


def utilisations(folder: Path) -> list[float]:
    """The stress and the deflection over their limits, from the solver's table."""
    rows = [line.split() for line in (folder / "cantilever.dat").read_text().splitlines()]
    (sag,) = (float(row[3]) for row in rows if len(row) == 4 and row[0].isdigit())
    stresses = [abs(float(row[2])) for row in rows if len(row) >= 8 and row[0].isdigit()]
    # The first eight are the Gauss points, at 1 / √3 of the way to the surface.
    return [np.mean(stresses[:8]) * 3**0.5 / STRENGTH, sag / SAG]


calculix = bss.Command(
    ["ccx", "cantilever"],
    templates=[Path(__file__).with_name("cantilever.inp")],
    output=utilisations,
    timeout=60,
)
result = bss.estimate(bss.Problem(calculix, inputs, above=1, system="series"), seed=0)
print(result)


def beam_theory(
    load: np.ndarray, height: np.ndarray, modulus: np.ndarray, density: np.ndarray
) -> np.ndarray:
    weight, arm = density * 9810 * WIDTH * height, LENGTH - WELD
    stress = (load * arm + weight * arm**2 / 2) / (WIDTH * height**2 / 6)
    sag = (load * LENGTH**3 / 3 + weight * LENGTH**4 / 8) / (modulus * WIDTH * height**3 / 12)
    return np.column_stack([stress / STRENGTH, sag / SAG])


formula = bss.Problem(beam_theory, inputs, above=1, system="series")
theory = bss.importance_sampling(formula, n_samples=400_000, seed=0)
gaps = np.abs(result.y / beam_theory(*result.x.T) - 1).max(0)
print(f"beam theory       {theory.probability:.4g}")
print(f"largest gaps      {gaps[0]:.2%} in the stress, {gaps[1]:.2%} in the deflection")
