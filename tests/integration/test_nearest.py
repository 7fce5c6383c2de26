"""Design points of functions whose nearest failure is known."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchbss.integration.nearest import nearest_failure


class Known:
    """As much of a belief as the search reads: all of its margins must be positive."""

    device, space = torch.device("cpu"), None

    def __init__(self, *margins):
        self.margins, self.cuts = margins, [range(len(margins))]

    def __call__(self, z):
        return SimpleNamespace(mean=torch.stack([margin(z) for margin in self.margins], 1))

    def snapped(self, z):
        return z


@pytest.mark.parametrize("d", [2, 400])
@pytest.mark.parametrize("bend", [-1.0, -0.3, 0.0, 0.1, 0.5])
def test_a_parabola(bend, d):
    """Whole steps swing for a bend below -1/8, and the vertex is no design point above 1/8."""
    start = np.r_[6 - bend, 1.0, np.zeros(d - 2)]
    z = nearest_failure(Known(lambda z: z[:, 0] + bend * z[:, 1] ** 2 - 4), start)
    first = 4 if bend < 1 / 8 else 1 / (2 * bend)
    second = 0 if bend < 1 / 8 else np.sqrt((4 - first) / bend)
    assert z == pytest.approx(np.r_[first, second, np.zeros(d - 2)], abs=0.01)


@pytest.mark.parametrize(("limit", "expected"), [(2, [3, 2]), (-1, [3, 0])])
def test_a_margin_that_fails_anyway_does_not_bind(limit, expected):
    belief = Known(lambda z: z[:, 0] - 3, lambda z: z[:, 1] - limit)
    assert nearest_failure(belief, np.array([5.0, 5.0])) == pytest.approx(expected, abs=1e-6)


def test_without_a_slope_the_start_stands():
    start = np.array([5.0, 5.0])
    assert (nearest_failure(Known(lambda z: 0 * z[:, 0] - 1), start) == start).all()
