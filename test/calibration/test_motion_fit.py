import numpy as np
from pytest import approx
from scipy.signal import lfilter

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.tuning.motion_fit import motion_fits

PERIOD, STEP = 0.5, 0.05
KICKS = np.random.default_rng(2).normal(0, 0.3 * np.sqrt(STEP), (60_000, 2))  # Noise 0.3.


def paces_of(points, model=None):
    points, zeros = points[::10, None], np.zeros(6000, np.intp)
    layout = np.array([[0.0, 0, 0], [5, 0, 0]])
    dataset = Dataset(
        ("a", "b"), "db", PERIOD * np.arange(6000), zeros, zeros, layout[zeros], points, zeros, (), layout
    )
    return [(motion.model, motion.noise, motion.damping) for motion in motion_fits(dataset, PERIOD, model)]


def test_stops_say_nothing_of_motion_even_if_their_truth_jitters_and_has_no_gaps():
    places = np.random.default_rng(0).uniform(0, 20, (200, 2)).repeat(300, axis=0)
    assert paces_of(places + KICKS / 30) == []


def test_rests_do_not_slow_the_motion_of_a_target_that_is_moving():
    moving = (np.arange(60_000) // 2000 % 3 == 0)[:, None]
    assert paces_of((KICKS * moving).cumsum(axis=0), "random_walk") == [("random_walk", approx(0.3, rel=0.1), 0)]


def test_a_random_walk_comes_back():
    assert paces_of(KICKS.cumsum(axis=0))[0] == ("random_walk", approx(0.3, rel=0.06), 0)


def test_a_velocity_that_decays_comes_back():
    velocities = lfilter([1], [1, -np.exp(-0.2 * STEP)], KICKS, axis=0)
    assert paces_of(STEP * velocities.cumsum(axis=0))[0] == ("constant_velocity", approx(0.3, rel=0.06), 0.2)


def test_a_velocity_that_does_not_decay_is_among_the_candidates():
    assert ("constant_velocity", approx(0.3, rel=0.06), 0) in paces_of(STEP * KICKS.cumsum(axis=0).cumsum(axis=0))


def test_a_model_that_is_given_is_the_only_candidate():
    assert [model for model, _, _ in paces_of(KICKS.cumsum(axis=0), "hamiltonian")] == ["hamiltonian"]
