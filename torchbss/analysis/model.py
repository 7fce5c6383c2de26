"""A run's surrogate as a BoTorch model in the user's units."""

import copy

import numpy as np
import torch
from botorch.models.model import Model, ModelList
from torch import Tensor

from torchbss.analysis.conditioning import SurrogateModel
from torchbss.analysis.findings import Findings
from torchbss.problem.inputs import InputSpace
from torchbss.surrogate.belief import Component


class _Surrogate:
    """One output's posterior, at points in the user's units."""

    def __init__(self, component: Component, space: InputSpace, sign: float) -> None:
        assert component.warp is not None
        self._component, self._warp, self._space, self._sign = (
            component,
            component.warp,
            space,
            sign,
        )

    @property
    def dimension(self) -> int:
        return len(self._space.names)

    def _to_normal(self, X: Tensor) -> Tensor:
        """Exact values, with the slopes attached for gradients."""
        scores = []
        for column, law in self._space.marginals.items():
            x = X[..., column]
            z = torch.as_tensor(law.to_normal(np.clip(x.detach().numpy(), *law.support)))
            slope = (law.from_normal(z + 1e-5) - law.from_normal(z - 1e-5)) / 2e-5
            scores.append(z + (x - x.detach()) * torch.where(slope > 0, 1 / slope, 0.0))
        return self._space.decorrelate(torch.stack(scores, dim=-1))

    def _mean_and_slope(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The median, and the slope of the chord to the threshold, which keeps P(failure) exact."""
        level = latent.new_tensor(self._component.level)
        gap = latent - level
        gap = torch.where(gap.abs() < 1e-6, 1e-6, gap)
        slope = (self._warp.excess(level + gap) - self._warp.excess(level)) / gap
        return self._sign * (self._warp.threshold + self._warp.excess(latent)), slope

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        posterior = self._component.posterior
        left, right = (posterior.project(self._to_normal(X)) for X in (a, b))
        first, second = (self._mean_and_slope(posterior.mean(p))[1] for p in (left, right))
        return posterior.covariance(left, right) * first.unsqueeze(-1) * second.unsqueeze(-2)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        posterior = self._component.posterior
        mean, slope = self._mean_and_slope(posterior.mean(posterior.project(self._to_normal(X))))
        return mean, slope.square() * posterior.noise, slope.square() * posterior.smallest_variance


class _Outputs(ModelList):
    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> "_Outputs":
        """`Y` `(..., n, k)` has a column for each output."""
        return _Outputs(
            *(
                model.condition_on_observations(
                    X, Y[..., [j]], noise=None if noise is None else noise[..., [j]]
                )
                for j, model in enumerate(self.models)
            )
        )


def model_of(findings: Findings) -> Model | None:
    belief, space, event = findings.belief, findings.space, findings.event
    parts = [] if belief is None else [c for c in belief.components if c.warp is not None]
    models = [
        copy.deepcopy(part.model)
        if isinstance(part.model, Model)
        else SurrogateModel(_Surrogate(part, space, event.sign))
        for part in parts
    ]
    return _Outputs(*models) if len(models) > 1 else next(iter(models), None)
