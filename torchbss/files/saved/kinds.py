"""The records that a file may hold. Loading builds these and no others, so it runs no code.

The names of the kinds and of their fields are part of the format. To change one, raise the version
and translate the old name here.
"""

from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import torch

from torchbss import records
from torchbss.analysis.inputs.plane import Plane
from torchbss.files.journal import Call
from torchbss.files.saved.archive import Damaged
from torchbss.integration.sampled import Sampled
from torchbss.integration.transport import Transported
from torchbss.methods.adaptive.design.region import Region
from torchbss.methods.queries import Purpose
from torchbss.ops.process import Factors, Family
from torchbss.problem.blocks.layout import Outline
from torchbss.problem.event import Event
from torchbss.problem.families.member import Chart
from torchbss.problem.space import Space
from torchbss.surrogate import features, warping
from torchbss.surrogate.belief import Belief, Output
from torchbss.surrogate.component import Columns, Component, Envelope, LeftOut
from torchbss.surrogate.gradients.projection import Projected
from torchbss.surrogate.outputs.coarse import Coarse
from torchbss.surrogate.posterior import Posterior

KINDS: dict[str, Any] = {
    "stage": records.Stage,
    "step": records.Step,
    "leave_one_out": records.LeaveOneOut,
    "mode": records.Mode,
    "exceedance": records.Exceedance,
    "outline": Outline,
    "event": Event,
    "sampled": Sampled,
    "call": Call,
    "plane": Plane,
    "region": Region,
    # The surrogate.
    "belief": Belief,
    "output": Output,
    "component": Component,
    "envelope": Envelope,
    "columns": Columns,
    "left_out": LeftOut,
    "warp": warping.Warp,
    "reciprocal": warping.Reciprocal,
    "posterior": Posterior,
    "factors": Factors,
    "features": features.Features,
    "of_values": features.OfValues,
    "pointwise": features.Pointwise,
    "projected": Projected,
    "coarse": Coarse,
    "transported": Transported,
}
_NAMES = {kind: name for name, kind in KINDS.items()}


class HoldsCode(Exception):
    """The surrogate rests on the user's own kernel, model or earlier laws."""


@dataclass
class Opener:
    """The laws are left out, as they may be code."""

    fits: dict[int, tuple[Any, LeftOut]] = field(default_factory=dict)  # with their solutions

    def __call__(self, record: Any) -> tuple[str, dict[str, Any]]:
        if type(record) not in _NAMES:
            raise HoldsCode(type(record).__name__)
        own = {entry.name: getattr(record, entry.name) for entry in fields(record)}
        if "space" in own:
            own["space"] = own["space"] is not None
        if isinstance(record, Belief):
            own["survey"] = record.survey()
        elif isinstance(record, Component):
            if (key := id(fit := record.solution)) not in self.fits:
                self.fits[key] = fit, LeftOut(fit.y, *fit.leave_one_out(), len(self.fits))
            own["solution"] = self.fits[key][1]
        elif isinstance(record, Transported) and isinstance(record.to_old, Chart):
            own["to_old"] = None
        return _NAMES[type(record)], own


def _check(belief: Belief) -> None:
    """The fused kernels trust their indices and shapes. Plain torch tries them first."""
    for part in (*belief.components, *belief.survey()):
        assert isinstance(posterior := part.posterior, Posterior)
        own, z = posterior.factors, belief.called[:1]
        posterior.mean(posterior.project(z))
        indices = own.terms, own.axes, None if own.curves is None else own.curves[:, 0]
        if any((index < 0).any() for index in indices if index is not None):
            raise Damaged("an index is negative")


@dataclass
class Builder:
    space: Space | None = None
    chart: Chart | None = None  # for a member of a family
    fits: dict[int, LeftOut] = field(default_factory=dict)

    def __call__(self, name: str, own: dict[str, Any]) -> Any:
        kind = KINDS[name]
        if kind is Belief:
            own["survey"] = partial(tuple, own["survey"])
            own["space"] = self.space if own["space"] else None
        elif kind is features.OfValues:
            assert self.space is not None
            own["space"] = (self.chart.joint if self.chart else self.space).quick()
        elif kind is Transported:
            own["to_old"] = self.chart
        elif kind is Factors:
            own["family"] = Family(own["family"])
        elif kind is Call:
            own["purpose"] = Purpose(own["purpose"])
        record = kind(**own)
        if kind is Belief:
            with torch.no_grad():
                _check(record)
        return self.fits.setdefault(record.number, record) if kind is LeftOut else record
