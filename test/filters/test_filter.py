from functools import partial

import numpy as np
import pytest
import torch
from filterpy.kalman import EnsembleKalmanFilter, KalmanFilter
from scipy import stats

from kviff_ros import Filter, Model

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.0, 0.7]])
H = np.array([[1.0, 0.0, 1.0], [0.0, 2.0, 0.0]])
Q = np.array([[0.2, 0.05, 0.0], [0.05, 0.1, 0.0], [0.0, 0.0, 0.3]])
R = np.array([[0.5, 0.2], [0.2, 0.4]])


def linear(noise=R):
    f, h = (partial(torch.matmul, other=torch.as_tensor(matrix.T)) for matrix in (A, H))
    return Model(f, h, process_covariance=Q, noise_covariance=noise, mean=[1, 0, -1], covariance=1.0)


def simulate(steps, noise=R, bias=0.0):
    random, states = np.random.default_rng(3), [np.array([1.0, 0.0, -1.0])]
    for _ in range(steps):
        states.append(random.multivariate_normal(A @ states[-1] + bias, Q))
    return np.array(states[1:]), states[1:] @ H.T + random.multivariate_normal(np.zeros(2), noise, steps)


def kalman(readings, noise=R):
    exact = KalmanFilter(3, 2)
    exact.x, exact.F, exact.H, exact.Q, exact.R = np.array([1.0, 0.0, -1.0]), A, H, Q, noise
    return exact.batch_filter(readings)[:2]


def means(filter_, readings):
    return np.array([filter_.step(reading).numpy() for reading in readings])


@pytest.mark.parametrize(
    ("settings", "sharpness", "tolerance"),
    [
        ({"particles": 20, "flow_steps": 0, "tails": "gaussian", "learn_drift": False}, 1.0, 1e-6),
        ({"particles": 20, "flow_steps": 0, "tails": "gaussian", "learn_drift": False}, 1e-4, 1e-6),
        ({"particles": 1000}, 1.0, 0.08),
        ({"particles": 300}, 1e-4, 0.05),
        ({"method": "enkf", "particles": 5000}, 1.0, 0.05),
        ({"method": "pf", "particles": 30000}, 1.0, 0.05),
        ({"method": "kviff_paper", "particles": 1500, "steps": 2}, 1.0, 0.1),
    ],
)
def test_matches_the_kalman_filter_on_a_linear_model(settings, sharpness, tolerance):
    _, readings = simulate(15, R * sharpness)
    expected, covariances = kalman(readings, R * sharpness)
    filter_ = Filter(linear(R * sharpness), device="cpu", **settings)
    np.testing.assert_allclose(means(filter_, readings), expected, atol=tolerance)
    np.testing.assert_allclose(filter_.covariance, covariances[-1], atol=tolerance)


def test_the_enkf_matches_filterpys_on_a_nonlinear_model():
    np.random.seed(0)
    theirs = EnsembleKalmanFilter(np.ones(1), np.eye(1) * 0.3, 1, 1.0, 8000, lambda x: x**3, lambda x, dt: np.sin(x))
    theirs.Q, theirs.R = np.eye(1) * 0.2, np.eye(1) * 0.1
    model = Model(torch.sin, lambda x: x**3, process_covariance=0.2, noise_covariance=0.1, mean=[1], covariance=0.3)
    ours = Filter(model, method="enkf", particles=8000)
    for reading in ([1.5], [0.2], [-0.4]):
        theirs.predict()
        theirs.update(np.array(reading))
        assert float(ours.step(reading)) == pytest.approx(theirs.x[0], abs=0.03)


def two_peaked(**settings):
    """The distance to the grid posterior of x ~ N(0.2, 1) given x² + N(0, 0.7²) = 1.6, and the particles."""
    model = Model(lambda x: x, torch.square, process_covariance=0, noise_covariance=0.49, mean=[0.2], covariance=1)
    filter_ = Filter(model, particles=2000, tails="gaussian", device="cpu", **settings)
    filter_.step([1.6])
    grid, particles = np.linspace(-5, 5, 2001), filter_.particles[:, 0].numpy()
    posterior = stats.norm.pdf(grid, 0.2) * stats.norm.pdf(grid**2, 1.6, 0.7)
    return stats.wasserstein_distance(particles, grid, v_weights=posterior), particles


def test_the_flow_finds_both_peaks_of_a_grid_posterior():
    distance, particles = two_peaked()
    assert distance < 0.12
    assert distance < two_peaked(flow_steps=0)[0] / 3
    near = [np.mean(np.abs(particles - place) < 0.3) for place in (-1.1, 0.0, 1.1)]
    assert near[1] < min(near[0], near[2]) / 2


