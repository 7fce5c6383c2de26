"""One input's law, as a map to and from a standard normal variable, far into both tails."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchbss.ops import normal
from torchbss.problem.marginals import tails
from torchbss.problem.marginals.atoms import ON_BOUND, Atoms, scores_of
from torchbss.problem.marginals.tabulated import Tabulated


@contextmanager
def quietly() -> Iterator[None]:
    """Laws overflow, and complain of their quadratures, at depths that are checked anyway."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


_NEWER_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "cdf": "cdf"}


def method_of(law: Any, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """By its name on a frozen SciPy law. An upper tail that the law lacks comes from the lower."""
    if (method := getattr(law, name, None) or getattr(law, _NEWER_NAMES[name], None)) is not None:
        return method
    if name == "isf":
        return lambda q: method_of(law, "ppf")(1 - q)
    if name == "sf":
        return lambda x: 1 - law.cdf(x)
    raise TypeError(f"it has no method {name}. Give a law that has both ppf and cdf")


def _exponential(z: Tensor) -> Tensor:
    return torch.where(z < 0, -torch.log1p(-normal.cdf(z)), -normal.log_cdf(-z))


# The common laws, before location and scale. These run on the device, and faster than SciPy.
CLOSED_FORMS: dict[str, Callable[..., Tensor]] = {
    "norm": lambda z: z,
    "lognorm": lambda z, s: torch.exp(s * z),
    "uniform": normal.cdf,
    "expon": _exponential,
    "gumbel_r": lambda z: -torch.log(_exponential(-z)),
    "weibull_min": lambda z, c: _exponential(z) ** (1 / c),
}


@dataclass(frozen=True, eq=False)
class Marginal:
    law: Any
    support: tuple[float, float]
    family: str = ""  # a key of CLOSED_FORMS, with its parameters below
    shapes: tuple[float, ...] = ()
    loc: float = 0.0
    scale: float = 1.0
    atoms: Atoms | None = None
    borders: tuple[float, ...] = ()  # the values between the continuous parts of a mixture
    trusted: tuple[float, float] = (-tails.FARTHEST, tails.FARTHEST)  # its reach at most
    busy: float = 6.0  # the score within which most calls lie
    words: str = ""  # the law as the user stated it

    def _side(self, sign: int) -> tails.Side:
        names = ("isf", "sf") if sign > 0 else ("ppf", "cdf")
        quantile, mass = (method_of(self.law, name) for name in names)
        return tails.Side(
            lambda q: sign * quantile(q),
            lambda x: mass(sign * x),
            lambda x: self.law.logpdf(sign * x),
            sign * self.support[sign > 0],
        )

    def _closed_form(self, z: Tensor) -> Tensor:
        return self.loc + self.scale * CLOSED_FORMS[self.family](z, *self.shapes)

    @cached_property
    def _tails(self) -> dict[int, tails.Tail]:
        """By their signs."""

        def closed(sign: int) -> tails.Tail:
            return tails.finite_reach(
                lambda d: self._closed_form(sign * torch.tensor(d, device="cpu")).numpy()
            )

        if isinstance(self.law, Tabulated):  # whoever built the table has set `trusted`
            return dict.fromkeys((-1, 1), tails.Tail(tails.FARTHEST))
        with quietly():
            return {s: closed(s) if self.family else tails.examine(self._side(s)) for s in (-1, 1)}

    @property
    def reach(self) -> tuple[float, float]:
        """The normal scores between which the law is known."""
        low, high = self.trusted
        return max(low, -self._tails[-1].reach), min(high, self._tails[1].reach)

    def from_normal(self, z: Tensor) -> Tensor:
        """Always finite: beyond the reach, a value stays at its end."""
        z = z.clamp(*self.reach)
        if self.family:
            return self._closed_form(z)
        if isinstance(self.law, Tabulated) and self.atoms is None:
            return torch.as_tensor(self.law.value(z.cpu().numpy()), device=z.device)
        host = z.cpu().numpy()
        x = np.full_like(host, np.nan)
        with quietly():
            for sign, tail in self._tails.items():
                depths, own = sign * host, (host > 0) == (sign > 0)
                if tail.table is not None:
                    far = depths > tails.BULK
                    x[far], own = sign * tail.table.value(depths[far]), own & ~far
                x[own] = sign * self._side(sign).quantile(special.ndtr(-depths[own]))
        x = x if self.atoms is None else self.atoms.value(host, x)
        return torch.as_tensor(x.clip(*self.support), device=z.device)

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """NaN outside the support."""
        if self.family == "norm":
            return (x - self.loc) / self.scale
        with quietly():
            z = scores_of(self.law.cdf(x), method_of(self.law, "sf")(x))
            for sign, tail in self._tails.items():
                if tail.table is not None:
                    far = sign * x > tail.table.stretch.start
                    z[far] = sign * tail.table.depth(sign * x[far])
        z = np.where(np.isinf(z), np.sign(z) * ON_BOUND, z)
        z = np.where((x < self.support[0]) | (x > self.support[1]), np.nan, z)
        return z if self.atoms is None else self.atoms.score(x, z)

    def cell(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest score that give each value."""
        z = self.to_normal(x)
        return (z, z) if self.atoms is None else self.atoms.cell(x, z)

    def _table(self) -> Tabulated:
        z = torch.linspace(-12, 12, 2401, dtype=torch.float64, device="cpu")
        return Tabulated(z.numpy(), self.from_normal(z).numpy())

    def quick(self) -> "Marginal":
        """Right to about 1e-7, and cheap enough for every particle."""
        slow = not self.family and self.atoms is None
        return Marginal(self._table(), self.support) if slow else self

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.law)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"law": self._table()}
        return vars(self)


def closed_form_of(law: Any) -> dict[str, Any]:
    """The `Marginal`'s fields for a law that has a closed form. Its parameters may be arrays."""
    if type(law).__name__ in ("Normal", "StandardNormal"):
        return {"family": "norm", "shapes": (), "loc": law.mu, "scale": law.sigma}
    family = getattr(getattr(law, "dist", None), "name", None)
    if family not in CLOSED_FORMS or type(law.dist) is not type(getattr(stats, family)):
        return {}
    names = [law.dist.shapes] if law.dist.shapes else []
    given = {"loc": 0, "scale": 1} | dict(zip([*names, "loc", "scale"], law.args, strict=False))
    given |= law.kwds
    shapes = tuple(given[name] for name in names)
    return {"family": family, "shapes": shapes, "loc": given["loc"], "scale": given["scale"]}
