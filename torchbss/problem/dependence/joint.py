"""Joint laws from SciPy, torch and OpenTURNS, taken apart into marginals and a copula."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats

from torchbss.problem.dependence import copulas
from torchbss.problem.dependence.correlation import factorised
from torchbss.problem.marginals import openturns, torch_laws
from torchbss.problem.marginals.conditional import Conditional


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


def _normal(mean: np.ndarray, covariance: np.ndarray) -> Joint:
    laws = list(map(stats.norm, mean, np.sqrt(covariance.diagonal())))
    return _elliptical(laws, covariance, np.inf, None)


def _from_torch(law: Any) -> Joint:
    while isinstance(law, torch.distributions.Independent):
        law = law.base_dist
    if hasattr(law, "covariance_matrix") and not law.batch_shape:
        moments = (t.detach().double().cpu().numpy() for t in (law.mean, law.covariance_matrix))
        return _normal(*moments)
    return Joint(torch_laws.each_to_scipy("x1", law))


def _hierarchical(law: Any, names: list[str] | None) -> Joint:
    """Each input given those before it. Its marginal law would cost a quadrature for each value."""
    labels = names or [f"x{j + 1}" for j in range(law.getDimension())]

    def given(column: int) -> Conditional:
        parents = {labels[j]: j for j in range(column)}
        return Conditional(labels[column], openturns.Given(law), parents)

    top = law.getConditioningDistribution()
    alone = top.getDimension() if top.hasIndependentCopula() else 1
    laws = [top.getMarginal(j) if j < alone else given(j) for j in range(len(labels))]
    return Joint(laws, names=names)


def _from_openturns(law: Any) -> Joint:
    labels = list(law.getDescription())
    own = len(set(labels)) == len(labels) and labels != [f"X{j}" for j in range(len(labels))]
    names = labels if own else None
    if openturns.inner(law).getClassName() == "JointByConditioningDistribution":
        return _hierarchical(openturns.inner(law), names)
    laws = [law.getMarginal(j) for j in range(law.getDimension())]
    if len(laws) == 1 or law.hasIndependentCopula():
        return Joint(laws, names=names)
    source = copula = openturns.inner(law.getCopula())
    if copula.getClassName() == "SklarCopula":  # it only wraps a joint law
        source = openturns.inner(copula.getDistribution())
    if source.getClassName() == "Normal":
        return _elliptical(laws, source.getR(), np.inf, names)
    if copula.getClassName() == "NormalCopula":
        return _elliptical(laws, copula.getShapeMatrix(), np.inf, names)
    if source.getClassName() in ("Student", "StudentCopula"):
        return _elliptical(laws, source.getR(), source.getNu(), names)
    if law.isDiscrete() and not hasattr(openturns.inner(law), "getCore"):
        raise ValueError("inputs is a table of points, which has no tail: fit a law to them")
    return Joint(laws, None, copulas.from_openturns(copula), names)


def as_joint(inputs: Any) -> Joint | None:
    """None if `inputs` is no joint law."""
    if isinstance(inputs, Joint):
        return inputs
    kind = type(inputs).__name__
    if kind == "multivariate_normal_frozen":
        return _normal(inputs.mean, inputs.cov)
    if isinstance(inputs, torch.distributions.Distribution):
        return _from_torch(inputs)
    if kind == "multivariate_t_frozen":
        scales = np.sqrt(inputs.shape.diagonal())
        laws = [stats.t(inputs.df, *pair) for pair in zip(inputs.loc, scales, strict=True)]
        return _elliptical(laws, inputs.shape, inputs.df, None)
    return _from_openturns(inputs) if openturns.is_law(inputs) else None
