import numpy as np
from calibration_walks import standing
from pytest import approx
from scipy.signal import lfilter

from kviff_ros.calibration.fitting.motion import measured_motion

PERIOD, STEP = 0.5, 0.05
KICKS = np.random.default_rng(2).normal(0, 0.3 * np.sqrt(STEP), (60_000, 2))  # Noise 0.3.


def cruise_of(points):
    return measured_motion(standing(PERIOD * np.arange(6000), np.zeros(6000, np.intp), points[::10, None]))


def assert_a_little_livelier(noise):
    """Too little noise costs a tracker more than too much."""
    assert 0.3 < noise < 0.3 * 1.8


def test_stops_say_nothing_of_motion_even_if_their_truth_jitters_and_has_no_gaps():
    places = np.random.default_rng(0).uniform(0, 20, (200, 2)).repeat(300, axis=0)
    assert cruise_of(places + KICKS / 30) is None


def test_rests_do_not_slow_the_motion_of_a_target_that_is_moving():
    moving = (np.arange(60_000) // 2000 % 3 == 0)[:, None]
    pausing, steady = (cruise_of(kicks.cumsum(axis=0)).values("random_walk") for kicks in (KICKS * moving, KICKS))
    assert pausing["motion.noise"] == approx(steady["motion.noise"], rel=0.1)


def test_a_random_walk_comes_back():
    assert_a_little_livelier(cruise_of(KICKS.cumsum(axis=0)).values("random_walk")["motion.noise"])


def test_a_velocity_that_decays_comes_back():
    velocities = lfilter([1], [1, -np.exp(-0.2 * STEP)], KICKS, axis=0)
    values = cruise_of(STEP * velocities.cumsum(axis=0)).values(None)
    assert (values["motion.model"], values["motion.damping"]) == ("constant_velocity", approx(0.2, rel=0.2))
    assert_a_little_livelier(values["motion.noise"])


def test_a_model_that_is_given_is_kept():
    values = cruise_of(KICKS.cumsum(axis=0)).values("hamiltonian")
    assert values["motion.model"] == "hamiltonian" and "motion.damping" not in values
