"""`estimate` through `model=`: a stock BoTorch model, and a GP in plain GPyTorch."""

import itertools
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

import torchbss as bss
from benchmarks import accuracy, common


def single_task(X: Tensor, Y: Tensor) -> Any:
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    return SingleTaskGP(
        X, Y, torch.full_like(Y, 1e-6 * Y.var()), input_transform=Normalize(X.shape[1])
    )


class PlainGP(gpytorch.models.ExactGP):
    """A Matérn 5/2 process in the user's units, with no help from BoTorch."""

    def __init__(self, X: Tensor, Y: Tensor) -> None:
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(1e-8 * Y.var().expand(len(Y)))
        super().__init__(X, Y[:, 0], noise)
        self.centre, self.spread, self.level, self.unit = X.mean(0), X.std(0), Y.mean(), Y.std()
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.MaternKernel(ard_num_dims=X.shape[1])
        )
        self.scaled = gpytorch.kernels.ScaleKernel(self.kernel).double()
        self.scaled.outputscale = self.unit**2
        self.scaled.raw_outputscale.requires_grad_(False)

    def forward(self, X: Tensor) -> Any:
        x = (X - self.centre) / self.spread
        return gpytorch.distributions.MultivariateNormal(
            self.level + self.unit * self.mean(x), self.scaled(x)
        )


MODELS = {"SingleTaskGP": single_task, "ExactGP": PlainGP}


def with_a_formula(seed: int, own: bool) -> tuple[int, bool]:
    """The manual's example, with its model or the default one."""
    names: dict[str, Any] = {"torch": torch, "bss": bss}
    page = Path(__file__).parents[1] / "docs/models.md"
    exec(common.examples_of(page)[1].partition("result =")[0], names)
    problem = names["problem"]
    truth = bss.importance_sampling(problem, n_samples=10**6, seed=0).probability
    result = bss.estimate(problem, model=names["Corrected"] if own else None, seed=seed)
    return result.n_evaluations, result.interval[0] <= truth <= result.interval[1]


def main() -> None:
    parser = common.parser(__doc__, seeds=20)
    parser.add_argument("names", nargs="*", default=accuracy.PAPERS)
    options = parser.parse_args()
    seeds, rows = common.seeds_of(options), list(itertools.product(MODELS, options.names))
    tasks = [
        (name, seed, {"model": MODELS[model], "device": options.device})
        for model, name in rows
        for seed in seeds
    ]
    trials = common.in_parallel(accuracy.trial, tasks, options.jobs)
    common.header("problem", *accuracy.COLUMNS)
    for model, name in rows:
        accuracy.report(f"{name}, {model}", list(itertools.islice(trials, len(seeds))))
    common.header("the manual's example", "median calls", "interval holds")
    for own in (False, True):
        runs = np.array(
            list(common.in_parallel(with_a_formula, [(s, own) for s in seeds], options.jobs))
        )
        label = "the formula as the mean" if own else "the default model"
        common.row(label, f"{np.median(runs[:, 0]):g}", f"{runs[:, 1].sum()}/{len(seeds)}")


if __name__ == "__main__":
    main()
