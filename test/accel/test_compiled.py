"""Each compiled loop against the torch code that it stands in for."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from kviff_ros.accel import dispatch
from kviff_ros.filters.drift import Drift
from kviff_ros.filters.stats.gaussian import standardised
from kviff_ros.filters.stats.mixture import log_mixture, place
from kviff_ros.filters.stats.tails import Tails
from kviff_ros.filters.stats.weights import temper
from kviff_ros.filters.updates.flow import flow
from kviff_ros.filters.updates.regression import Beliefs, refit
from kviff_ros.tracking.moments import moments


@pytest.fixture
def agree(monkeypatch):
    """Call a function on both paths with the same random draws, compare its tensors, and return the compiled ones."""

    def check(function, **tolerances):
        results = []
        for unavailable in ("", "switched off by a test"):
            monkeypatch.setattr(dispatch, "UNAVAILABLE", unavailable)
            torch.manual_seed(0)
            results.append(function())
        for compiled, plain in zip(*results, strict=True):
            np.testing.assert_allclose(compiled, plain, equal_nan=False, **tolerances)
        return results[0]

    return check


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("tails", [Tails(), Tails(1.0, 4.0), Tails(0.02, 1.0)])
@pytest.mark.parametrize(("d", "m", "first"), [(1, 1, True), (3, 4, False), (8, 25, True), (8, 26, False)])
def test_a_kalman_pass_that_steps_halves_or_has_settled(agree, tails, d, m, first):
    def one_pass():
        sigma_points = randn(60, d)
        residuals = (sigma_points @ randn(4, d, m)).sin() * 5 + randn(4, 1, m)
        residuals[..., 0] += 80
        beliefs = Beliefs.starting(randn(4, d), torch.rand(4, d, d).double().triu() + torch.eye(d), m)
        beliefs.noise.add_(0 if first else 1 + torch.rand(4, m))
        beliefs.last_mean.zero_()
        beliefs.scores[1:] = torch.tensor([[-99, 99, 0, 1], [-99, 99, 0, 3], [0, 0, 0, 0]])
        before = beliefs.mean.clone()
        refit(sigma_points, residuals, beliefs, tails)
        return *beliefs, before

    mean, _, last_mean, _, _, scores, before = agree(one_pass, rtol=1e-4, atol=1e-5)
    assert scores[:, 3].tolist() == [0, 2, 0, 0]
    assert torch.equal(last_mean[[0, 2]], before[[0, 2]])
    assert torch.equal(mean[[1, 3]], before[[1, 3]] * torch.tensor([[0.5], [1.0]]))


@pytest.mark.parametrize(("n", "d"), [(2, 1), (30, 8), (500, 16)])
def test_standardising_far_from_the_origin(agree, n, d):
    def white():
        particles = 1e6 + randn(n, d) @ randn(d, d)
        frame, points = standardised(particles)
        return frame.mean, frame.root, points

    points = agree(white, rtol=1e-6, atol=1e-6)[2]
    np.testing.assert_allclose(torch.atleast_2d(points.T.cov()), np.eye(d), atol=1e-5)


@pytest.mark.parametrize("particles", [torch.ones(9, 3), torch.eye(8)[:3], torch.arange(9.0)[:, None].repeat(1, 3)])
def test_a_flat_cloud_is_standardised_and_coloured_back(particles):
    frame, white = standardised(particles.double())
    assert white.abs().max() < 10
    np.testing.assert_allclose(frame.colour(white), particles, atol=1e-9)


@pytest.mark.parametrize(("n", "m", "d"), [(30, 60, 8), (500, 500, 2), (601, 601, 11)])
def test_the_flow(agree, n, m, d):
    def flowed():
        mixing = randn(d, d).tril() + 3 * torch.eye(d)
        return [flow(50 + randn(n, d) @ mixing, 50.3 + randn(m, d) @ mixing, randn(m) - 900, 8)]

    agree(flowed, rtol=0, atol=2e-3)


@pytest.mark.parametrize("own_draws", [False, True])
def test_points_of_a_mixture_and_its_density(agree, monkeypatch, own_draws):
    monkeypatch.setattr("kviff_ros.filters.stats.mixture._CHUNK", 500)

    def placed():
        means, roots = randn(3, 5), torch.rand(3, 5, 5).double().triu() + torch.eye(5)
        roots[0] *= 1e4
        points = place(randn(3 if own_draws else 1, 37, 5), means, roots)
        return points, log_mixture(points, means, roots), means, roots

    points, found, means, roots = agree(placed, rtol=1e-9, atol=1e-6)
    laws = torch.distributions.MultivariateNormal(means, precision_matrix=roots.mT @ roots)
    expected = laws.log_prob(points[:, None]).logsumexp(1)
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-5)


@pytest.mark.parametrize("scale", [0.1, 3.0, 300.0, 1e9])
def test_flattening(agree, scale):
    agree(lambda: temper(scale * randn(200), 0.5), rtol=1e-5)


@pytest.mark.parametrize("scale", [1.0, 10.0, 1e8])
def test_the_density_of_many_channels(agree, scale):
    agree(lambda: [Tails(0.02, 1.0).log_prob(scale * randn(7, 400))], rtol=1e-5)


def test_the_drift(agree):
    def learned():
        drift = Drift(torch.tensor([1.0, 1.0, 0.0]).double())
        for _ in range(60):
            drift.predicted(torch.full((3,), 0.01).double(), 0.1)
            before = randn(20, 3)
            drift.corrected(before, before + 0.1 * randn(3) + 0.1 * (2 - drift.rate))
        return [drift.rate]

    assert agree(learned, rtol=1e-9)[0].tolist() == pytest.approx([2, 2, 0], abs=0.4)


def test_the_moments(agree):
    agree(lambda: moments((1e6 + randn(40, 3, 6))[..., :5]), rtol=1e-8, atol=1e-9)


def test_no_update_waits_for_the_compiler():
    script = """
import gc
from numba.core.dispatcher import Dispatcher
from kviff_ros import Tracker
from kviff_ros.scenarios import SCENARIOS

def versions():
    return sum(len(thing.signatures) for thing in gc.get_objects() if issubclass(type(thing), Dispatcher))

few, paper = {"filter.particles": 30, "targets.initial_state": ()}, {"filter.method": "kviff_paper"}
for name, changes in (("cubic", {}), ("multi_target", {}), ("multi_target", few), ("multi_target", paper)):
    run = SCENARIOS[name].simulate(0, 4)
    tracker = Tracker(run.parameters.updated(changes))
    before = versions()
    for readings in run.readings:
        tracker.feed(readings)
    print(before, versions())
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    counts = np.array(said.stdout.split(), int).reshape(4, 2)
    assert counts.min() > 0
    assert counts[:, 0].tolist() == counts[:, 1].tolist()
