"""Whether a problem is the one that a file was saved for.

A law may be code, so the file holds its values at a few normal scores in its place.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbss.analysis import settings
from torchbss.problem.blocks.field import Field
from torchbss.problem.blocks.layout import Outline, columns_in, listed
from torchbss.problem.event import Event
from torchbss.problem.marginals.continuous import quietly
from torchbss.problem.space import Space

_SCORES = -6.0, -4.0, -2.0, -0.7, 0.1, 0.9, 2.5, 4.5, 6.5
_SAME = 1e-6  # in standard deviations: another machine may round a quantile otherwise
_WAVES = 8  # on which a field's modes are projected; at most so many can share an eigenvalue
_TIED = 1e-7  # the relative gap below which the order of two modes is left to rounding
_FAINT = 1e-3  # of the first mode: rounding moves the modes that are smaller than this

Fingerprint = dict[str, Any]


class Mismatch(ValueError):
    """Its argument says what differs."""


def _waves(field: Field) -> np.ndarray:
    """`(m, w)`: the same on every machine."""
    return np.sin(np.outer(np.arange(1.0, len(field.points) + 1) ** 2, np.arange(1, _WAVES + 1)))


def _taken(space: Space, scores: np.ndarray) -> Fingerprint:
    """The fields stay at their means."""
    z = torch.from_numpy(np.pad(scores, [(0, 0), (0, space.dimension - scores.shape[1])]))
    with quietly():
        values = space.values(z, strict=False).numpy()
        back = space.scores(np.nan_to_num(values))[:, : scores.shape[1]]
        joined = space.correlate(z / 3).numpy()[:, : scores.shape[1]]
    return {"scores": scores, "values": values, "back": back, "joined": joined}


def _of_field(field: Field) -> dict[str, np.ndarray]:
    modes, scores = field.expansion, torch.tensor(_SCORES, dtype=torch.float64, device="cpu")
    waves = modes.vectors.T @ _waves(field)
    return {
        "law": field.law.from_normal(scores).numpy(),
        "covariance": modes.vectors @ (modes.sizes[:, None] ** 2 * waves),
        "waves": waves,
    }


def fingerprint(space: Space) -> Fingerprint:
    every = np.tile(_SCORES, (len(space.marginals), 1))
    scores = np.random.default_rng(0).permuted(every, axis=1).T
    fields = {name: _of_field(field) for name, field in space.fields.items()}
    return _taken(space, scores) | {"fields": fields}


def _differs(ours: np.ndarray, theirs: np.ndarray, scale: Any = 1.0) -> np.ndarray:
    """For each column. A value's distance from the middle counts, and not that from 0."""
    with quietly():
        allowed = _SAME * (scale + np.abs(theirs - np.nanmedian(theirs, 0))) + 1e-13 * abs(theirs)
        same = (np.abs(ours - theirs) <= allowed) | (ours == theirs)
    return ~(same | (np.isnan(ours) & np.isnan(theirs))).all(0)


def _turned(name: str, field: Field, saved: dict[str, np.ndarray]) -> Field:
    """With the saved run's modes. Among equal eigenvalues, each machine makes its own choice."""
    modes, waves = field.expansion, _of_field(field)["waves"]
    if np.array_equal(waves, saved["waves"]):
        return field
    if waves.shape == saved["waves"].shape:
        vectors, ends = modes.vectors.copy(), -np.diff(modes.sizes) > _TIED * modes.sizes[1:]
        for tied in np.split(np.arange(field.rank), np.flatnonzero(ends) + 1):
            left, _, right = np.linalg.svd(waves[tied] @ saved["waves"][tied].T)
            vectors[:, tied] = vectors[:, tied] @ left @ right
        gaps = modes.sizes[:, None] * (vectors.T @ _waves(field) - saved["waves"])
        if np.abs(gaps).max() <= _FAINT * modes.sizes[0]:
            return replace(field, expansion=replace(modes, vectors=vectors))
    raise Mismatch(f"this machine splits the field {name!r} into other modes than the run had")


def _same_inputs(ours: Outline, theirs: Outline) -> None:
    if list(ours.inputs) != list(theirs.inputs):
        raise Mismatch(f"its inputs are {listed(ours.inputs)}, not {listed(theirs.inputs)}")
    for name, own in ours.inputs.items():
        if own != theirs.inputs[name] or (name in ours.fields) != (name in theirs.fields):
            raise Mismatch(f"its input {name!r} is of another kind or size")
    if changed := set(ours.random) ^ set(theirs.random):
        raise Mismatch(f"its input {ours.owners[min(changed)]!r} is a constant in only one of them")
    for name, (points, _) in ours.fields.items():
        saved = theirs.fields[name][0]
        if points.shape != saved.shape or _differs(points, saved, np.ptp(saved)).any():
            raise Mismatch(f"its field {name!r} has other points")


def matched(space: Space, outline: Outline, saved: Fingerprint, laws: dict[str, str]) -> Space:
    """The `space`, with the same coordinates as in the saved run, whose `laws` are in words."""
    _same_inputs(space.outline, outline)
    ours = _taken(space, saved["scores"])
    other = _differs(ours["values"], saved["values"], space.spreads)
    other[list(space.marginals)] |= _differs(ours["back"], saved["back"])
    for name, field in space.fields.items():
        own, theirs = _of_field(field), saved["fields"][name]
        other[space.blocks[name]] |= (
            _differs(own["law"], theirs["law"]).any()
            or _differs(own["covariance"], theirs["covariance"], np.ptp(own["covariance"])).any()
        )
    words = settings.laws(space)
    if names := [name for name, own in space.inputs.items() if other[columns_in(own)].any()]:
        now, then = words[names[0]], laws.get(names[0], "another")
        how = f"is {now}, not {then}" if now != then else f"({now}) gives other values"
        more = f", and those of {listed(names[1:])} differ too" * (len(names) > 1)
        raise Mismatch(f"the law of {names[0]!r} {how}{more}")
    if _differs(ours["joined"], saved["joined"]).any():
        raise Mismatch("its inputs have another correlation or copula")
    fields = {name: _turned(name, own, saved["fields"][name]) for name, own in space.fields.items()}
    return space if fields == space.fields else replace(space, fields=fields)


def same_event(ours: Event, theirs: Event, without: tuple[str, ...] = ()) -> None:
    def stated(event: Event) -> dict[str, Any]:
        names = {"outputs": list(event.outputs) or None, "times": list(event.times) or None}
        return names | settings.limits(event) | {"on_error": event.on_error}

    saved = stated(theirs)
    for name, value in stated(ours).items():
        if name not in without and value != saved[name]:
            raise Mismatch(f"it has {name}={value!r:.200}, not {saved[name]!r:.200}")
