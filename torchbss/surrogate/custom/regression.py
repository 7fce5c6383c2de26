"""The user's model of one output as the calls come in."""

from dataclasses import dataclass
from typing import Any

import gpytorch
import numpy as np
import torch

from torchbss.errors import warn
from torchbss.surrogate import warping
from torchbss.surrogate.component import Component, Fit
from torchbss.surrogate.custom import building, reading
from torchbss.surrogate.fitting.calibration import inflation, standardised_errors
from torchbss.surrogate.options import ModelOptions
from torchbss.surrogate.posterior import Process
from torchbss.surrogate.tuning import SURPRISE

_REFIT_GROWTH = 1.1  # autograd is slow, so a fit waits until the data have grown by this factor
_RESTART_GROWTH = 1.5  # the same for a fit from the model's own start, in case of a local optimum
_STEPS, _RESTART_STEPS = 20, 100
_BLIND = 3.0  # a deviation at the calls themselves, over their spread, that shows a wrong scale
_STIFF = 10.0  # a gap to them, in such deviations, that shows a kernel which cannot follow them


@dataclass(frozen=True)
class _Forecasts:
    """A `Fit` for a model that cannot leave one out: what it said of each call beforehand."""

    y: np.ndarray
    errors: np.ndarray
    sds: np.ndarray

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        return self.y - self.errors * self.sds, self.sds


class CustomRegression:
    def __init__(self, options: ModelOptions, sign: float) -> None:
        assert options.inputs is not None
        self.options = options
        self.sign = sign
        self.units = reading.UsersUnits(space=options.inputs)
        self.component: Component | None = None
        self.model: Any = None
        self.errors: list[float] = []
        self.sds: list[float] = []  # of the same forecasts, in the output's units
        self.fitted_at = self.restarted_at = 0
        self.warned: set[str] = set()

    def _fitted(self, x: torch.Tensor, y: torch.Tensor, surprised: bool) -> Any:
        n, contenders = len(x), []
        with building.exactly():
            if self.model is not None:
                building.inherit(model := building.build(self.options.model, x, y), self.model)
                due = surprised or n >= _REFIT_GROWTH * self.fitted_at
                if not due and isinstance(model, gpytorch.models.ExactGP):
                    return model.eval()
                contenders.append((building.fit(model, _STEPS), model))
            if n >= _RESTART_GROWTH * self.restarted_at:
                model, self.restarted_at = building.build(self.options.model, x, y), n
                contenders.append((building.fit(model, _RESTART_STEPS), model))
        self.fitted_at = n
        (_, trouble), model = min(contenders, key=lambda contender: contender[0])
        if trouble:
            self._warn("fit", f"model keeps its first hyperparameters, since {trouble}")
        return model

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self.warned:
            self.warned.add(kind)
            warn(message)

    def _misfit(self, posterior: Process, points: torch.Tensor, latent: np.ndarray) -> float:
        """The usual gap between the model's mean and its own calls, whose spread is 1."""
        mean, variance = torch.stack(posterior.moments(points)).cpu().numpy()
        gap, sd = np.median(np.abs(latent - mean)), np.median(variance + posterior.noise) ** 0.5
        if sd > _BLIND or gap > _STIFF * sd:
            self._warn(
                "scale",
                f"model misses its own calls by {gap:.2g} of their spread, and gives itself a "
                f"deviation of {sd:.2g}. Check its kernel and noise, and the scale of X and Y: "
                "BoTorch's transforms leave a spread below 1e-8 as it is",
            )
        return float(gap)

    def update(self, z: np.ndarray, values: np.ndarray, threshold: float) -> Component:
        """`z` and `values` extend those of the last update."""
        options, known, noisy = self.options, len(self.errors), self.options.noise is not None
        points, y = (torch.as_tensor(a, device=options.device) for a in (z, self.sign * values))
        errors = standardised_errors(self.component, points[known:], values[known:])
        sds = np.full(len(z) - known, values.std())
        if len(errors):
            if (last := self.component) is not None and last.warp is not None:
                variances = last.posterior.moments(points[known:])[1] + last.posterior.noise
                sds = variances.sqrt().cpu().numpy() * last.warp.scale * last.warp.spread
            self.model = self._fitted(self.units(points), y, not (np.abs(errors) < SURPRISE).all())
        warp = warping.make_warp("plain", values, threshold, len(values))
        latent, unit = warp(values), warp.scale * warp.spread
        own = reading.opaque(
            self.model, self.units, points, self.sign / unit, -threshold / unit, options.backend
        )
        posterior: Process = own
        fit: Fit
        self.sds.extend(sds)
        if (same := reading.transparent(own, self.units, points, latent)) is None:
            self.errors.extend(
                np.where(np.isnan(errors), (values - values.mean())[known:] / sds, errors)
            )
            fit = _Forecasts(latent, np.array(self.errors), np.array(self.sds) / unit)
        else:
            posterior, fit = same
            mean, sd = fit.leave_one_out()
            self.errors.extend(np.where(np.isnan(errors), ((latent - mean) / sd)[known:], errors))
        fused = same is not None and same[0].kernel is None
        self.component = Component(
            posterior,
            fit,
            type(self.model).__name__ + ", on the fused kernels" * fused,
            warp,
            inflation=inflation(np.array(self.errors)),
            noisy=noisy,
            model=self.model,
            misfit=0.0 if noisy else self._misfit(posterior, points, latent),
        )
        return self.component
