"""Vectors and fields as users state them. They are checked once they have a name."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchbss import arguments, words
from torchbss.problem.blocks.expansion import expansion
from torchbss.problem.blocks.field import Field
from torchbss.problem.blocks.kernels import correlation_of
from torchbss.problem.marginals.conditional import is_conditional
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.marginals.reading import as_marginal, is_constant

_RAREST = 8.0  # a measurement with such a score is taken for a mistake


@dataclass(frozen=True, eq=False)
class Vector:
    law: Any
    size: Any

    def laws(self) -> list[Any]:
        if isinstance(self.law, Vector | StatedField):
            raise TypeError("a vector takes the law of one number, not another block")
        return [self.law] * arguments.count("size", self.size, 1, arguments.MAX_BLOCK)


def _array(name: str, given: Any) -> np.ndarray:
    try:
        array = np.array(given.detach().cpu().numpy() if hasattr(given, "detach") else given, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, not {given!r:.200}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but one is {array[~np.isfinite(array)][0]}")
    return array


def _points(name: str, given: Any) -> np.ndarray:
    if (points := _array(name, given)).ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} must have the shape (m,) or (m, k), not {points.shape}")
    return points.reshape(len(points), -1)


def _law(law: Any) -> Marginal:
    own = None if is_constant(law) or is_conditional(law) else as_marginal("of a field", law)
    if not isinstance(own, Marginal) or own.atoms is not None:
        raise ValueError(
            "a field needs one continuous law. For classes, or a law that depends on other inputs, "
            "give it stats.norm(), and transform its values in the simulator"
        )
    return own


def _measured(given: Any, law: Marginal, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The places, and the scores there."""
    if given is None:
        return np.empty((0, axes)), np.empty(0)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"given must be a pair (places, values), not {given!r:.200}")
    places, values = (
        _array("the places in given", given[0]),
        _array("the values in given", given[1]),
    )
    values, places = np.atleast_1d(values), np.atleast_1d(places)
    if places.ndim == 1 and (axes == 1 or len(places) in (0, axes)):
        places = places.reshape(-1, axes)
    if values.ndim != 1 or places.shape != (len(values), axes):
        raise ValueError(
            f"given must have places (p, {axes}) and values (p,), not {places.shape} and "
            f"{values.shape}"
        )
    arguments.count("the number of values in given", len(values), 0, arguments.MAX_INPUTS)
    scores, (low, high) = law.to_normal(values), law.support
    possible = (low < values) & (values < high) & (np.abs(scores) < _RAREST)
    if not possible.all():
        raise ValueError(
            f"the value {values[~possible][0]:g} in given lies outside the range of its law, "
            f"{low:g} to {high:g}, or too far out in its tail: check the units"
        )
    return places, scores


def _terms(terms: Any, count: int) -> int | None:
    most, entries = arguments.MAX_FIELD
    if count > most or (terms is None and count > arguments.MAX_INPUTS):
        raise ValueError(
            f"it has {count:,} points, and a field takes {arguments.MAX_INPUTS:,}, or {most:,} "
            "with terms=: give it fewer points, and interpolate in the simulator"
        )
    highest = np.inf if count <= arguments.MAX_INPUTS else entries // count
    return None if terms is None else arguments.count("terms", terms, 1, highest)


@dataclass(frozen=True, eq=False)
class StatedField:
    points: Any
    law: Any
    kernel: Any
    length: Any
    given: Any
    terms: Any

    def built(self) -> Field:
        points, law = _points("points", self.points), _law(self.law)
        (count, axes), terms = points.shape, _terms(self.terms, len(points))
        if axes > max(count, 4):
            raise ValueError(f"points has the shape {points.shape}: give a row for each point")
        correlation = correlation_of(self.kernel, self.length, axes)
        places, scores = _measured(self.given, law, axes)
        modes = expansion(correlation, points, places, scores, terms)
        text = f"field at {count:,} points, each {law.words}, kernel {words.of_object(self.kernel)}"
        text += "" if self.length is None else f", length {words.plain(self.length)}"
        text += f", measured at {len(scores):,} place(s)" * bool(len(scores))
        return Field(points, law, modes, places, text + f", {terms} terms" * bool(terms))

    @cached_property
    def dropped(self) -> float:
        """The share of the variance that `terms` leaves out."""
        return self.built().expansion.dropped

    def __repr__(self) -> str:
        cut = "" if self.terms is None else f", terms={self.terms}"
        return f"field(points of shape {np.shape(self.points)}, kernel={self.kernel!r}{cut})"


def vector(law: Any, size: int) -> Vector:
    """An input of `size` independent values with one `law`, such as the mismatch of like devices.

    The function gets it as one `(n, size)` array. The law may be conditional, and the values are
    then independent given its parents.
    """
    return Vector(law, size)


def field(
    points: Any,
    law: Any,
    kernel: Any = "exponential",
    length: Any = None,
    *,
    given: Any = None,
    terms: int | None = None,
) -> StatedField:
    """An input that varies over space or time. The function gets it as one `(n, m)` array.

    Args:
        points: `(m,)` times or `(m, k)` places, such as the centres of a mesh's elements.
        law: of the value at each point. It must be continuous.
        kernel: the correlation of the values' normal scores. With r the distance over `length`,
            it is `"exponential"`, exp(-r); `"gaussian"`, exp(-r²/2); `"matern32"`; or
            `"matern52"`. It may also be a GSTools covariance model or a GPyTorch kernel, which have
            their own lengths. Their variance plays no part.
        length: one number, or one for each coordinate.
        given: `(places, values)` of measurements, on which the field is conditioned.
        terms: how many of the leading modes are kept; by default all. Fewer can lower a rare
            probability a great deal.

    Returns:
        An input for `Problem`, which checks it. Its attribute `dropped` is the share of the scores'
        variance that `terms` leaves out.
    """
    return StatedField(points, law, kernel, length, given, terms)
