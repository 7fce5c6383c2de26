import itertools
import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchbss.ops import bivariate_normal_cdf, normal


def exact(h, k, rho):
    """Plackett's integral, which shares nothing with Owen's T."""
    with mpmath.workdps(30):
        h, k, rho = map(mpmath.mpf, (h, k, rho))
        if abs(rho) == 1:
            both = mpmath.ncdf(min(h, k)) if rho > 0 else mpmath.ncdf(h) - mpmath.ncdf(-k)
            return float(max(both, 0))

        def density(t):
            return mpmath.exp(
                -(h * h + k * k - 2 * h * k * mpmath.sin(t)) / (2 * mpmath.cos(t) ** 2)
            )

        ends = [mpmath.asin(rho) * (1 - mpmath.mpf(8) ** -j) for j in range(10)] + [
            mpmath.asin(rho)
        ]
        return float(mpmath.ncdf(h) * mpmath.ncdf(k) + mpmath.quad(density, ends) / (2 * mpmath.pi))


@pytest.mark.parametrize("rho", [-1, -1 + 1e-12, -0.93, -0.3, 0, 0.6, 0.9999, 1 - 1e-15, 1])
def test_matches_mpmath(rho):
    pairs = [
        (0, 0),
        (0, -1.2),
        (0.7, 0),
        (1, 1),
        (1, -1),
        (0.5, 0.5 + 1e-7),
        (-6, -5),
        (3, -0.1),
        (1e-9, -1e-9),
    ]
    for h, k in pairs:
        assert abs(bivariate_normal_cdf(h, k, rho).item() - exact(h, k, rho)) < 1e-14


def test_infinite_limits():
    for k, rho in itertools.product([-1.3, 0.0, 2.0], [-1, 0.4, 1]):
        assert bivariate_normal_cdf(math.inf, k, rho).item() == pytest.approx(
            mpmath.ncdf(k), abs=1e-15
        )
        assert bivariate_normal_cdf(k, -math.inf, rho).item() == 0
    assert bivariate_normal_cdf(math.inf, math.inf, 0.2).item() == 1


@pytest.mark.slow
@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(-1, 1))
def test_two_quadrants_make_a_half_plane(h, k, rho):
    total = bivariate_normal_cdf(h, k, rho) + bivariate_normal_cdf(h, -k, -rho)
    assert total.item() == pytest.approx(float(mpmath.ncdf(h)), abs=1e-14)


def test_gradients_broadcast_and_stay_finite():
    values = [[0.0], [1.2]], [0.0, -0.7, 2.0], 0.6
    arguments = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]
    assert torch.autograd.gradcheck(bivariate_normal_cdf, arguments)
    assert torch.autograd.gradgradcheck(bivariate_normal_cdf, arguments)
    edges = [
        torch.tensor(v, requires_grad=True)
        for v in ([1.0, 0.0, math.inf], [1.0, 2, 0], [1.0, -1, 0.5])
    ]
    result = bivariate_normal_cdf(*edges)
    assert result.dtype == torch.float32
    assert all(g.isfinite().all() for g in torch.autograd.grad(result.sum(), edges))


def test_refuses_a_correlation_above_one():
    with pytest.raises(ValueError, match="rho must lie"):
        bivariate_normal_cdf(0.0, 0.0, 1.01)


@pytest.mark.parametrize("x", [-1e4, -38.0, -36.0, -9.0, 0.0, 3.0])
def test_log_cdf_and_its_gradient_in_the_far_tail(x):
    point = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    value = normal.log_cdf(point)
    assert value.item() == pytest.approx(float(mpmath.log(mpmath.ncdf(x))), rel=1e-6)
    slope = float(mpmath.npdf(x) / mpmath.ncdf(x))
    assert torch.autograd.grad(value, point)[0].item() == pytest.approx(slope, rel=1e-5)
