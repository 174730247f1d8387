import numpy as np
import pytest
import torch
from scipy import stats

from kviff_ros.filters.stats.tails import Tails

LAWS = [
    (Tails(), stats.norm.pdf),
    (Tails(1.0, 4.0), stats.t(4).pdf),
    (Tails(0.1, 1.0), lambda z: 0.9 * stats.norm.pdf(z) + 0.1 * stats.cauchy.pdf(z)),
]


@pytest.mark.parametrize(("tails", "density"), LAWS)
def test_the_log_density_matches_scipy(tails, density):
    z = np.array([0.0, 0.5, -2.0, 6.0, 30.0])
    found = tails.log_prob(torch.as_tensor(z)[:, None]).numpy()
    np.testing.assert_allclose(found - found[0], np.log(density(z) / density(0.0)), atol=1e-4)


@pytest.mark.parametrize(("tails", "density"), LAWS[1:])
@pytest.mark.parametrize(("residual", "spread"), [(0.5, 1.0), (4.0, 1.0), (12.0, 9.0), (30.0, 400.0), (200.0, 400.0)])
def test_a_kalman_step_with_the_judged_noise_gives_the_exact_posterior_mean(tails, density, residual, spread):
    z = np.linspace(-400, 400, 400_001)
    posterior = stats.norm.pdf(z, residual, spread**0.5) * density(z)
    noise = float(tails.judge(torch.tensor([residual]).double(), torch.tensor([spread]).double())[0])
    expected = z @ posterior / posterior.sum()
    assert residual * noise / (noise + spread) == pytest.approx(expected, abs=0.03 * spread**0.5)


@pytest.mark.parametrize(("law", "low", "high"), [("standard_normal", 0.0, 0.02), ("standard_cauchy", 0.7, 1.0)])
def test_the_share_of_outliers_is_learned(law, low, high):
    tails, draw = Tails.named("adaptive"), getattr(np.random.default_rng(0), law)
    for _ in range(200):
        heavy = tails.judge(torch.as_tensor(draw(10)), torch.zeros(10).double())[1]
        tails = tails.learned(float(heavy.mean()), 10)
    assert low < tails.share < high
