"""Restricted maximum likelihood, with priors, for a `Kriging` model.

The gradient with respect to the covariance matrix has a closed form. The library's kernels carry it
on to their parameters in closed form too; any other GPyTorch kernel does so by autograd.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.optimize import fmin_l_bfgs_b

from torchbss.ops.process import STRETCH
from torchbss.surrogate import tuning
from torchbss.surrogate.fitting.curves import KernelValue
from torchbss.surrogate.fitting.kriging import FIRST_SCATTER, Kriging, length_prior
from torchbss.surrogate.gradients.tangents import STEP, Tangents
from torchbss.surrogate.linalg import integrate_trend, invert_lower, profile, solve_lower
from torchbss.surrogate.prior import fused_family, trend_matrix

_LENGTH_BOUNDS = (math.log(0.02), math.log(2000.0))
_TREND_BOUNDS = (-15.0, 30.0)
_CURVE_BOUNDS = (-20.0, 20.0)
_NOISE_BOUNDS = (-25.0, 12.0)
_TREND_SD = 6.0  # a weak prior on the log variances of the learned trend, and of the scatter
_SMALLEST_RESIDUAL = 1e-26  # data of unit spread that a model fits exactly
INFEASIBLE = 1e12


def assign(parameters: list[torch.nn.Parameter], values: np.ndarray) -> None:
    pieces = torch.from_numpy(values).split([p.numel() for p in parameters]) if parameters else ()
    for parameter, piece in zip(parameters, pieces, strict=True):
        parameter.data.copy_(piece.reshape(parameter.shape))


def flatten(tensors: list[torch.Tensor] | list[torch.nn.Parameter]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(t.detach().cpu().numpy().ravel() for t in tensors)])


class Objective:
    """-2 log (restricted likelihood x prior) as a function of the free hyperparameters.

    Values `(n, c)` are outputs that share the kernel, each with a variance of its own. They may be
    much alike, so the loss is the mean of theirs.
    """

    def __init__(
        self,
        model: Kriging,
        x: np.ndarray,
        y: np.ndarray,
        noise: float | None,
        tangents: Tangents | None = None,
        probes: np.ndarray | bool = False,
    ) -> None:
        # The entries of the matrix that noise and scatter add to: those within one call.
        self.tangents, self.shared = len(tangents or ()), np.diag_indices(len(x))
        if tangents is not None:
            self.shared = np.equal.outer(*[tangents.calls(len(x))] * 2).nonzero()
            probes = np.broadcast_to(probes, len(x))[tangents.calls(len(x))]
            x, y = tangents.before(x, y)
        self.model, self.x, self.noise = model, x, noise
        self.by_x = np.zeros_like(x)  # the last gradient in the kernel's inputs, for stock kernels
        self.columns = np.asfortranarray(np.c_[trend_matrix(x, model.terms), y - y.mean(0)])
        self.own = len(model.terms) if y.ndim == 1 else slice(len(model.terms), None)
        self.free = [p for p in model.covar_module.parameters() if p.requires_grad]
        self.parameters = [*self.free, model.log_trend]
        self.parameters += [model.log_slope_noise] if self.tangents else []
        self.parameters += [model.log_scatter] if model.scattered else []
        self.parameters += [model.likelihood.raw_noise] if model.noisy else []
        self.kernel_size = sum(p.numel() for p in self.free)
        self.freedom = len(x) - np.count_nonzero(~model.proper)
        self.nugget = model.noise_ratio(len(x)) - model.noise_ratio(0)
        # Of the last inverse of the covariance matrix: its product with the values, and its trace.
        self.inverted = y - y.mean(0), math.inf
        self.kernel: Callable[[np.ndarray], KernelValue] = self._any_kernel
        if model.curved:
            self.kernel = model.covar_module.closed_form(x, probes)
        if model.stock:
            self.kernel = self._stock_kernel
            self.centre, self.stiffness = length_prior(model.dimension)
            self.family = fused_family(model.covar_module)

    def _stock_kernel(self, log_lengths: np.ndarray) -> KernelValue:
        assert self.family is not None
        stretch = STRETCH[self.family] * np.exp(-log_lengths)
        x = self.x * stretch
        norms = (x * x).sum(1)
        distances = np.maximum(norms[:, None] + norms - 2 * x @ x.T, 0)
        np.fill_diagonal(distances, 0)
        matrix, slope = profile(self.family, distances)
        offsets = log_lengths - self.centre
        pull = self.stiffness @ offsets

        def backward(gradient: np.ndarray) -> np.ndarray:
            weights = gradient * slope
            self.by_x = 4 * (weights.sum(1)[:, None] * x - weights @ x) * stretch
            return 2 * pull - (self.by_x * self.x).sum(0)

        return matrix, offsets @ pull, backward

    @torch.enable_grad()
    def _any_kernel(self, values: np.ndarray) -> KernelValue:
        assign(self.free, values)
        kernel = self.model.covar_module
        matrix = kernel(torch.from_numpy(self.x)).to_dense()
        penalty = matrix.new_zeros(())
        for _, module, prior, closure, _ in kernel.named_priors():
            penalty = penalty - 2 * prior.log_prob(closure(module)).sum()

        @torch.enable_grad()
        def backward(gradient: np.ndarray) -> np.ndarray:
            loss = (matrix * torch.from_numpy(gradient)).sum() + penalty
            if not self.free:
                return np.empty(0)
            return flatten(list(torch.autograd.grad(loss, self.free, materialize_grads=True)))

        return matrix.detach().numpy().copy(), penalty.item(), backward

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        model, freedom, p = self.model, self.freedom, len(self.model.terms)
        own = theta[: self.kernel_size]
        log_trend = theta[self.kernel_size : self.kernel_size + model.grouping.shape[1]]
        matrix, penalty, backward = self.kernel(own)
        ratio = math.exp(theta[-1]) if model.noisy else 0.0
        log_scatter = theta[-1 - model.noisy] if model.scattered else FIRST_SCATTER
        scatter = math.exp(log_scatter) * model.scattered
        penalty += ((log_scatter - FIRST_SCATTER) / _TREND_SD) ** 2
        diagonal, t = self.nugget * matrix.diagonal(), self.tangents
        log_slope_noise = theta[-1 - model.noisy - model.scattered] if t else FIRST_SCATTER
        penalty += ((log_slope_noise - FIRST_SCATTER) / _TREND_SD) ** 2
        diagonal[:t] += (slope_noise := STEP**2 * math.exp(log_slope_noise))
        matrix.flat[:: len(matrix) + 1] += diagonal
        matrix[self.shared] += ratio + scatter
        cholesky, failed = lapack.dpotrf(matrix, lower=True, clean=True)
        if failed or not math.isfinite(cholesky[-1, -1]):
            return INFEASIBLE, np.zeros_like(theta)
        precisions = model.precisions(log_trend, own if model.stock else np.zeros(model.dimension))
        whitened, triangle = integrate_trend(cholesky, self.columns, precisions)
        gram, rows = triangle[:p, :p], triangle[self.own]
        residual = (rows[..., p:] ** 2).sum(-1) + _SMALLEST_RESIDUAL

        variance = residual / freedom if self.noise is None else self.noise**2 / ratio
        count = len(triangle) - p
        loss = float((freedom * np.log(variance) + residual / variance).sum()) / count + penalty
        loss += 2 * np.log(cholesky.diagonal()).sum() + 2 * np.log(np.abs(gram.diagonal())).sum()
        loss += (log_trend @ log_trend) / _TREND_SD**2 - np.log(precisions[model.proper]).sum()

        inverse, gram_inverse = invert_lower(cholesky), invert_lower(gram)
        beta = gram_inverse.T @ rows[..., :p].T
        rest = whitened[:, self.own] - whitened[:, :p] @ beta
        alpha = solve_lower(cholesky, rest, transpose=True)
        along_trend = (gram_inverse @ whitened[:, :p].T) @ inverse
        by_matrix = inverse.T @ inverse - along_trend.T @ along_trend
        self.inverted = alpha, by_matrix.trace()
        by_matrix -= np.dot(
            alpha.reshape(-1, count), (alpha / variance / count).T.reshape(count, -1)
        )
        sizes = (beta**2 / variance).reshape(p, count).sum(1) / count
        by_term = model.proper - precisions * ((gram_inverse**2).sum(0) + sizes)
        gradients = [
            backward(by_matrix) + (by_term @ model.scaling if model.stock else 0),
            by_term @ model.grouping + 2 * log_trend / _TREND_SD**2,
        ]
        by_shared = by_matrix[self.shared].sum()
        if t:
            pull = 2 * (log_slope_noise - FIRST_SCATTER) / _TREND_SD**2
            gradients.append([slope_noise * by_matrix.diagonal()[:t].sum() + pull])
        if model.scattered:
            pull = 2 * (log_scatter - FIRST_SCATTER) / _TREND_SD**2
            gradients.append([scatter * by_shared + pull])
        if model.noisy:
            tied = 0.0 if self.noise is None else residual / variance - freedom
            gradients.append([ratio * by_shared + tied])
        gradient = np.concatenate(gradients)
        if not math.isfinite(loss + gradient.sum()):
            return INFEASIBLE, np.zeros_like(theta)
        return loss, gradient


def minimise(
    loss_of: Callable[[np.ndarray], tuple[float, np.ndarray]],
    theta: np.ndarray,
    bounds: list[tuple[float, float]],
    steps: int,
    rival: float | None = None,
) -> tuple[float, np.ndarray]:
    """With a `rival` loss, it only has to tell which of the two is lower."""
    best, gradient, lowest = theta, theta, [math.inf]

    def tracked(theta: np.ndarray) -> float:
        # L-BFGS-B starts with a step of the gradient's length, so the loss is scaled down.
        nonlocal best, gradient
        loss, gradient = loss_of(theta)
        best = theta.copy() if loss < lowest[-1] else best
        lowest.append(min(lowest[-1], loss))
        if rival is not None and lowest[-1] < lowest[1] and len(lowest) > 3:
            (least, behind, hope), gain = tuning.TRIAL, lowest[-3] - lowest[-1]
            if 0 < gain < least or lowest[-1] - hope * gain > rival + behind:
                raise StopIteration
        return min(loss, lowest[-1] + 1e3) / 20

    # It asks for each gradient after its value. Returning both at once costs more in SciPy.
    options = {"maxfun": steps, "maxls": 6, "pgtol": 5e-3, "factr": 1e-4 / np.finfo(float).eps}
    with np.errstate(all="ignore"), suppress(StopIteration):
        fmin_l_bfgs_b(tracked, theta, lambda _: gradient / 20, bounds=bounds, **options)
    return lowest[-1], best


def _bounds(objective: Objective) -> list[tuple[float, float]]:
    model = objective.model
    own = _LENGTH_BOUNDS if model.stock else _CURVE_BOUNDS if model.curved else (-np.inf, np.inf)
    bounds = [own] * objective.kernel_size + [_TREND_BOUNDS] * model.grouping.shape[1]
    return bounds + [_NOISE_BOUNDS] * (bool(objective.tangents) + model.scattered + model.noisy)


def fit(
    model: Kriging,
    x: np.ndarray,
    y: np.ndarray,
    noise: float | None = None,
    steps: int = tuning.STEPS,
    rival: float | None = None,
    tangents: Tangents | None = None,
    probes: np.ndarray | bool = False,
) -> float:
    """Improve the hyperparameters from where they stand, and return the loss reached.

    `noise` is the standard deviation of the noise, where it is known. `rival` is as in `minimise`.
    """
    model.set_train_data(torch.from_numpy(x), torch.from_numpy(y), strict=False)
    objective = Objective(model, x, y, noise, tangents, probes)
    if not len(theta := flatten(objective.parameters)):
        return objective(theta)[0]
    before, inputs = math.inf, None
    if model.curved:
        before, inputs = objective(theta)[0], model.covar_module.inputs.clone()
        model.covar_module.screen(objective.x, *objective.inverted)
        objective = Objective(model, x, y, noise, tangents, probes)
    start = flatten(objective.parameters)
    loss, best = minimise(objective, start, _bounds(objective), steps, rival)
    if loss > before:  # the screening was for the worse
        loss, best, model.covar_module.inputs = before, theta, inputs
    assign(objective.parameters, best)
    return loss


def fit_axes(
    model: Kriging,
    x: np.ndarray,
    y: np.ndarray,
    noise: float | None,
    tangents: Tangents | None = None,
) -> np.ndarray:
    """Fit a full metric in place of one length per input, for a model with a stock kernel.

    Returns its principal axes as the columns of a rotation, and sets the model's length scales to
    those along them.
    """
    objective, d = Objective(model, x, y, noise, tangents), model.inputs
    theta, x = flatten(objective.parameters), objective.x
    size, identity = len(theta), np.eye(d)
    # Steps are measured against the shorter of the two length scales that a shear mixes.
    lengths = np.exp(theta[:d])
    unit = (1 - identity) * lengths / np.maximum(lengths, lengths[:, None])

    def sheared(both: np.ndarray) -> tuple[float, np.ndarray]:
        shear = both[size:].reshape(d, d) * unit
        objective.x = np.hstack([x[:, :d] @ (identity + shear), x[:, d:]])
        objective.by_x = np.zeros_like(x)
        loss, gradient = objective(both[:size])
        by_shear = (x[:, :d].T @ objective.by_x[:, :d] + 2 * shear) * unit
        return loss + (shear**2).sum(), np.concatenate([gradient, by_shear.ravel()])

    bounds = _bounds(objective) + [(-np.inf, np.inf)] * d * d
    start = np.concatenate([theta, np.zeros(d * d)])
    best = minimise(sheared, start, bounds, 2 * tuning.STEPS_TRIAL)[1]
    axes, rates, _ = np.linalg.svd((identity + best[size:].reshape(d, d) * unit) / np.exp(best[:d]))
    best[:d] = np.clip(-np.log(rates + 1e-9), *_LENGTH_BOUNDS)
    assign(objective.parameters, best[:size])
    return axes
