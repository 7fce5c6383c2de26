"""Input constructors, through which Ax builds the acquisition functions."""

from typing import Any

from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from torch import Tensor

from torchbss.errors import warn
from torchbss.plugin.integral import qLogSUR, qLogTargetedIMSE
from torchbss.plugin.pointwise import qLogEFF, qLogRanjan, qLogU


def _unsigned(transform: Any) -> Any:
    """Ax negates an objective that is minimised, which would move the threshold in silence."""
    if isinstance(transform, ScalarizedPosteriorTransform):
        chosen = transform.weights[transform.weights != 0]
        if chosen.tolist() == [-1.0] and not transform.offset:
            return ScalarizedPosteriorTransform(-transform.weights)
    return transform


def _warn_if_standardised(training_data: Any) -> None:
    y = getattr(training_data, "Y", None)
    if y is not None and len(y) > 1 and y.mean().abs() + (y.std() - 1).abs() < 1e-6:
        warn(
            "the outcomes are standardised. If Ax did that, the threshold is now in the wrong "
            "units: give the generator transforms=[]"
        )


@acqf_input_constructor(qLogU)
def _common(
    model: Any,
    threshold: float,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    training_data: Any = None,
) -> dict[str, Any]:
    _warn_if_standardised(training_data)
    return {
        "model": model,
        "threshold": threshold,
        "X_pending": X_pending,
        "posterior_transform": _unsigned(posterior_transform),
    }


@acqf_input_constructor(qLogEFF, qLogRanjan)
def _feasibility(
    model: Any,
    threshold: float,
    kappa: float = 2.0,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    training_data: Any = None,
) -> dict[str, Any]:
    return _common(model, threshold, X_pending, posterior_transform, training_data) | {
        "kappa": kappa
    }


@acqf_input_constructor(qLogSUR)
def _sur(
    model: Any,
    threshold: float,
    particles: Tensor,
    weights: Tensor | None = None,
    criterion: str = "J4",
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    training_data: Any = None,
) -> dict[str, Any]:
    own = {"particles": particles, "weights": weights, "criterion": criterion}
    return _common(model, threshold, X_pending, posterior_transform, training_data) | own


@acqf_input_constructor(qLogTargetedIMSE)
def _targeted(
    model: Any,
    threshold: float,
    particles: Tensor,
    weights: Tensor | None = None,
    window: float = 0.0,
    X_pending: Tensor | None = None,
    posterior_transform: Any = None,
    training_data: Any = None,
) -> dict[str, Any]:
    own = {"particles": particles, "weights": weights, "window": window}
    return _common(model, threshold, X_pending, posterior_transform, training_data) | own
