import math
from itertools import pairwise

import numpy as np
import pytest
import torch

from kviff_ros.filters.updates.flow import flow
from kviff_ros.filters.updates.paper import paper_flow


def sample(n, d, seed=0):
    points = torch.as_tensor(np.random.default_rng(seed).normal(size=(n, d)))
    return points, (-(points - 0.7).square().sum(1) / 2).log_softmax(0)


def mmd(x, points, weights, bandwidth):
    both, signed = torch.cat([points, x]), torch.cat([weights, -torch.ones(len(x)) / len(x)])
    return float(signed @ (-torch.cdist(both, both).square() / bandwidth).exp() @ signed)


def algorithm_1(start, predicted, likelihoods, step, steps, h):
    def gradient(a, x):  # Of k(a, x), in x.
        return 2 / h * (a - x) * math.exp(-((a - x) ** 2).sum() / h)

    x, n = start.copy(), len(start)
    for _ in range(steps):
        before = x.copy()
        for i in range(n):
            for j in range(n):
                attraction = gradient(predicted[j], before[i]) * likelihoods[j] / likelihoods.mean()
                x[i] += step / n * (attraction - gradient(before[j], before[i]))
    return x


@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize("step", [0.5, 5e-5])
def test_the_papers_flow_matches_a_double_loop(resampled, step):
    points, log_weights = sample(12, 3)
    start = points[[0, 0, 0, 2, 3, 3, 7, 8, 8, 8, 8, 11]] if resampled else points + 0.3
    expected = algorithm_1(start.numpy(), points.numpy(), 5 * log_weights.exp().numpy(), step, 6, 2.5)
    found = paper_flow(start, points, log_weights.exp(), step, 6, 2.5)
    np.testing.assert_allclose(found - start, expected - start.numpy(), atol=1e-5 * step)


def test_each_step_of_the_papers_flow_lowers_the_mmd():
    points, log_weights = sample(200, 2)
    weights = log_weights.exp()
    losses = [mmd(paper_flow(points, points, weights, 0.5, steps, 2.0), points, weights, 2.0) for steps in range(15)]
    assert all(later < earlier for earlier, later in pairwise(losses))
    assert losses[-1] < losses[0] / 5


@pytest.mark.parametrize("d", [1, 2, 8])
def test_each_step_of_the_default_flow_lowers_the_mmd(d):
    points, log_weights = sample(200, d)
    points = (points - points.mean(0)) @ torch.linalg.inv(torch.linalg.cholesky(torch.atleast_2d(points.T.cov()))).T
    losses = [
        mmd(points + flow(points, points, log_weights, steps), points, log_weights.exp(), 0.6 * d) for steps in range(9)
    ]
    assert all(later < earlier for earlier, later in pairwise(losses))


def test_in_blocks_the_flow_still_reaches_the_posterior():
    points, log_weights = sample(3001, 2)  # N(0, 1) times N(0.7, 1) is N(0.35, 0.5).
    exact = 0.35 + 0.5**0.5 * sample(3000, 2, seed=1)[0]
    before, after = (
        mmd(x, exact, torch.ones(3000).double() / 3000, 1.2)
        for x in (points, points + flow(points, points, log_weights, 8))
    )
    assert after < before / 10


def test_equal_particles_stay_where_they_are():
    points = torch.zeros(30, 4, dtype=torch.float64)
    np.testing.assert_allclose(flow(points, points, torch.zeros(30).double(), 8), 0, atol=1e-9)


def test_the_flows_never_wait_for_the_host():
    """A meta tensor has no values, so reading one back would raise."""
    points, weights = torch.empty(600, 8, dtype=torch.float64, device="meta"), torch.empty(600, device="meta").double()
    assert flow(points, points, weights, 3).shape == paper_flow(points, points, weights, 0.1, 3, 1.0).shape == (600, 8)


def test_the_flows_trace_as_one_graph_each():
    """The eager backend stops after the tracing, which is where a graph would break, and needs no C++ compiler."""
    points, log_weights = sample(70, 8)
    for function, arguments in ((flow, (log_weights, 2)), (paper_flow, (log_weights.exp(), 0.5, 2, 2.0))):
        traced = torch.compile(function, fullgraph=True, backend="eager")
        np.testing.assert_allclose(traced(points, points, *arguments), function(points, points, *arguments), atol=1e-4)
