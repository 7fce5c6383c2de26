"""The model of one output as the calls come in: when it is refitted, and how it is calibrated."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchbss.surrogate import warping
from torchbss.surrogate.belief import Component
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.choice import SAMPLE, Candidates, Observations
from torchbss.surrogate.local import local_factors
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.posterior import Solution, condition

_ALWAYS_REFIT = 80  # up to this many calls, the hyperparameters are refitted after each
_REFIT_GROWTH = 1.04  # and beyond, when the data have grown by this factor
_CHOICE_GROWTH = 1.15  # the same for the choice of model
_SURPRISE = 4.0  # an error of this many standard deviations brings both forward

_MEMORY = 0.8  # the weight of a prediction error, per call of age
_NOISY_MEMORY = 0.99  # noise does not change from call to call, as a misfit does
_TRUST = 1.0  # the model's own variance counts as this many errors of the predicted size
_LARGEST_ERROR = 10.0  # one wild error, since mended by the refit, must not rule for ever


class Regression:
    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.options, self.candidates = options, Candidates(options, dimension)
        self.component: Component | None = None
        self.errors: list[float] = []  # standardised, one per row, each made without that row
        self.fitted_at = self.chosen_at = 0

    def update(self, z: np.ndarray, values: np.ndarray, threshold: float) -> Component:
        """`z` and `values` extend those of the last update."""
        options, candidates, n, known = self.options, self.candidates, len(z), len(self.errors)
        moved = self.component is None or self._warp().threshold != threshold
        if self.component is not None and n == known and not moved:
            return self.component
        seen, errors = Observations(z, values, threshold), self._test(z[known:], values[known:])
        surprised = not (np.abs(errors) < _SURPRISE).all()
        allowed = warping.allows(candidates.best.warp, values, threshold)
        if not allowed:
            candidates.best = replace(candidates.best, warp="plain")
        growth = math.sqrt(_CHOICE_GROWTH) if surprised else _CHOICE_GROWTH
        choose = options.choose and (n >= growth * self.chosen_at or not allowed)
        if choose:
            candidates.choose(seen)
            self.chosen_at = n
        due = n <= _ALWAYS_REFIT or n >= (1.01 if surprised else _REFIT_GROWTH) * self.fitted_at
        solution, warp = self._solve(seen, refit=due or choose or moved)
        posterior = solution.freeze(
            candidates.features(candidates.best), options.device, options.backend
        )

        adaptive = options.choose and options.noise is None
        if adaptive or np.isnan(errors).any():
            mean, sd = solution.leave_one_out()
            left_out = (solution.y - mean) / sd
            stretched = solution.x * solution.prior.stretch
            if adaptive and (factors := local_factors(stretched, left_out)) is not None:
                posterior = replace(
                    posterior, local=torch.as_tensor(factors, device=options.device)
                )
                left_out /= np.sqrt(factors)
            errors = np.where(np.isnan(errors), left_out[known:], errors)
        self.errors.extend(errors)
        description = candidates.describe() + ", local variance" * (posterior.local is not None)
        noisy = options.noise is not None
        self.component = Component(
            posterior, solution, description, warp, inflation=self._inflation(), noisy=noisy
        )
        return self.component

    def _warp(self) -> warping.Warp:
        assert self.component is not None and self.component.warp is not None
        return self.component.warp

    def _test(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The errors of the standing model on new rows; NaN if there is none yet."""
        if self.component is None or not len(z):
            return np.full(len(z), np.nan)
        posterior = self.component.posterior
        moments = posterior.moments(torch.as_tensor(z, device=self.options.device))
        mean, variance = torch.stack(moments).cpu().numpy()
        return (self._warp()(values) - mean) / np.sqrt(variance + posterior.noise)

    def _inflation(self) -> float:
        errors = np.minimum(np.abs(self.errors[::-1]), _LARGEST_ERROR)
        weights = (_MEMORY if self.options.noise is None else _NOISY_MEMORY) ** np.arange(
            len(errors)
        )
        return max(1.0, math.sqrt((_TRUST + weights @ errors**2) / (_TRUST + weights.sum())))

    def _solve(self, seen: Observations, refit: bool) -> tuple[Solution, warping.Warp]:
        candidates, n = self.candidates, len(seen.z)
        model = candidates.model(candidates.best)
        x, warp = candidates.prepare(candidates.best, seen)
        previous = None if refit or self.component is None else self.component.solution
        if previous is None:
            steps = 40 if n <= SAMPLE or not (self.fitted_at or self.chosen_at) else 12
            reml.fit(model, x, warp(seen.values), candidates.known_noise(warp), steps)
            prior, ratio, self.fitted_at = model.prior(), model.noise_ratio(n), n
        else:
            prior, ratio, warp = previous.prior, previous.ratios[0], self._warp()
        noise = candidates.known_noise(warp)
        variance = None if noise is None else noise**2 / ratio
        return condition(prior, x, warp(seen.values), np.full(n, ratio), variance, previous), warp
