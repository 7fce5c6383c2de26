"""The model of one output as the calls come in: when it is refitted, and how it is calibrated."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchbss.surrogate import tuning, warping
from torchbss.surrogate.belief import Component
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.calibration import (
    inflation,
    local_factors,
    standardised_errors,
)
from torchbss.surrogate.fitting.choice import Candidates, Sample
from torchbss.surrogate.gradients.projection import Projected
from torchbss.surrogate.gradients.slopes import Slopes
from torchbss.surrogate.options import Aid, ModelOptions
from torchbss.surrogate.solution import Solution, condition


class Regression:
    def __init__(self, options: ModelOptions, dimension: int, eager: int = 0) -> None:
        """Up to `eager` calls, the model is chosen again after each."""
        self.eager = eager
        self.options, self.candidates = options, Candidates(options, dimension)
        self.dimension = dimension
        self.projection: Projected | None = None
        self.component: Component | None = None
        self.solution: Solution | None = None
        self.errors: list[float] = []  # standardised, one per row, each made without that row
        self.fitted_at = self.chosen_at = 0

    def restarted(self) -> "Regression":
        """For other calls of the same output. Its models start from where they stand."""
        other = Regression(self.options, self.dimension, self.eager)
        other.candidates, other.chosen_at = self.candidates, self.chosen_at
        other.projection = self.projection
        return other

    def _recast(self, projection: Projected | None, coarse: Aid | None) -> None:
        """The models go on from where they stand, unless the number of coordinates has changed."""
        options, old, d = self.options, self.candidates, self.dimension
        if projection is not None:
            options = replace(options, spaces={"projected": projection}, inputs=None)
            d = projection.dimension
        wanted = d + bool(coarse), bool(projection), bool(coarse)
        if wanted != (old.dimension, old.partial, bool(old.coarse)):
            self.candidates, self.chosen_at = Candidates(options, d, bool(projection), coarse), 0
            self.candidates.best = replace(self.candidates.best, warp=old.best.warp)
        self.projection = projection
        self.candidates.options, self.candidates.coarse = options, coarse

    def update(
        self,
        z: np.ndarray,
        values: np.ndarray,
        threshold: float,
        gradients: np.ndarray | None = None,
        coarse: Aid | None = None,
        probes: np.ndarray | bool = False,
    ) -> Component:
        """The calls extend those of the last update."""
        options, n, known = self.options, len(z), len(self.errors)
        moved = self.component is None or self._warp().threshold != threshold
        if self.component is not None and n == known and not moved:
            return self.component
        probes, new = np.broadcast_to(probes, n), torch.from_numpy(z[known:])
        errors = standardised_errors(self.component, new, values[known:], probes[known:])
        moved = moved or not np.isfinite(self._warp()(values)).all()
        surprised = not (np.abs(errors) < tuning.SURPRISE).all()
        growth = tuning.PROMPT if surprised else tuning.REFIT
        due = not options.late and (n <= tuning.ALWAYS_REFIT or n >= growth * self.fitted_at)
        slopes = None if gradients is None else Slopes(z, gradients, options, values - threshold)
        if due or self.component is None:
            self._recast((slopes and slopes.projection()) or self.projection, coarse)
        tangents = slopes.tangents(self.projection) if slopes else None
        candidates, seen = self.candidates, Sample(z, values, threshold, probes, tangents)
        allowed = warping.allows(candidates.best.warp, values, threshold)
        if not allowed:
            candidates.best = replace(candidates.best, warp="plain")
        growth = math.sqrt(tuning.CHOICE) if surprised else tuning.CHOICE
        choose = n >= growth * self.chosen_at or not allowed or known < n <= self.eager
        if choose := choose and options.choose and not (options.late and self.chosen_at):
            candidates.choose(seen)
            self.chosen_at = n
        solution, warp = self._solve(seen, refit=moved or choose or due)
        self.solution = solution
        posterior = solution.freeze(candidates.features(candidates.best), options.host_backend)

        adaptive = options.choose and options.noise is None
        if adaptive or np.isnan(errors).any():
            mean, sd = solution.leave_one_out()
            left_out = (solution.y - mean) / sd
            stretched = solution.prior.seen(solution.x) * solution.prior.stretch
            if adaptive and (factors := local_factors(stretched, left_out)) is not None:
                posterior = replace(posterior, local=torch.from_numpy(solution.by_row(factors)))
                left_out /= np.sqrt(factors)
            errors = np.where(np.isnan(errors), left_out[known:], errors)
        usual_factor = 1.0 if posterior.local is None else posterior.local.mean().item()
        self.errors.extend(errors)
        description = candidates.describe() + ", local variance" * (posterior.local is not None)
        description += ", gradients" * (tangents is not None)
        description += ", the coarse model" * (candidates.coarse is not None)
        part = Component(posterior, solution, description, warp, noisy=options.noise is not None)
        part = replace(part, scatter=solution.prior.scatter * solution.variance * usual_factor)
        part = replace(part, turned=candidates.best.turned or self.projection is not None)
        if options.kernel is not None and options.noise is None and not part.scatter:
            gaps = posterior.moments(torch.from_numpy(z))[0].numpy() - solution.y
            part = replace(part, misfit=float(np.median(np.abs(gaps))))
        self.component = replace(part, inflation=inflation(np.array(self.errors)))
        return self.component

    def _warp(self) -> warping.Warp:
        assert self.component is not None and self.component.warp is not None
        return self.component.warp

    def _solve(self, seen: Sample, refit: bool) -> tuple[Solution, warping.Warp]:
        candidates, n = self.candidates, len(seen.z)
        model = candidates.model(candidates.best)
        x, warp = candidates.prepare(candidates.best, seen)
        previous = None if refit else self.solution
        warp = warp if previous is None else self._warp()
        noise = candidates.known_noise(warp)
        tangents = candidates.tangents(candidates.best, seen, warp)
        if previous is None:
            warm = n > tuning.MOST_COMPARED and (self.fitted_at or self.chosen_at)
            warm = warm and not model.curved
            steps = tuning.STEPS_WARM if warm else tuning.STEPS
            reml.fit(model, x, warp(seen.values), noise, steps, None, tangents, seen.probes)
            prior, ratio, self.fitted_at = model.prior(), model.noise_ratio(n), n
        else:
            prior, ratio = previous.prior, previous.ratios.min()
        variance = None if noise is None else noise**2 / ratio
        y, ratios = warp(seen.values), ratio + prior.far_error(x, seen.probes)
        model.set_train_data(torch.from_numpy(x), torch.from_numpy(y), strict=False)
        if tangents is not None:
            tangents = replace(tangents, ratio=model.tangent_ratio(n + len(tangents)))
        return condition(prior, x, y, ratios, variance, previous, tangents), warp
