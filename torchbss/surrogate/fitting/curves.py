"""A kernel for many inputs: a curve for each, and a smooth part whose lengths follow the curves.

    k(x, x') = Σ_i s_i [v_1 g(x_i) g(x'_i) + v_2 b_i h_2(x_i) h_2(x'_i)]
               + Σ_m c_m H_m(x) H_m(x') + Matérn(x, x') + δ v_3 Σ_i s_i r(x_i)

The h_m are Hermite polynomials. The inputs share the shape g = h_1 + u_2 h_2 + u_3 h_3 + u_4 h_4,
and a mean curve: H_m is the sum of h_m over all inputs. Each input has a size s_i, whose logarithm
has a heavy tail, so that a few can stand far above the others. So has its bend b_i, for an input
that acts through its square alone. The last term is the error of cutting the curves off. There r is
1, but at a probe it grows as h_5², so that one far out does not spoil the fit. The size of a
field's mode is expected to be in proportion to that mode's variance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchbss.ops.process import Family
from torchbss.surrogate import tuning
from torchbss.surrogate.linalg import profile
from torchbss.surrogate.prior import HERMITE, ExactMatern, Prior, remainders, trend_terms

# The shared parameters: log v, log c, the log of the sum of the Matérn's inverse squared lengths,
# the power of s_i that those follow, and u over `_SHAPE_UNIT`.
_V, _C, _RATE, _POWER, _U = slice(0, 3), slice(3, 7), 7, 8, slice(9, 12)
_FIRST = np.r_[np.log([10, 0.3, 1e-4, 3, 0.1, 0.01, 0.001, 0.08]), 1, 0, 0, 0]
_MEANS, _SDS = np.eye(12)[_POWER], np.array([6.0] * 8 + [0.3] + [10.0] * 3)
_SHAPE_UNIT = 0.05  # it makes the optimiser's steps in u comparable to the others
_SLOPE = 5 / 3  # the variance of the Matérn's slope, at a length of 1

# The kernel matrix, twice the negative log prior, and the map from d loss / d matrix to gradients.
KernelValue = tuple[np.ndarray, float, Callable[[np.ndarray], np.ndarray]]


class _Scales(NamedTuple):
    """Arrays or tensors, for the w fitted inputs."""

    curves: Any  # (3, w) s_i v
    shared: Any  # (4,) c
    rates: Any  # (w,) inverse squared lengths
    usual: Any  # (3,) v, for an input that is not fitted
    shape: Any  # (3,) u


class _Columns(NamedTuple):
    terms: Any  # (4, n, w) h_m of the fitted inputs
    sums: Any  # (n, 4) H_m
    fifth: Any  # (n, w) r
    rest: Any  # (n, 3) what multiplies v, summed over the other inputs


def _hermite(x: np.ndarray) -> list[np.ndarray]:
    squares = x * x
    terms = x, squares - 1, x * (squares - 3), squares * (squares - 6) + 3
    return [term * HERMITE[m, m + 1] for m, term in enumerate(terms)]


class CurveKernel(gpytorch.kernels.Kernel):
    """Only the `inputs` are fitted one by one. The others have the usual size, as scatter."""

    inputs: Tensor

    def __init__(self, dimension: int, weights: np.ndarray | None = None) -> None:
        """The usual sizes of the inputs are in proportion to their `weights`."""
        super().__init__()
        self.weights = np.ones(dimension) if weights is None else weights / weights.mean()
        self.dimension, count = dimension, min(dimension, tuning.FITTED_INPUTS)
        leading = np.argsort(-self.weights, kind="stable")[:count]
        self.register_buffer("inputs", torch.from_numpy(np.sort(leading)))
        # The logs of each size, length's own departure and bend, in deviations of their priors.
        self.own = torch.nn.Parameter(torch.zeros(3, count, dtype=torch.float64, device="cpu"))
        self.common = torch.nn.Parameter(torch.tensor(_FIRST, device="cpu"))

    def _scales(self, own: Any, common: Any, exp: Callable[[Any], Any] = np.exp) -> _Scales:
        order = np.log(self.weights[self.inputs.numpy()])
        order = torch.from_numpy(order) if isinstance(own, Tensor) else order
        d, sizes = self.dimension, tuning.SIZE_SD * own[0] + order
        rates = exp(common[_RATE] + common[_POWER] * sizes + 2 * tuning.LENGTH_SD * own[1]) / d
        usual = exp(common[_V]) / d
        shape = _SHAPE_UNIT * common[_U]
        curves = usual[:, None] * exp(sizes)
        curves[1] = usual[1] * exp(sizes + tuning.SIZE_SD * own[2])
        return _Scales(curves, exp(common[_C]) / d, rates, usual, shape)

    def _as_arrays(self) -> _Scales:
        return self._scales(self.own.detach().numpy(), self.common.detach().numpy())

    def _columns(self, x: np.ndarray, probes: np.ndarray | bool = False) -> _Columns:
        terms, fifth, inputs = _hermite(x), 1 + remainders(x, probes), self.inputs.numpy()
        rest = np.full((len(x), 3), (others := np.delete(self.weights, inputs)).sum())
        rest[:, 2] = np.delete(fifth, inputs, 1) @ others
        own, sums = np.stack([t[:, inputs] for t in terms]), np.stack([t.sum(1) for t in terms], 1)
        return _Columns(own, sums, fifth[:, inputs], rest)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        curves, shared, rates, usual, shape = self._scales(self.own, self.common, torch.exp)
        a, b = (_Columns(*map(torch.from_numpy, self._columns(x.numpy()))) for x in (x1, x2))
        left, right = (c.terms[0] + torch.tensordot(shape, c.terms[1:], 1) for c in (a, b))
        squared = (a.terms[0].unsqueeze(1) - b.terms[0]).square() @ rates
        r = (5 * squared.clamp_min(1e-30)).sqrt()
        matrix = (1 + r + r * r / 3) * torch.exp(-r) + a.sums * shared @ b.sums.T
        matrix = matrix + left * curves[0] @ right.T + a.terms[1] * curves[1] @ b.terms[1].T
        matrix = matrix + (a.fifth @ curves[2] + a.rest @ usual).unsqueeze(1) * (squared == 0)
        return matrix.diagonal() if diag else matrix

    def closed_form(
        self, x: np.ndarray, probes: np.ndarray | bool = False
    ) -> Callable[[np.ndarray], KernelValue]:
        """`forward` at `x` as a function of the flat parameters, with its gradient."""
        terms, sums, fifth, rest = self._columns(x, probes)
        (n, count), nu = fifth.shape, tuning.SIZE_FREEDOM
        order = np.log(self.weights[self.inputs.numpy()])

        def value(theta: np.ndarray) -> KernelValue:
            own, common = theta[: 3 * count].reshape(3, count), theta[3 * count :]
            curves, shared, rates, usual, shape = self._scales(own, common)
            scaled = np.hstack([terms[0] + np.tensordot(shape, terms[1:], 1), terms[1], sums])
            scaled *= np.sqrt(np.append(curves[:2], shared))
            stretched = terms[0] * np.sqrt(5 * rates)
            products = stretched @ stretched.T
            squared = products.diagonal()[:, None] + products.diagonal() - 2 * products
            matrix, slope = profile(Family.MATERN52, squared.clip(0))
            matrix += scaled @ scaled.T
            matrix.flat[:: n + 1] += fifth @ curves[2] + rest @ usual
            offsets = (common - _MEANS) / _SDS

            def backward(gradient: np.ndarray) -> np.ndarray:
                pushed, weights = gradient @ scaled, gradient * slope
                by_column = np.einsum("nq,nq->q", scaled, pushed)
                by_fifth = gradient.diagonal() @ fifth * curves[2]
                by_curve = np.append(by_column[:-4], by_fifth).reshape(3, count)
                pulled = weights.sum(1)[:, None] * stretched - weights @ stretched
                by_rate = 2 * np.einsum("nw,nw->w", stretched, pulled)
                by_size = tuning.SIZE_SD * (by_curve.sum(0) + common[_POWER] * by_rate)
                by_own = np.stack(
                    [by_size, 2 * tuning.LENGTH_SD * by_rate, tuning.SIZE_SD * by_curve[1]]
                )
                by_common = np.r_[
                    by_curve.sum(1) + gradient.diagonal() @ rest * usual,
                    by_column[-4:],
                    by_rate.sum(),
                    tuning.SIZE_SD * by_rate @ own[0] + by_rate @ order,
                    2 * _SHAPE_UNIT * np.tensordot(terms[1:], pushed[:, :count] * curves[0] ** 0.5),
                ]
                by_own += 2 * (nu + 1) * own / (nu + own**2)
                return np.append(by_own, by_common + 2 * offsets / _SDS)

            return matrix, (nu + 1) * np.log1p(own**2 / nu).sum() + offsets @ offsets, backward

        return value

    def screen(self, x: np.ndarray, weights: np.ndarray, trace: float) -> None:
        """Bring in the inputs that explain most of the residuals, in place of the weaker half.

        A small variance has no gradient to speak of. So a curve that clearly explains them is
        given the variance that its coefficient calls for (Tipping and Faul 2003). `weights` is the
        inverse of the calls' covariance matrix times their values, and `trace` that inverse's.
        """
        own, inputs, scales = self.own.detach().numpy(), self.inputs.numpy(), self._as_arrays()
        pulls, d = np.stack([weights.T @ term for term in _hermite(x)]), self.dimension
        pulls = pulls.reshape(4, -1, d)  # by output
        scores = np.stack([pulls[0] + np.tensordot(scales.shape, pulls[1:], 1), pulls[1]]) ** 2
        norms = np.outer([1 + scales.shape @ scales.shape, 1], (weights**2).sum(0))
        scores /= norms[..., None] + 1e-300
        every, variances = np.zeros((3, d)), np.outer(scales.usual[:2], self.weights)
        every[:, inputs], variances[:, inputs] = own, scales.curves[:2]
        clear = scores > 2 * math.log(scores.size) + tuning.DEPARTURE
        rises = np.log(1 + (clear * scores).mean(1) / trace / variances) / tuning.SIZE_SD
        every[0], every[2] = every[0] + rises[0], every[2] + (rises[1] - rises[0]).clip(0)
        order = np.log(self.weights)
        merits = scores.max((0, 1)) + 2 * order
        strong = np.argsort(-every[0] - every[2].clip(0) - order / tuning.SIZE_SD)
        merits[strong[: len(inputs) // 2 * bool(own.any())]] = math.inf
        inputs[:] = np.sort(np.argsort(-merits)[: len(inputs)])
        own[:] = every[:, inputs]

    def prior(self, scatter: float, calls: int) -> Prior:
        """With few axes, and no more curves than the `calls`, which could set no more. The
        variance of the others joins the `scatter`.
        """
        curves, shared, rates, usual, shape = self._as_arrays()
        inputs, d = self.inputs.numpy(), self.dimension
        remainder = usual[2] * self.weights
        curves, remainder[inputs] = curves[:2], curves[2]
        axes, weak = np.split(np.argsort(-rates), [tuning.SMOOTH_AXES])
        curves[0, weak] += _SLOPE * rates[weak]  # along these the smooth part is nearly a line
        scatter += remainder.sum() + usual[:2].sum() * np.delete(self.weights, inputs).sum()
        order = np.argsort(curves, axis=None)
        dropped = np.append(0, curves.ravel()[order].cumsum())
        count = max(len(order) - calls, np.searchsorted(dropped[1:], tuning.NEGLIGIBLE * scatter))
        kinds, kept = np.unravel_index(np.sort(order[count:]), curves.shape)
        polynomials = np.stack([np.append(1, shape) @ HERMITE, HERMITE[1]])[kinds]
        table = np.c_[np.append(inputs[kept], [d] * 4), np.vstack([polynomials, HERMITE])]
        precisions = np.r_[0, 1 / curves[kinds, kept], 1 / shared]
        kernel = ExactMatern(2.5, ard_num_dims=len(axes)).to("cpu", torch.float64)
        kernel.requires_grad_(False).lengthscale = torch.from_numpy(rates[axes] ** -0.5)
        parts = inputs[axes], table, scatter + dropped[count], remainder
        return Prior(kernel, d, trend_terms(d, 0), precisions, *parts)
