"""Joint laws from SciPy and OpenTURNS, taken apart into marginals and a copula."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from torchbss.problem import copulas
from torchbss.problem.correlation import factorised
from torchbss.problem.marginals import openturns


@dataclass(frozen=True)
class Joint:
    laws: list[Any]
    mixing: np.ndarray | None = None  # of a Gaussian copula
    copula: copulas.Copula | None = None  # any other
    names: list[str] | None = None


def _elliptical(laws: list[Any], shape: Any, freedom: float, names: list[str] | None) -> Joint:
    sds = np.sqrt(np.diagonal(shape := np.array(shape)))
    mixing = factorised(shape / np.outer(sds, sds), "the joint law's correlation")
    if np.isinf(freedom):
        return Joint(laws, mixing, None, names)
    return Joint(laws, None, copulas.Student(mixing, freedom), names)


def _from_openturns(law: Any) -> Joint:
    laws, labels = (
        [law.getMarginal(j) for j in range(law.getDimension())],
        list(law.getDescription()),
    )
    own = len(set(labels)) == len(labels) and labels != [f"X{j}" for j in range(len(labels))]
    names = labels if own else None
    if len(laws) == 1 or law.hasIndependentCopula():
        return Joint(laws, names=names)
    copula = openturns.inner(law.getCopula())
    if copula.getClassName() == "NormalCopula":
        return _elliptical(laws, copula.getShapeMatrix(), np.inf, names)
    if copula.getClassName() == "StudentCopula":
        return _elliptical(laws, copula.getR(), copula.getNu(), names)
    if law.isDiscrete() and not hasattr(openturns.inner(law), "getCore"):
        raise ValueError("inputs is a table of points, which has no tail: fit a law to them")
    return Joint(laws, None, copulas.from_openturns(copula), names)


def as_joint(inputs: Any) -> Joint | None:
    """None if `inputs` is no joint law."""
    if isinstance(inputs, Joint):
        return inputs
    kind = type(inputs).__name__
    if kind == "multivariate_normal_frozen":
        laws = list(map(stats.norm, inputs.mean, np.sqrt(inputs.cov.diagonal())))
        return _elliptical(laws, inputs.cov, np.inf, None)
    if kind == "multivariate_t_frozen":
        scales = np.sqrt(inputs.shape.diagonal())
        laws = [stats.t(inputs.df, *pair) for pair in zip(inputs.loc, scales, strict=True)]
        return _elliptical(laws, inputs.shape, inputs.df, None)
    return _from_openturns(inputs) if openturns.is_law(inputs) else None
