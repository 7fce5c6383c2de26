"""Choosing a model by restricted likelihood: input space, axes, output warp and smoothness."""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchbss.ops.process import Family
from torchbss.surrogate import tuning, warping
from torchbss.surrogate.features import Features, Pointwise, separated
from torchbss.surrogate.fitting import reml
from torchbss.surrogate.fitting.curves import CurveKernel
from torchbss.surrogate.fitting.kriging import Kriging, stock_kernel
from torchbss.surrogate.fitting.origin import can_fit_origin, fit_origin
from torchbss.surrogate.gradients.tangents import Tangents
from torchbss.surrogate.options import Aid, ModelOptions

_FAMILIES = (Family.MATERN32, Family.MATERN52, Family.GAUSSIAN)
_FAMILY_NAMES = ("Matérn 1/2", "Matérn 3/2", "Matérn 5/2", "Gaussian")

_SHIFTED_LOG = "shifted-log"
_SETTLED = 3  # times d + 5 calls: with fewer, scatter or learnt axes would explain anything


@dataclass(frozen=True)
class Choice:
    space: str
    turned: bool = False  # whether the axes are learnt
    warp: str = "plain"
    family: Family = Family.MATERN52
    curved: bool = False  # whether the kernel is a `CurveKernel`
    scattered: bool = False
    separate: bool = False  # whether each state of an input has an effect of its own
    pointwise: bool = False  # whether fields are seen at points, and not by their modes


@dataclass(frozen=True)
class Sample:
    z: np.ndarray
    values: np.ndarray  # with the event's sign; `(n, c)` for outputs that share the model
    threshold: Any  # a number, or `(c,)`
    probes: np.ndarray  # (n,) whether each call lies beyond the modes that matter
    tangents: Tangents | None = None
    # The inputs and the warp of each choice so far, which all its families share.
    prepared: dict[Choice, tuple[np.ndarray, warping.Warp]] = field(default_factory=dict)


def _state(model: Kriging) -> list[torch.Tensor]:
    return [*model.parameters(), *([model.covar_module.inputs] if model.curved else [])]


