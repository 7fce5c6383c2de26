"""Copulas other than the Gaussian one, as maps from independent normal scores (Rosenblatt 1952)."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import interpolate, special

from torchbss import words
from torchbss.problem.marginals.tails import FARTHEST

_RESOLVED = 7.1  # a copula that works on uniform values loses its upper tail beyond this score
_TOLERANCE = 0.05  # on a score that has been there and back


class Copula(Protocol):
    @property
    def reach(self) -> float:
        """The score at which it is cut off."""

    @property
    def sound(self) -> float:
        """The score up to which it is right in every direction."""

    @property
    def words(self) -> str: ...
    def correlate(self, z: np.ndarray) -> np.ndarray: ...
    def decorrelate(self, scores: np.ndarray) -> np.ndarray: ...
    def quick(self) -> "Copula": ...


def _to_student(z: np.ndarray, freedom: Any) -> np.ndarray:
    return -np.sign(z) * special.stdtrit(freedom, special.ndtr(-np.abs(z).clip(max=13)))


def _from_student(t: np.ndarray, freedom: Any) -> np.ndarray:
    return -np.sign(t) * special.ndtri(special.stdtr(freedom, -np.abs(t))).clip(-FARTHEST)


@dataclass(frozen=True, eq=False)
class Student:
    mixing: np.ndarray  # the Cholesky factor of the correlation
    freedom: float
    reach: float = 13.0
    sound: float = 13.0

    @property
    def words(self) -> str:
        matrix = words.plain((self.mixing @ self.mixing.T).round(12))
        return f"Student's copula with {self.freedom:g} degrees of freedom and the shape {matrix}"

    def _scale(self, earlier: np.ndarray) -> np.ndarray:
        return np.sqrt((self.freedom + (earlier**2).sum(1)) / (self.freedom + earlier.shape[1]))

    def correlate(self, z: np.ndarray) -> np.ndarray:
        t = _to_student(z, self.freedom + np.arange(z.shape[1]))
        for j in range(1, z.shape[1]):
            t[:, j] *= self._scale(t[:, :j])
        return _from_student(t @ self.mixing.T, self.freedom)

    def decorrelate(self, scores: np.ndarray) -> np.ndarray:
        t = _to_student(scores, self.freedom) @ np.linalg.inv(self.mixing).T
        scales = np.stack([self._scale(t[:, :j]) for j in range(t.shape[1])], axis=1)
        return _from_student(t / scales, self.freedom + np.arange(t.shape[1]))

    def quick(self) -> Copula:
        return self


@dataclass(frozen=True, eq=False)
class OpenTURNS:
    copula: Any
    sound: float = _RESOLVED
    table: Any = None  # the second score, if there are only two
    reach: float = _RESOLVED

    @property
    def words(self) -> str:
        return words.of_object(self.copula)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        z = z.clip(-_RESOLVED, _RESOLVED)
        if self.table is not None:
            return np.column_stack([z[:, 0], self.table.ev(*z.T).clip(-_RESOLVED, _RESOLVED)])
        u, ends = special.ndtr(z), special.ndtr([-_RESOLVED, _RESOLVED])
        for j in range(1, z.shape[1] if len(z) else 0):
            given = np.ascontiguousarray(u[:, :j])
            u[:, j] = np.clip(self.copula.computeConditionalQuantile(u[:, j].copy(), given), *ends)
        return special.ndtri(u)

    def decorrelate(self, scores: np.ndarray) -> np.ndarray:
        known = ~np.isnan(scores).any(1)
        z, u = np.where(known[:, None], scores, np.nan), special.ndtr(scores[known])
        for j in range(1, z.shape[1] if len(u) else 0):
            given = np.ascontiguousarray(u[:, :j])
            shares = np.array(self.copula.computeConditionalCDF(u[:, j].copy(), given))
            z[known, j] = special.ndtri(shares.clip(0, 1)).clip(-_RESOLVED, _RESOLVED)
        return z

    def quick(self) -> Copula:
        if self.copula.getDimension() != 2:
            return self
        grid = np.linspace(-_RESOLVED, _RESOLVED, 143)
        second = self.correlate(np.stack(np.meshgrid(grid, grid, indexing="ij"), 2).reshape(-1, 2))
        table = interpolate.RectBivariateSpline(grid, grid, second[:, 1].reshape(len(grid), -1))
        return OpenTURNS(self.copula, self.sound, table)


def astray(copula: Copula, z: np.ndarray) -> np.ndarray:
    """Which points do not come back from their scores: the copula has lost its digits there."""
    return ~(np.abs(copula.decorrelate(copula.correlate(z)) - z).max(1) < _TOLERANCE)


def from_openturns(copula: Any) -> OpenTURNS:
    """It is tried along rays."""
    d, raw = copula.getDimension(), OpenTURNS(copula)
    rays = np.vstack([np.eye(d), np.ones(d), np.random.default_rng(0).normal(size=(4, d))])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    z = np.concatenate([radius * rays for radius in (0.5, *range(-7, 0), *range(1, 8))])
    try:
        scores, wrong = raw.correlate(z), astray(raw, z)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"OpenTURNS cannot give this copula's conditional laws: {error}") from None
    reach = np.abs(np.hstack([z, scores]))[wrong].max(1).min(initial=_RESOLVED)
    if reach < 2:
        raise ValueError("this copula has no density. Merge inputs that determine each other")
    return OpenTURNS(copula, float(reach))
