import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.helpers import CPU, Z, close
from torchbss.smc import levels, mixture, moves, population, resampling
from torchbss.surrogate.belief import Prediction
from torchbss.surrogate.structure import minimal


def half_space(beta, sd=0.01):
    def ladder(z):
        return Prediction(z[:, :1] - beta, torch.full_like(z[:, :1], sd), minimal([[0]]))

    return ladder


@pytest.mark.parametrize("sd", [1e-3, 1e-18])
def test_a_ladder_that_cannot_reach_failure_ends(sd, generator):
    def ladder(z):
        return Prediction(-1 - z[:, :1] ** 2, torch.full_like(z[:, :1], sd), minimal([[0]]))

    assert levels.sample(ladder, 200, 1, generator, CPU).log_mass < math.log(1e-8)


@pytest.mark.parametrize("name", list(resampling.RESAMPLERS))
def test_resampling_is_unbiased(name, generator):
    weights = torch.tensor([0.0, 0.013, 0.3, 0.0, 0.687, 0.0], dtype=torch.float64)
    draws = torch.cat([resampling.RESAMPLERS[name](weights, 10, generator) for _ in range(2000)])
    counts = draws.bincount(minlength=6)
    assert (
        (counts - 20_000 * weights).abs() <= 4 * (20_000 * weights * (1 - weights)).sqrt()
    ).all()


@given(st.lists(st.floats(1e-6, 1), min_size=1, max_size=20), st.integers(1, 50))
def test_low_variance_schemes_keep_the_whole_copies(values, count):
    weights = torch.tensor(values, dtype=torch.float64)
    for scheme in (resampling.systematic, resampling.residual):
        rows = scheme(weights, count, torch.Generator().manual_seed(0))
        whole = (count * weights / weights.sum() - 1e-9).floor()
        assert len(rows) == count and (rows.bincount(minlength=len(values)) >= whole).all()


@pytest.mark.parametrize("name", list(moves.MOVES))
def test_moves_keep_their_target(name, generator):
    law = stats.truncnorm(2, math.inf)
    start = torch.randn(4000, 2, generator=generator, dtype=torch.float64)
    start[:, 0] = torch.from_numpy(law.rvs(4000, random_state=0))

    def log_likelihood(z):
        return torch.where(z[:, 0] > 2, 0.0, -math.inf).double()

    step = torch.tensor(0.7, dtype=torch.float64)
    points, *_ = moves.MOVES[name](
        start, log_likelihood(start), step, log_likelihood, 20, generator
    )
    assert (points != start).any(1).double().mean() > 0.95
    assert stats.kstest(points[:, 0], law.cdf).pvalue > 1e-3
    assert stats.kstest(points[:, 1], Z.cdf).pvalue > 1e-3


@pytest.mark.parametrize("m", [500, 50_000])
def test_a_level_keeps_the_asked_share(m, generator):
    start = population.start(m, 2, population.Scheme(), generator, CPU)
    scores = half_space(5, 0.1)(start.points)
    level = levels.next_level(start, scores, 0.1)
    assert scores.log_likelihood(level).exp().mean().item() == close(0.1, 0.02)
    assert levels.next_level(start, half_space(0.5)(start.points), 0.1) == 0


@pytest.mark.parametrize("d", [1, 50])
def test_the_mass_of_a_far_half_space(d, generator):
    run = levels.sample(half_space(6), 8000, d, generator, CPU)
    weights = torch.full((8000,), 1 / 8000, dtype=torch.float64)
    squared_cov, _ = population.genealogical_error(run.ancestors, weights, 8000)
    assert abs(run.log_mass.item() - Z.logsf(6)) < 4 * math.sqrt(squared_cov)
    assert run.squared_cov.item() == close(9 * 9 / 8000, 0.2)  # equation 6, for nine levels


@pytest.mark.parametrize("d", [2, 60])
def test_the_mixture_integrates_a_half_space(d, generator):
    ladder = half_space(4, 1e-6)
    points = levels.sample(ladder, 2000, d, generator, CPU).points
    normals = mixture.ShiftedSobol(2**15, d, generator).draw(generator)
    pool, log_weights = mixture.fit_mixture(points, points[:2]).draw(normals)
    masses = (log_weights + ladder(pool).log_likelihood()).exp()
    assert (
        abs(masses.sum().item() - Z.sf(4)) < 4 * masses.square().sum().sqrt().item() < 0.3 * Z.sf(4)
    )