class Candidates:
    """The models tried so far, each keeping its hyperparameters as a warm start."""

    def __init__(
        self,
        options: ModelOptions,
        dimension: int,
        partial: bool = False,
        coarse: Aid | None = None,
    ) -> None:
        """Spaces that are `partial` have learnt axes, and leave the others to the scatter."""
        self.options, self.partial, self.coarse = options, partial, coarse
        self.dimension = dimension + bool(coarse)
        self.scattered = options.stochastic or partial  # whether every model has scatter
        self.plain = Choice(next(iter(options.spaces)), scattered=self.scattered)
        # Scatter cannot be told from noise of unknown size, and atoms would repeat it.
        self.may_scatter = (
            options.choose
            and options.noise != "estimate"
            and (options.stochastic or not options.countable)
        )
        few = tuning.GRADIENT_INPUTS if options.gradients else tuning.FEW_INPUTS
        if options.choose and options.kernel is None and dimension > few:
            self.plain = replace(self.plain, curved=True, scattered=self.may_scatter)
        own = separated(options.spaces[self.plain.space])
        self.states = len(own.atoms) if own and options.kernel is None else 0
        inputs, self.pointwise = options.inputs, None
        if self.plain.curved and self.may_scatter and inputs is not None and inputs.fields:
            self.pointwise = Pointwise.of(inputs)
        self.best = self.plain
        self.models: dict[Choice, Kriging] = {}
        self.rotation: torch.Tensor | None = None  # shared by the turned choices

    def _new_model(self, choice: Choice, like: Kriging | None = None) -> Kriging:
        options, states = self.options, self.states * choice.separate
        d, trend = self.dimension + states, options.trend
        if choice.curved:
            weights = np.ones(self.dimension - bool(self.coarse))
            if choice.pointwise and self.pointwise:
                weights = np.ones(self.pointwise.dimension)
            elif options.inputs:
                weights = options.inputs.weights
            weights = self.coarse.weights(weights) if self.coarse else weights
            d, trend = len(weights) + states, "constant"
            kernel = CurveKernel(d, np.append(weights, [weights[0]] * states))
        elif (kernel := copy.deepcopy(options.kernel)) is None:
            kernel = stock_kernel(choice.family, d)
        model = Kriging(kernel, d, trend, options.noise is not None, choice.scattered, states)
        if like is None or like.curved != choice.curved or (like.curved and like.dimension != d):
            return model
        for target, source in zip(_state(model), _state(like), strict=True):
            shared = tuple(map(slice, map(min, target.shape, source.shape)))  # states come last
            target.data[shared] = source.data[shared]
        return model

    def model(self, choice: Choice) -> Kriging:
        if choice not in self.models:
            alike = (choice.turned, choice.pointwise) == (self.best.turned, self.best.pointwise)
            self.models[choice] = self._new_model(
                choice, self.models.get(self.best) if alike else None
            )
        return self.models[choice]

    def features(self, choice: Choice) -> Features:
        own = self.options.spaces[choice.space]
        own = (choice.separate and separated(own)) or own
        own = replace(
            own, pointwise=self.pointwise if choice.pointwise else None, coarse=self.coarse
        )
        return replace(own, rotation=self.rotation if choice.turned else None)

    def prepare(self, choice: Choice, seen: Sample) -> tuple[np.ndarray, warping.Warp]:
        key = replace(choice, family=Family.MATERN52, curved=False, scattered=False)
        if key not in seen.prepared:
            x, name, origin = self.features(choice).of(seen.z), choice.warp, 0.0
            if name == _SHIFTED_LOG:
                name, origin = "log", fit_origin(x, seen.values, seen.threshold)
            early = tuning.early_calls(self.dimension)
            warp = warping.make_warp(name, seen.values, seen.threshold, early, origin)
            seen.prepared[key] = x, warp
        return seen.prepared[key]

    def tangents(self, choice: Choice, seen: Sample, warp: warping.Warp) -> Tangents | None:
        """As the model sees them."""
        if (own := seen.tangents) is None:
            return None
        rises = own.rises * np.exp(warp.log_slope(seen.values))[own.owners]
        return replace(own, x=self.features(choice).of(own.x), rises=rises)

    def known_noise(self, warp: warping.Warp) -> float | None:
        noise = self.options.noise
        return noise / (warp.scale * warp.spread) if isinstance(noise, float) else None

    def _score(
        self, choice: Choice, model: Kriging, seen: Sample, rivals: Iterable[float] = ()
    ) -> float:
        """Only as exact as is needed to compare it with the `rivals`."""
        x, warp = self.prepare(choice, seen)
        cost = tuning.DEPARTURE * len(vars(choice).items() - vars(self.plain).items())
        cost -= 2 * (len(x) - 1) * warp.log_slope(seen.values).mean()
        if (tangents := self.tangents(choice, seen, warp)) is not None:
            cost -= 2 * warp.log_slope(seen.values)[tangents.owners].sum()
        cost += tuning.ORIGIN * (choice.warp == _SHIFTED_LOG)
        cost += (tuning.SCATTER - tuning.DEPARTURE) * (choice.scattered > self.plain.scattered)
        # Another kind of model may first have to leave a flat place, where it would seem hopeless.
        # Curves gain slowly and for long, so their trials are never cut short either.
        alike = choice.scattered == self.best.scattered and not (choice.curved or self.best.curved)
        rival = min(rivals, default=math.inf) - cost if alike else None
        y, noise = warp(seen.values), self.known_noise(warp)
        loss = reml.fit(model, x, y, noise, tuning.STEPS_TRIAL, rival, tangents, seen.probes)
        return loss + cost + self.cost_of_axes(choice, model)

    def cost_of_axes(self, choice: Choice, model: Kriging) -> float:
        """Only the axes along which the output varies are pinned by the data."""
        if not choice.turned:
            return 0.0
        rates = 1 / model.covar_module.lengthscale.detach().numpy().ravel()[: self.dimension]
        active = np.count_nonzero(rates > tuning.ACTIVE * rates.max())
        return float(tuning.ANGLE * active * (self.dimension - (active + 1) / 2))

    def _neighbours(self, seen: Sample) -> list[Choice]:
        best, options = self.best, self.options
        near = [replace(best, space=space, turned=False) for space in options.spaces]
        n, d = len(seen.z), self.dimension
        near += [replace(best, separate=not best.separate)] * bool(self.states)
        if self.pointwise and best.curved:
            near += [replace(best, pointwise=not best.pointwise)]
        if options.kernel is None and not best.curved:
            near += [replace(best, family=family) for family in _FAMILIES]
        if self.plain.curved and d <= tuning.MOST_TURNED_INPUTS and n >= tuning.tested_plane(d):
            other = Choice(best.space, warp=best.warp, scattered=self.scattered)
            near += [
                other if best.curved else replace(self.plain, space=best.space, warp=best.warp)
            ]
        if self.may_scatter and not (best.curved or self.scattered) and n >= _SETTLED * (d + 5):
            near += [replace(best, scattered=not best.scattered)]
        if options.noise is None:  # noise is additive on the user's scale alone
            rung = warping.LADDER.index(best.warp) if best.warp in warping.LADDER else 0
            warps = ["plain", "asinh median", *warping.LADDER[max(rung - 1, 0) : rung + 2]]
            warps += ["log"] if warping.allows("log", seen.values, seen.threshold) else []
            near += [replace(best, warp=warp) for warp in warps]
            if can_fit_origin(n, d) and seen.values.ndim == 1:
                near += [
                    replace(best, warp=_SHIFTED_LOG, space=space)
                    for space in options.spaces
                    if not best.turned or space == best.space
                ]
        return near

    def _turn(self, seen: Sample) -> Choice:
        """Learn axes for the best model, from its own if it has any."""
        best, turned = self.best, replace(self.best, turned=True)
        model = self._new_model(best, like=self.models[best])
        x, warp = self.prepare(best, seen)
        tangents = self.tangents(best, seen, warp)
        axes = reml.fit_axes(model, x, warp(seen.values), self.known_noise(warp), tangents)
        rotation = torch.from_numpy(axes)
        self.rotation = (
            self.rotation @ rotation if best.turned and self.rotation is not None else rotation
        )
        self.models = {c: m for c, m in self.models.items() if not c.turned} | {turned: model}
        seen.prepared.clear()
        return turned

    def choose(self, seen: Sample) -> None:
        """Walk to the best model, changing one thing at a time."""
        n, d = len(seen.z), self.dimension
        if n > (most := max(tuning.MOST_COMPARED, 3 * d)):
            rows = np.linspace(0, n - 1, most).round().astype(int)
            if (own := seen.tangents) is not None:
                rows = np.union1d(rows, own.owners)
                own = replace(own, owners=rows.searchsorted(own.owners))
            seen = Sample(seen.z[rows], seen.values[rows], seen.threshold, seen.probes[rows], own)
        warm = self.best in self.models
        # A fit of curves does not converge in one trial, so all of them start from the same place.
        self.models = {c: m for c, m in self.models.items() if c == self.best or not c.curved}
        for choice in self._neighbours(seen) if self.best.curved else ():
            self.model(choice)
        scores = {self.best: self._score(self.best, self.model(self.best), seen)}
        if warm and not self.options.late:  # a warm start may sit in a local optimum
            fresh = self._new_model(self.best)
            if (score := self._score(self.best, fresh, seen, scores.values())) < scores[self.best]:
                self.models[self.best], scores[self.best] = fresh, score
        if (
            self.options.kernel is None
            and not (self.best.curved or self.partial)
            and 1 < d <= tuning.MOST_TURNED_INPUTS
            and n >= _SETTLED * (d + 5)
        ):
            turned = self._turn(seen)
            scores[turned] = self._score(turned, self.models[turned], seen, scores.values())
            self.best = min(scores, key=lambda choice: scores[choice])
        for _ in range(1 if self.best.curved else 3):
            for choice in self._neighbours(seen):
                if choice not in scores and not self.options.late:
                    scores[choice] = self._score(choice, self.model(choice), seen, scores.values())
            previous, self.best = self.best, min(scores, key=lambda choice: scores[choice])
            if self.best == previous:
                break

    def describe(self) -> str:
        best, kernel = self.best, self.options.kernel
        name = _FAMILY_NAMES[best.family] if kernel is None else type(kernel).__name__
        inputs = f"{best.space} inputs" + " on learnt axes" * best.turned
        inputs += ", fields at points" * best.pointwise
        trend = "a curve for each input" if best.curved else f"{self.options.trend} trend"
        scatter = ", an effect for each state" * best.separate + ", scatter" * best.scattered
        return f"{name}, {trend}, {inputs}, {best.warp.split()[0]} output{scatter}"
