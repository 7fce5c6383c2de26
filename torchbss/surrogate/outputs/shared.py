"""Outputs that share a kernel, and so one factorisation (Gu and Berger 2016)."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchbss.surrogate import tuning, warping
from torchbss.surrogate.belief import Component
from torchbss.surrogate.component import Columns
from torchbss.surrogate.features import Features
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.calibration import inflation, local_factors
from torchbss.surrogate.fitting.choice import Candidates, Sample
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.outputs.table import Table
from torchbss.surrogate.solution import Solution, condition


@dataclass(frozen=True)
class Kernel:
    """A fitted prior, factorised at the calls. It serves any column."""

    solution: Solution  # of one column
    features: Features
    warp: str
    description: str
    options: ModelOptions

    def at(self, table: Table) -> "Kernel":
        """For calls that extend its own."""
        old, x = self.solution, self.features.of(table.z)
        if len(x) == len(old.x):
            return self
        ratios = old.ratios.min() + old.prior.far_error(x, table.probes)
        return replace(self, solution=condition(old.prior, x, 0 * ratios, ratios, previous=old))

    def component(self, values: np.ndarray, levels: np.ndarray, numbers: np.ndarray) -> Component:
        """For `values` `(n, c)`. Each column is scaled to the variance of the first."""
        name = self.warp if warping.allows(self.warp, values, levels) else "plain"
        early = tuning.early_calls(self.solution.prior.dimension)
        warp = warping.make_warp(name, values, levels, early)
        coefficients, variances = self.solution.of_others(y := warp(values))
        scales, variance = np.sqrt(variances / variances[0]), float(variances[0])
        warp = replace(warp, spread=warp.spread * scales)
        own = {"y": (y / scales).T, "coefficients": coefficients / scales[:, None]}
        solution = replace(self.solution, variance=variance, **own)
        return Component(
            solution.freeze(self.features, self.options.host_backend),
            solution,
            f"{self.description}, shared with other outputs",
            warp.of(0),
            int(numbers[0]),
            noisy=self.options.noise is not None,
            scatter=solution.prior.scatter * variance,
            turned=self.features.rotation is not None,
            columns=Columns(numbers, warp, np.zeros(len(numbers))),
        )

    def of(self, table: Table, numbers: np.ndarray) -> Component:
        return self.component(table.values[:, numbers], table.levels[numbers], numbers)


def typical_errors(part: Component, values: np.ndarray) -> np.ndarray:
    """`(c,)`: how well each column is predicted from the other calls, in its own units."""
    assert part.columns is not None
    sds = part.solution.leave_one_out()[1]
    return np.exp(np.log(sds).mean() - part.columns.warp.log_slope(values).mean(0))


class SharedFit:
    """One kernel as the calls come in, and how far its predictions have missed."""

    def __init__(self, options: ModelOptions, dimension: int) -> None:
        noise = None if options.noise is None else "estimate"  # each column has its own scale
        self.options = replace(options, noise=noise, model=None)
        self.candidates = Candidates(self.options, dimension)
        self.kernel: Kernel | None = None
        self.last: Component | None = None
        self.errors: list[float] = []
        self.fitted_at = 0

    def fit(self, table: Table, numbers: np.ndarray, choose: bool = False) -> Kernel:
        """To the first of these columns: enough of them to depend on all the inputs."""
        candidates, (n, d), options = self.candidates, table.z.shape, self.options
        fewest, most = tuning.FITTED_OUTPUTS
        own = numbers[: min(max(d, fewest), most)]
        if self.kernel and (options.late or not (choose or n >= tuning.REFIT * self.fitted_at)):
            self.kernel = self.kernel.at(table)
            return self.kernel
        seen = Sample(table.z, table.values[:, own], table.levels[own], table.probes)
        if not warping.allows(candidates.best.warp, seen.values, seen.threshold):
            candidates.best = replace(candidates.best, warp="plain")
        if options.choose and (choose or self.kernel is None):
            candidates.choose(seen)
        model, (x, warp) = candidates.model(best := candidates.best), candidates.prepare(best, seen)
        reml.fit(model, x, y := warp(seen.values), probes=table.probes)
        prior, self.fitted_at = model.prior(), n
        ratios = model.noise_ratio(n) + prior.far_error(x, table.probes)
        solution = condition(prior, x, y[:, 0], ratios)
        words = candidates.describe()
        self.kernel = Kernel(solution, candidates.features(best), best.warp, words, options)
        return self.kernel

    def component(self, table: Table, numbers: np.ndarray) -> Component:
        """Calibrated by the errors of whichever column came nearest to failing."""
        assert self.kernel is not None
        part, known = self.kernel.of(table, numbers), len(self.errors)
        solution, posterior, rows = part.solution, part.posterior, np.arange(len(table.z))
        assert isinstance(solution, Solution)
        mean, sd = solution.leave_one_out()
        errors = ((solution.y - mean) / sd)[solution.y.argmax(0), rows]
        stretched = solution.prior.seen(solution.x) * solution.prior.stretch
        adaptive = self.options.choose and not part.noisy
        if adaptive and (factors := local_factors(stretched, errors)) is not None:
            posterior = replace(part.shared, local=torch.from_numpy(factors))
            part, errors = (
                replace(part, scatter=part.scatter * factors.mean()),
                errors / factors**0.5,
            )
        if (last := self.last) and len(last.solution.y.T) == known < len(rows):
            new = torch.from_numpy(table.z[known:])
            mean, variance = torch.stack(last.posterior.moments(new)).numpy()
            sd = np.sqrt(variance + last.posterior.noise)
            errors[known:] = (last.observed(table.values[known:]) - mean) / sd
        self.errors.extend(np.nan_to_num(errors[known:], nan=tuning.LARGEST_ERROR))
        self.last = replace(part, posterior=posterior, inflation=inflation(np.array(self.errors)))
        return self.last
