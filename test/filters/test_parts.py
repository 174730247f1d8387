"""The batched parts that all filters share, each against an exact answer."""

import numpy as np
import pytest
import torch

from kviff_ros.filters.stats.draws import draw_pool
from kviff_ros.filters.stats.weights import effective_share, moments, normalised, resampled_indices, tempered
from kviff_ros.filters.updates.enkf import enkf
from kviff_ros.filters.updates.planar_flow import planar_flow

CPU = torch.device("cpu")


@pytest.fixture(params=[torch.float32, torch.float64])
def randn(request):
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=request.param)


@pytest.mark.parametrize("count", [1, 17, 50, 200])
def test_resampling_takes_the_particle_at_each_mark(randn, count):
    weights = normalised(3 * randn(4, 1, 50))
    offset = torch.special.ndtr(randn(4, 1, 1))
    found = resampled_indices(weights, offset, count)
    for row, shares, start in zip(found[:, 0], weights[:, 0].double(), offset.flatten().tolist(), strict=True):
        np.testing.assert_array_equal(
            row, np.searchsorted(shares.cumsum(0).numpy(), (np.arange(count) + start) / count)
        )


@pytest.mark.parametrize("offset", [0.0, 0.5, 1 - 1e-7])
def test_a_particle_without_weight_is_never_drawn(offset):
    found = resampled_indices(torch.tensor([0, 0.5, 0, 0.5, 0]), torch.tensor([offset]), 4)
    assert found.tolist() == [1, 1, 3, 3]


def test_tempering_leaves_the_share_and_no_more_than_it_must(randn):
    log_weights = randn(3, 1, 400) * torch.tensor([0.1, 5, 500])[:, None, None]
    log_weights[..., 0] = -torch.inf
    found = tempered(log_weights, 0.3)
    assert found.dtype == log_weights.dtype
    np.testing.assert_allclose(normalised(found)[0], normalised(log_weights)[0], rtol=1e-5)
    assert (effective_share(normalised(found)) >= 0.3).all()
    assert (effective_share(normalised(found * 2**0.5))[1:] < 0.3).all()


def test_the_weighted_moments_are_numpys(randn):
    states, weights = randn(2, 3, 40), normalised(randn(2, 1, 40))
    mean, covariance = moments(states, weights)
    np.testing.assert_allclose(mean[1, :, 0], np.average(states[1], 1, weights[1, 0]), atol=1e-6)
    np.testing.assert_allclose(covariance[1], np.cov(states[1], aweights=weights[1, 0], bias=True), atol=1e-6)


@pytest.mark.parametrize("perturbed", [False, True])
def test_the_enkf_moves_the_mean_as_the_kalman_filter_does(randn, perturbed):
    states, sensing, reading = randn(2, 3, 60), randn(2, 5, 3), randn(2, 5, 1)
    after = enkf(states, sensing @ states - reading, randn(2, 5, 60) if perturbed else None)
    for before, h, y, found in zip(states, sensing, reading, after, strict=True):
        mean, prior = before.mean(1, keepdim=True), before.cov()
        gain = prior @ h.T @ (h @ prior @ h.T + torch.eye(5)).inverse()
        np.testing.assert_allclose(found.mean(1, keepdim=True), mean + gain @ (y - h @ mean), atol=1e-3)
        assert found.cov().trace() < 0.7 * prior.trace()


def test_the_planar_flow_takes_particles_to_the_weighted_sample(randn):
    start = randn(3, 2, 200)
    weights = normalised(0.3 * start[:, :1] - 0.2 * start[:, 1:])
    moved = planar_flow(start, start, weights, 8)

    def squared_mmd(points):
        both, signed = torch.cat([points, start], 2).mT, torch.cat([0 * weights + 1 / 200, -weights], 2)
        return signed @ (-torch.cdist(both, both).square() / 1.44).exp() @ signed.mT

    assert (squared_mmd(moved) < 0.2 * squared_mmd(start)).all()
    assert (moved.abs() <= start.abs().clamp(min=2.81) + 1e-5).all()


def test_each_block_of_the_pool_is_standard_and_its_own():
    pool = draw_pool(64, 5, 0, CPU)
    assert pool.shape[1:] == (5, 64)
    np.testing.assert_allclose(pool.mean(2), 0, atol=1e-6)
    np.testing.assert_allclose(pool.var(2, correction=0), 1, atol=1e-5)
    assert len(pool[:, 0, 0].unique()) > 0.99 * len(pool)