def test_restarts_find_both_modes_of_a_sharp_reading():
    """x² = 1 ± 0.02 leaves two narrow peaks, which a prior around 0 finds equally likely."""
    model = Model(lambda x: x, torch.square, process_covariance=0, noise_covariance=0.02**2, mean=[0.0], covariance=1)
    filter_ = Filter(model, particles=1000, device="cpu")
    filter_.step([1.0])
    x = filter_.particles[:, 0].numpy()
    assert np.mean(x > 0) == pytest.approx(0.5, abs=0.05)
    assert np.abs(x).std() == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize(("initialiser", "method"), [("enkf", "enkf"), ("pf", "pf")])
def test_the_papers_filter_starts_from_its_initialiser(initialiser, method):
    readings = simulate(5)[1]
    paper = Filter(linear(), method="kviff_paper", initialiser=initialiser, steps=0)
    np.testing.assert_array_equal(means(paper, readings), means(Filter(linear(), method=method), readings))


def test_without_an_initialiser_the_papers_flow_alone_reaches_the_posterior():
    distance = two_peaked(method="kviff_paper", initialiser="none", step_size=0.5, steps=60, bandwidth=0.5)[0]
    assert distance < 0.08 < two_peaked(method="kviff_paper", initialiser="none", steps=0)[0]


def test_a_hidden_bias_is_learned():
    states, readings = simulate(150, bias=0.5)
    learned, fixed = (
        np.abs(means(Filter(linear(), particles=100, learn_drift=learn), readings) - states)[50:, 1].mean()
        for learn in (True, False)
    )
    assert learned < 0.75 * fixed


@pytest.mark.parametrize("method", ["kviff", "enkf", "pf"])
@pytest.mark.parametrize("bad", [np.inf, 1e6, -1e256])
def test_an_absurd_channel_counts_as_missing(method, bad):
    found, expected = simulate(6)[1], simulate(6)[1]
    found[3, 0], expected[3, 0] = bad, np.nan
    np.testing.assert_array_equal(*(means(Filter(linear(), method=method), one) for one in (found, expected)))


def test_a_state_that_jumps_is_not_taken_for_outliers_for_ever():
    model = Model(lambda x: x, lambda x: x, process_covariance=0.01, noise_covariance=0.01, mean=[0.0])
    found = means(Filter(model, particles=100), [[0.0]] * 10 + [[20.0]] + [[0.0]] * 3 + [[20.0]] * 10)
    assert np.abs(found[:14]).max() < 0.05
    assert found[-1] == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize("method", ["kviff", "kviff_paper", "enkf", "pf"])
@pytest.mark.parametrize("particles", [2, 5, 50])
def test_few_or_equal_particles_stay_finite(method, particles):
    model = Model(lambda x: x, lambda x: x**3, process_covariance=[0, 0, 0, 1], noise_covariance=1, mean=np.ones(4))
    found = means(Filter(model, method=method, particles=particles, steps=3), np.full((5, 4), 1.5))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[:, :3], 1.0, atol=1e-6)


@pytest.mark.parametrize("noise", [1.0, 1e-3])
def test_the_update_does_not_depend_on_origin_or_units(noise):
    def particles(scale, shift):
        def h(x):
            return ((x - torch.as_tensor(shift)) / torch.as_tensor(scale)).tanh()

        model = Model(lambda x: x, h, process_covariance=scale**2, noise_covariance=noise, mean=shift)
        filter_ = Filter(model, particles=100, device="cpu", restarts=0)
        filter_.step([0.3, -0.2])
        return (filter_.particles.numpy() - shift) / scale

    moved = particles(np.array([1e-3, 50.0]), np.array([5e5, 5.4e6]))
    np.testing.assert_allclose(moved, particles(np.ones(2), np.zeros(2)), atol=1e-4)


def test_a_pass_that_overshoots_is_halved():
    """From far out on an arctangent, Gauss-Newton steps go from side to side and grow."""
    model = Model(lambda x: x, torch.atan, process_covariance=0, noise_covariance=1e-6, mean=[6.0], covariance=9)
    filter_ = Filter(model, particles=200, tails="gaussian", restarts=0, device="cpu")
    assert float(filter_.step([0.0])) == pytest.approx(0.0, abs=2e-3)


def test_the_seed_decides_the_result():
    first, again, other = (means(Filter(linear(), seed=seed), simulate(3)[1]) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Filter(linear(), method="ukf"), "method must be one of"),
        (lambda: Filter(linear(), particles=1), "particles must be"),
        (lambda: Filter(linear(), device="cuda:99"), "CUDA devices"),
        (lambda: Filter(linear(np.eye(3))), "h gives 2 channels"),
        (lambda: Filter(linear()).step([1.0]), "has 1 values"),
        (lambda: linear([[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: linear(0.0), "positive definite"),
        (lambda: Filter(Model(abs, torch.sum, process_covariance=1, noise_covariance=1, mean=[0])), "f and h must map"),
    ],
)
def test_a_mistake_is_named(make, said):
    with pytest.raises(ValueError, match=said):
        make()
