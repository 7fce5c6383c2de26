"""Criteria that look at each candidate's own posterior only."""

from abc import abstractmethod
from typing import Any

import torch
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from torchbss import arguments
from torchbss.criteria import formulas
from torchbss.ops import normal
from torchbss.plugin.gaussian import ThresholdAcquisition


class _PointwiseAcquisition(ThresholdAcquisition):
    @abstractmethod
    def _log_score(self, h: Tensor, sd: Tensor) -> Tensor: ...

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """From batches `(..., q, d)` to the log of their points' summed scores `(...)`.

        Each point's deviation is what remains once the pending points, and those before it in the
        batch, are called.
        """
        gaussian, points = self._gaussian, self._with_pending(X)
        mean, covariance = gaussian.joint(points)
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        if points.shape[-2] > 1:
            root = gaussian.root(gaussian.joint(points, noise=True)[1])
            variance = torch.maximum(variance - root.tril(-1).square().sum(-1), 1e-12 * variance)
        sd = gaussian.floored(variance, mean).sqrt()
        scores = self._log_score((mean - self.threshold) / sd, sd)
        return scores[..., -X.shape[-2] :].logsumexp(-1).clamp_min(-1e30).to(X)


class qLogU(_PointwiseAcquisition):
    """The log probability of misclassification, log Φ(-U), for Echard's U = |μ - threshold| / σ.

    The arguments are those of `qLogSUR`. Like the other pointwise criteria, it ignores the input
    law, so maximise it over particles with `optimize_acqf_discrete`.
    """

    def __init__(
        self,
        model: Any,
        threshold: float,
        X_pending: Tensor | None = None,
        posterior_transform: Any = None,
    ) -> None:
        super().__init__(model, threshold, X_pending, posterior_transform)

    def _log_score(self, h: Tensor, sd: Tensor) -> Tensor:
        return normal.log_cdf(-h.abs())


class qLogEFF(_PointwiseAcquisition):
    """The log of Bichon's expected feasibility, E max(0, κσ - |f - threshold|)."""

    _power = 1

    def __init__(
        self,
        model: Any,
        threshold: float,
        kappa: float = 2.0,
        X_pending: Tensor | None = None,
        posterior_transform: Any = None,
    ) -> None:
        super().__init__(model, threshold, X_pending, posterior_transform)
        self.kappa = arguments.positive("kappa", kappa)

    def _log_score(self, h: Tensor, sd: Tensor) -> Tensor:
        return formulas.log_feasibility(h, sd, self._power, self.kappa)


class qLogRanjan(qLogEFF):
    """The log of Ranjan's expected improvement, E max(0, (κσ)² - (f - threshold)²)."""

    _power = 2
