"""From whatever a user gives as one input's law to a map from normal scores."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import stats

from torchbss import words
from torchbss.problem.marginals import discrete, mixtures, openturns, torch_laws
from torchbss.problem.marginals.atoms import flat_stretches
from torchbss.problem.marginals.continuous import Marginal, closed_form_of
from torchbss.problem.marginals.discrete import Discrete, is_discrete
from torchbss.problem.marginals.varying import Mixed


def is_constant(law: Any) -> bool:
    return isinstance(law, numbers.Real) or getattr(law, "ndim", None) == 0


def has_quantiles(law: Any) -> bool:
    return not isinstance(law, type) and (hasattr(law, "ppf") or hasattr(law, "icdf"))


def _from_openturns(name: str, law: Any) -> Marginal | Discrete:
    if law.getDimension() != 1:
        raise ValueError(
            f"input {name} has a joint law of {law.getDimension()} inputs: give it as inputs itself"
        )
    if law.isDiscrete():
        return openturns.as_discrete(law)
    if hasattr(law := openturns.inner(law), "getWeights") and not law.isContinuous():
        parts = [_from_openturns(name, part) for part in law.getDistributionCollection()]
        return mixtures.mixed(parts, np.array(law.getWeights()) / sum(law.getWeights()))
    marginal = _continuous(name, openturns.Continuous(law), stock=law.isContinuous())
    return replace(marginal, trusted=openturns.trusted(law))


def _continuous(name: str, law: Any, stock: bool) -> Marginal:
    """A law that is not a library's `stock` one may hide atoms."""
    with np.errstate(all="ignore"):
        low, high = law.support() if hasattr(law, "support") else (-np.inf, np.inf)
    if np.ndim(low) or np.ndim(high):
        raise ValueError(f"input {name} has array parameters; give one scalar law per input")
    if low < high:
        form = closed_form_of(law)
        form |= {key: float(form[key]) for key in ("loc", "scale") if form}
        form |= {"shapes": tuple(map(float, form["shapes"]))} if form else {}
        marginal = Marginal(law, (float(low), float(high)), **form)
        quartiles = marginal.from_normal(
            torch.tensor([-0.67, 0.67], dtype=torch.float64, device="cpu")
        )
        if quartiles.isfinite().all():
            own = marginal.from_normal
            atoms = (
                None
                if stock
                else flat_stretches(lambda z: own(torch.tensor(z, device="cpu")).numpy())
            )
            if atoms is not None:
                return replace(marginal, atoms=atoms)
            if quartiles[0] < quartiles[1]:
                return marginal
    raise ValueError(
        f"input {name} has invalid parameters: a standard deviation or scale must be positive "
        "and finite. For a constant, give a plain number"
    )


def as_marginal(name: str, law: Any) -> Marginal | Discrete:
    """The law is tried in both directions, so that a refusal comes before any call."""
    try:
        marginal, z = _read(name, law), torch.linspace(-2, 2, 3, dtype=torch.float64, device="cpu")
        marginal = marginal if marginal.words else replace(marginal, words=words.of_law(law))
        marginal.to_normal(marginal.from_normal(z).numpy())
    except Exception as error:
        if str(error).startswith(f"input {name}"):
            raise
        kind = TypeError if isinstance(error, TypeError | AttributeError) else ValueError
        raise kind(f"input {name} has a law that cannot serve: {error}") from error
    return marginal


def _read(name: str, law: Any) -> Marginal | Discrete:
    if isinstance(law, Marginal | Discrete):
        return law
    if isinstance(law, Mixed):
        raise ValueError(f"input {name} has array parameters; give one scalar law per input")
    if isinstance(law, torch.distributions.Distribution):
        law = torch_laws.to_scipy(name, law)
    if isinstance(law, stats.gaussian_kde):
        return mixtures.from_kde(name, law)
    if openturns.is_law(law) and not isinstance(law, type):
        return _from_openturns(name, law)
    if isinstance(law, stats.rv_continuous | stats.rv_discrete) and (law.shapes or "").strip():
        raise TypeError(f"input {name}: give stats.{law.name} its parameters ({law.shapes})")
    if is_discrete(law):
        if np.ndim(law.support()[0]):
            raise ValueError(f"input {name} has array parameters; give one scalar law per input")
        return discrete.from_scipy(law)
    if has_quantiles(law):
        return _continuous(name, law, type(getattr(law, "dist", law)).__module__[:6] == "scipy.")
    if hasattr(law, "__len__") and not isinstance(law, str | type) and len(law) > 2:
        raise TypeError(
            f"input {name} is a sample, which has no tail, and a rare failure lies in the tail. "
            "Fit a law to it, such as stats.gumbel_r(*stats.gumbel_r.fit(sample)), and try several"
        )
    raise TypeError(
        f"input {name} must be a SciPy law such as stats.norm(0, 1), a torch.distributions or "
        f"OpenTURNS law, a function of earlier inputs, or a number, not {law!r}"
    )
