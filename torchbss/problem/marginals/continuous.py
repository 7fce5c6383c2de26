"""One input's law, as a map to and from a standard normal variable, far into both tails."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import interpolate, special, stats
from torch import Tensor

from torchbss.ops import normal
from torchbss.problem.marginals import tails, torch_laws

_ON_BOUND = 8.3  # a point exactly on a bound of the support: Φ(8.3) rounds to 1


@contextmanager
def _quietly() -> Iterator[None]:
    """Laws overflow, and complain of their quadratures, at depths that are checked anyway."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def _exponential(z: Tensor) -> Tensor:
    return torch.where(z < 0, -torch.log1p(-normal.cdf(z)), -normal.log_cdf(-z))


# The common laws, before location and scale. These run on the device, and faster than SciPy.
_CLOSED_FORMS: dict[str, Callable[..., Tensor]] = {
    "norm": lambda z: z,
    "lognorm": lambda z, s: torch.exp(s * z),
    "uniform": normal.cdf,
    "expon": _exponential,
    "gumbel_r": lambda z: -torch.log(_exponential(-z)),
    "weibull_min": lambda z, c: _exponential(z) ** (1 / c),
}


class _Tabulated:
    """Stands in, inside a pickle, for a law whose class cannot be pickled."""

    def __init__(self, z: np.ndarray, x: np.ndarray) -> None:
        known = np.isfinite(x)
        x, first = np.unique(x[known], return_index=True)
        z = z[known][first]
        self.x, self.z = interpolate.PchipInterpolator(z, x), interpolate.PchipInterpolator(x, z)

    def ppf(self, p: np.ndarray) -> np.ndarray:
        return self.x(np.clip(special.ndtri(p), *self.x.x[[0, -1]]))

    def isf(self, p: np.ndarray) -> np.ndarray:
        return self.x(np.clip(-special.ndtri(p), *self.x.x[[0, -1]]))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(self.z(np.clip(x, *self.z.x[[0, -1]])))

    def sf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(-self.z(np.clip(x, *self.z.x[[0, -1]])))


@dataclass(frozen=True, eq=False)
class Marginal:
    law: Any
    support: tuple[float, float]
    family: str = ""  # a key of _CLOSED_FORMS, with its parameters below
    shapes: tuple[float, ...] = ()
    loc: float = 0.0
    scale: float = 1.0

    def _method(self, frozen: str, newer: str) -> Callable[[np.ndarray], np.ndarray]:
        return getattr(self.law, frozen if hasattr(self.law, "ppf") else newer)

    def _side(self, sign: int) -> tails.Side:
        names = (
            [("isf", "iccdf"), ("sf", "ccdf")] if sign > 0 else [("ppf", "icdf"), ("cdf", "cdf")]
        )
        quantile, mass = (self._method(*pair) for pair in names)
        return tails.Side(
            lambda q: sign * quantile(q),
            lambda x: mass(sign * x),
            lambda x: self.law.logpdf(sign * x),
            sign * self.support[sign > 0],
        )

    def _closed_form(self, z: Tensor) -> Tensor:
        return self.loc + self.scale * _CLOSED_FORMS[self.family](z, *self.shapes)

    @cached_property
    def _tails(self) -> dict[int, tails.Tail]:
        """By their signs."""

        def closed(sign: int) -> tails.Tail:
            return tails.finite_reach(lambda d: self._closed_form(sign * torch.tensor(d)).numpy())

        with _quietly():
            return {s: closed(s) if self.family else tails.examine(self._side(s)) for s in (-1, 1)}

    @property
    def reach(self) -> tuple[float, float]:
        """The normal scores between which the law is known."""
        return -self._tails[-1].reach, self._tails[1].reach

    def from_normal(self, z: Tensor) -> Tensor:
        """Always finite: beyond the reach, a value stays at its end."""
        z = z.clamp(*self.reach)
        if self.family:
            return self._closed_form(z)
        host = z.cpu().numpy()
        x = np.full_like(host, np.nan)
        with _quietly():
            for sign, tail in self._tails.items():
                depths, own = sign * host, (host > 0) == (sign > 0)
                if tail.table is not None:
                    far = depths > tails.BULK
                    x[far], own = sign * tail.table.value(depths[far]), own & ~far
                x[own] = sign * self._side(sign).quantile(special.ndtr(-depths[own]))
        return torch.as_tensor(x.clip(*self.support), device=z.device)

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """NaN outside the support."""
        if self.family == "norm":
            return (x - self.loc) / self.scale
        with _quietly():
            below, above = self.law.cdf(x), self._method("sf", "ccdf")(x)
            z = np.where(below < above, special.ndtri(below), -special.ndtri(above))
            for sign, tail in self._tails.items():
                if tail.table is not None:
                    far = sign * x > tail.table.stretch.start
                    z[far] = sign * tail.table.depth(sign * x[far])
        z = np.where(np.isinf(z), np.sign(z) * _ON_BOUND, z)
        return np.where((x < self.support[0]) | (x > self.support[1]), np.nan, z)

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.law)
        except (pickle.PicklingError, AttributeError, TypeError):
            z = torch.linspace(-12, 12, 2401, dtype=torch.float64)
            return vars(self) | {"law": _Tabulated(z.numpy(), self.from_normal(z).numpy())}
        return vars(self)


def _with_closed_form(marginal: Marginal) -> Marginal:
    law = marginal.law
    if type(law).__name__ in ("Normal", "StandardNormal"):
        return replace(marginal, family="norm", loc=float(law.mu), scale=float(law.sigma))
    family = getattr(getattr(law, "dist", None), "name", None)
    if family not in _CLOSED_FORMS or type(law.dist) is not type(getattr(stats, family)):
        return marginal
    names = [law.dist.shapes] if law.dist.shapes else []
    given = {"loc": 0, "scale": 1} | dict(zip([*names, "loc", "scale"], law.args, strict=False))
    values = {name: float(value) for name, value in (given | law.kwds).items()}
    shapes = tuple(values[name] for name in names)
    return replace(marginal, family=family, shapes=shapes, loc=values["loc"], scale=values["scale"])


def as_marginal(name: str, law: Any) -> Marginal:
    if isinstance(law, Marginal):
        return law
    if isinstance(law, torch.distributions.Distribution):
        law = torch_laws.to_scipy(name, law)
    kinds = {kind.__name__ for kind in type(law).__mro__}
    if "DiscreteDistribution" in kinds or isinstance(getattr(law, "dist", law), stats.rv_discrete):
        raise ValueError(f"input {name} has a discrete law; only continuous laws are supported")
    if isinstance(law, stats.rv_continuous) and law.shapes:
        raise TypeError(f"input {name}: give stats.{law.name} its parameters ({law.shapes})")
    if isinstance(law, type) or not (hasattr(law, "ppf") or hasattr(law, "icdf")):
        raise TypeError(
            f"input {name} must be a SciPy law such as stats.norm(0, 1), a torch.distributions "
            f"law or a number, not {law!r}"
        )
    with np.errstate(all="ignore"):
        low, high = law.support()
    if np.ndim(low) or np.ndim(high):
        raise ValueError(f"input {name} has array parameters; give one scalar law per input")
    marginal = Marginal(law, (float(low), float(high)))
    if low < high:
        marginal = _with_closed_form(marginal)
        quartiles = marginal.from_normal(torch.tensor([-0.67, 0.67], dtype=torch.float64))
        if quartiles.isfinite().all() and quartiles[0] < quartiles[1]:
            return marginal
    raise ValueError(
        f"input {name} has invalid parameters: a standard deviation or scale must be positive "
        "and finite. For a constant, give a plain number"
    )
