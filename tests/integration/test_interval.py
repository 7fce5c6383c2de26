import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import belief_of, fitted
from torchbss.criteria.cloud import make_cloud
from torchbss.integration.interval import error_budget


@pytest.mark.filterwarnings("error")
def test_scatter_far_from_failure_gives_a_finite_error_and_no_warning(generator):
    belief = belief_of(fitted()[1])
    part = replace(belief.components[0], scatter=np.float64(1e-4), level=1e4)
    points = torch.randn(300, 2, generator=generator, dtype=torch.float64)
    cloud = make_cloud(replace(belief, components=(part,)), points, 0 * points[:, 0] - 50)
    budget = error_budget(cloud, generator, 0.025)
    assert budget.probability < 1e-250
    assert math.isfinite(budget.surrogate)
