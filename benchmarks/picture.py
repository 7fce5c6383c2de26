"""Draws the README's picture."""

from pathlib import Path

from matplotlib import pyplot

import torchbss as bss


def main() -> None:
    problem = bss.problems.four_branch()
    result = bss.estimate(problem, seed=0)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9.6, 4.2), layout="constrained")
    figure.get_layout_engine().set(wspace=0.08)
    bss.plot.levels(result, ax=left)
    right.axhline(problem.reference, color="black", linewidth=0.8, label="exact")
    bss.plot.convergence(result, ax=right)
    figure.savefig(Path(__file__).parents[1] / "docs/four_branch.png", dpi=100)


if __name__ == "__main__":
    main()
