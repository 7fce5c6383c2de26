"""A run's surrogate as a BoTorch model in the user's units."""

from typing import Any

import numpy as np
import torch
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, KernelLinearOperator
from torch import Tensor

from torchbss.analysis.findings import Findings
from torchbss.problem.inputs import InputSpace
from torchbss.surrogate.belief import Component

_LARGEST_DENSE = 2048  # points; beyond, the covariance is computed only where it is read


class SurrogateModel(Model):
    """The posterior of one output. It is frozen: it cannot be refitted or conditioned."""

    def __init__(self, component: Component, space: InputSpace, sign: float) -> None:
        super().__init__()
        assert component.warp is not None
        self._component, self._warp, self._space, self._sign = (
            component,
            component.warp,
            space,
            sign,
        )

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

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

    def _covariance(self, a: Tensor, b: Tensor) -> Tensor:
        posterior = self._component.posterior
        left, right = posterior.project(a), posterior.project(b)
        first, second = (self._mean_and_slope(posterior.mean(p))[1] for p in (left, right))
        return posterior.covariance(left, right) * first.unsqueeze(-1) * second.unsqueeze(-2)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """The joint posterior at `X` `(..., q, d)`, with a column for every input."""
        if X.ndim < 2 or X.shape[-1] != len(self._space.names):
            raise ValueError(
                f"X must have shape (..., q, {len(self._space.names)}), not {tuple(X.shape)}"
            )
        posterior, z = self._component.posterior, self._to_normal(X.double().cpu())
        mean, slope = self._mean_and_slope(posterior.mean(posterior.project(z)))
        extra = slope.square() * posterior.smallest_variance
        if isinstance(observation_noise, Tensor):
            extra = extra + observation_noise.squeeze(-1)
        elif observation_noise:
            extra = extra + slope.square() * posterior.noise
        if X.shape[-2] > _LARGEST_DENSE:
            covariance = KernelLinearOperator(z, z, self._covariance)
        else:
            covariance = DenseLinearOperator(self._covariance(z, z))
        result = GPyTorchPosterior(MultivariateNormal(mean, covariance.add_diagonal(extra)))
        return result if posterior_transform is None else posterior_transform(posterior=result, X=X)


def model_of(findings: Findings) -> Model | None:
    belief, space, event = findings.belief, findings.space, findings.event
    parts = [] if belief is None else [c for c in belief.components if c.warp is not None]
    models = [SurrogateModel(component, space, event.sign) for component in parts]
    return ModelList(*models) if len(models) > 1 else next(iter(models), None)
