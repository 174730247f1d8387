import numpy as np
import pytest
import torch
from filterpy import kalman, monte_carlo
from scipy import stats

from kviff_ros.evaluation.baselines import KalmanFilter, YauYauFilter
from kviff_ros.filters.stats.weights import resample
from kviff_ros.scenarios import SCENARIOS, linear


def test_the_kalman_filter_matches_filterpys():
    theirs, ours = kalman.KalmanFilter(10, 10), KalmanFilter()
    theirs.x, theirs.F, theirs.H = np.zeros(10), linear.TRANSITION, np.eye(10)
    theirs.P, theirs.Q, theirs.R = (0.1 * np.eye(10) for _ in range(3))
    readings = [one.values for one in SCENARIOS["linear"].simulate(0).readings]
    np.testing.assert_allclose([ours.step(one) for one in readings], theirs.batch_filter(readings)[0], atol=1e-12)


def test_resampling_matches_filterpys(monkeypatch):
    weights = np.random.default_rng(0).dirichlet(np.full(50, 0.3))
    mark = float(torch.rand(1, generator=torch.Generator().manual_seed(5), dtype=torch.float64))
    monkeypatch.setattr(monte_carlo.resampling, "random", lambda: mark)
    ours = resample(torch.arange(50.0).double(), torch.as_tensor(weights).log(), torch.Generator().manual_seed(5), 50)
    np.testing.assert_array_equal(ours, monte_carlo.systematic_resample(weights))


def test_yau_yau_matches_an_exact_grid_filter():
    """The two dimensions are independent, so Bayes's rule on a fine line is exact for each."""
    run, ours = SCENARIOS["cubic"].simulate(0, 100), YauYauFilter()
    x, spread = np.linspace(-10, 10, 1001), 0.1**0.5
    transition = stats.norm.pdf(x[:, None], x + 0.1 * np.cos(x), spread)
    density, exact = np.tile(stats.norm.pdf(x, 0, spread)[:, None], 2), []
    for readings in run.readings:
        density = (transition @ density) * stats.norm.pdf(readings.values, 0.1 * x[:, None] ** 3, spread)
        density /= density.sum(axis=0)
        exact.append(x @ density)
    found = np.array([ours.step(readings.values) for readings in run.readings])
    assert np.abs(found - exact).mean() < 0.02
    error, least = (np.linalg.norm(means - run.states, axis=1).mean() for means in (found, exact))
    assert error == pytest.approx(least, rel=0.02)
