"""The model of one output as the calls come in: its choice, its refits and its calibration."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchbss.ops.interface import Family
from torchbss.surrogate import reml, warping
from torchbss.surrogate.belief import Component
from torchbss.surrogate.features import Features
from torchbss.surrogate.kriging import Kriging, stock_kernel
from torchbss.surrogate.posterior import Solution, condition

_FAMILIES = (Family.MATERN32, Family.MATERN52, Family.GAUSSIAN)
_FAMILY_NAMES = ("Matérn 1/2", "Matérn 3/2", "Matérn 5/2", "Gaussian")

_MARGIN = 3.0  # in -2 log likelihood, charged for each departure from the plain model
_ALWAYS_REFIT = 80  # up to this many calls, the hyperparameters are refitted after each
_REFIT_GROWTH = 1.04  # and beyond, when the data have grown by this factor
_CHOICE_GROWTH = 1.12  # the same for the choice of model
_CHOICE_SAMPLE = 200  # models are compared on at most this many calls, or 3 d
_SURPRISE = 4.0  # an error of this many standard deviations brings the next refit forward

_MEMORY = 0.8  # the weight of a prediction error, per call of age
_TRUST = 1.0  # the model's own variance counts as this many errors of the predicted size
_LARGEST_ERROR = 10.0  # one wild error, since mended by the refit, must not rule for ever


@dataclass(frozen=True)
class ModelOptions:
    spaces: dict[str, Features]  # the first is the plain choice
    device: torch.device
    backend: str
    noise: float | str | None = None
    kernel: Any = None  # the user's GPyTorch kernel
    trend: str = "constant"
    choose: bool = False  # whether the space, the warp and the smoothness are chosen from the data
    jumps: bool = False  # whether an output that jumps at the threshold is modelled by its signs


@dataclass(frozen=True)
class _Choice:
    space: str
    warp: str = "plain"
    family: Family = Family.MATERN52


class Regression:
    def __init__(self, options: ModelOptions, dimension: int) -> None:
        self.options, self.dimension = options, dimension
        self.plain = self.choice = _Choice(next(iter(options.spaces)))
        self.models: dict[_Choice, Kriging] = {}
        self.component: Component | None = None
        self.errors: list[float] = []  # standardised, one per row, each made before seeing it
        self.fitted_at = self.chosen_at = 0
        self.z, self.values, self.threshold = np.empty((0, dimension)), np.empty(0), math.nan

    def update(self, z: np.ndarray, values: np.ndarray, threshold: float) -> Component:
        """`z` and `values` extend those of the last update."""
        n, known = len(z), len(self.z)
        if self.component is not None and n == known and threshold == self.threshold:
            return self.component
        errors = self._test(z[known:], values[known:])
        self.z, self.values, self.threshold = z, values, threshold
        surprised = not (np.abs(errors) < _SURPRISE).all()
        allowed = warping.allows(self.choice.warp, values, threshold)
        if not allowed:
            self.choice = replace(self.choice, warp="plain")
        soon = math.sqrt(_CHOICE_GROWTH) if surprised else _CHOICE_GROWTH
        choose = self.options.choose and (n >= soon * self.chosen_at or not allowed)
        if choose:
            self._choose()
        refit = n <= _ALWAYS_REFIT or n >= (1.01 if surprised else _REFIT_GROWTH) * self.fitted_at
        moved = self.component is None or self._warp().threshold != threshold
        solution, warp = self._solve(refit or choose or moved)
        if np.isnan(errors).any():
            mean, sd = solution.leave_one_out()
            errors = np.where(np.isnan(errors), ((solution.y - mean) / sd)[known:], errors)
        self.errors.extend(errors)
        options = self.options
        self.component = Component(
            solution.freeze(options.spaces[self.choice.space], options.device, options.backend),
            solution,
            self._describe(),
            warp,
            inflation=self._inflation(),
            noisy=options.noise is not None,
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
        memory = _MEMORY if self.options.noise is None else 0.99
        weights = memory ** np.arange(len(errors))
        return max(1.0, math.sqrt((_TRUST + weights @ errors**2) / (_TRUST + weights.sum())))

    def _new_model(self, family: Family) -> Kriging:
        options = self.options
        own = options.kernel is not None
        kernel = copy.deepcopy(options.kernel) if own else stock_kernel(family, self.dimension)
        model = Kriging(kernel, self.dimension, options.trend, options.noise is not None)
        if own and kernel.has_lengthscale and kernel.raw_lengthscale.requires_grad:
            kernel.raw_lengthscale.data.clamp_(min=0.0)
        return model

    def _model(self, choice: _Choice) -> Kriging:
        if choice not in self.models:
            model = self.models[choice] = self._new_model(choice.family)
            if choice != self.choice and self.choice in self.models:
                sources = self.models[self.choice].parameters()
                for target, source in zip(model.parameters(), sources, strict=True):
                    target.data.copy_(source.data)
        return self.models[choice]

    def _data(self, choice: _Choice) -> tuple[np.ndarray, warping.Warp]:
        x = self.options.spaces[choice.space](torch.as_tensor(self.z, device=self.options.device))
        early = 2 * self.dimension + 4
        return x.cpu().numpy(), warping.make_warp(choice.warp, self.values, self.threshold, early)

    def _known_noise(self, warp: warping.Warp) -> float | None:
        noise = self.options.noise
        return noise / (warp.scale * warp.spread) if isinstance(noise, float) else None

    def _score(self, choice: _Choice, model: Kriging, rows: np.ndarray) -> float:
        x, warp = self._data(choice)
        values = self.values[rows]
        loss = reml.fit(model, x[rows], warp(values), self._known_noise(warp), steps=30)
        departures = sum(a != b for a, b in zip(*map(_parts, (choice, self.plain)), strict=True))
        return loss - 2 * (len(rows) - 1) * warp.log_slope(values).mean() + _MARGIN * departures

    def _neighbours(self) -> list[_Choice]:
        choice, options = self.choice, self.options
        near = [replace(choice, space=space) for space in options.spaces]
        if options.kernel is None:
            near += [replace(choice, family=family) for family in _FAMILIES]
        if options.noise is None:  # noise is additive on the user's scale alone
            rung = warping.LADDER.index(choice.warp) if choice.warp in warping.LADDER else 0
            warps = ["plain", *warping.LADDER[max(rung - 1, 0) : rung + 2]]
            warps += ["log"] if warping.allows("log", self.values, self.threshold) else []
            near += [replace(choice, warp=warp) for warp in warps]
        return near

    def _choose(self) -> None:
        """Walk to the best model, changing one thing at a time."""
        n, limit = len(self.z), max(_CHOICE_SAMPLE, 3 * self.dimension)
        rows = np.unique(np.linspace(0, n - 1, min(n, limit)).round().astype(int))
        scores = {self.choice: self._score(self.choice, self._model(self.choice), rows)}
        fresh = self._new_model(self.choice.family)  # a warm start may sit in a local optimum
        if (
            self.chosen_at
            and (score := self._score(self.choice, fresh, rows)) < scores[self.choice]
        ):
            self.models[self.choice], scores[self.choice] = fresh, score
        for _ in range(3):
            for choice in self._neighbours():
                if choice not in scores:
                    scores[choice] = self._score(choice, self._model(choice), rows)
            best = min(scores, key=lambda choice: scores[choice])
            if best == self.choice:
                break
            self.choice = best
        self.chosen_at = n

    def _solve(self, refit: bool) -> tuple[Solution, warping.Warp]:
        model, n = self._model(self.choice), len(self.z)
        x, warp = self._data(self.choice)
        previous = None if refit or self.component is None else self.component.solution
        if previous is None:
            steps = 40 if n <= _CHOICE_SAMPLE or not self.fitted_at else 12
            reml.fit(model, x, warp(self.values), self._known_noise(warp), steps)
            prior, ratio, self.fitted_at = model.prior(), model.noise_ratio(n), n
        else:
            prior, ratio, warp = previous.prior, previous.ratios[0], self._warp()
        noise = self._known_noise(warp)
        variance = None if noise is None else noise**2 / ratio
        return condition(prior, x, warp(self.values), np.full(n, ratio), variance, previous), warp

    def _describe(self) -> str:
        choice, kernel = self.choice, self.options.kernel
        name = _FAMILY_NAMES[choice.family] if kernel is None else type(kernel).__name__
        output = choice.warp.split()[0]
        return f"{name}, {self.options.trend} trend, {choice.space} inputs, {output} output"


def _parts(choice: _Choice) -> tuple[Any, ...]:
    return choice.space, choice.warp, choice.family
