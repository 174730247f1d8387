import numpy as np
from calibration_walks import Walk, fades
from pytest import approx

from kviff_ros.calibration.fitting.fading import fading
from kviff_ros.calibration.fitting.selection import choose_law
from kviff_ros.calibration.reporting.accuracy import accuracy_of
from kviff_ros.calibration.result import Calibration
from kviff_ros.models.floor_plan import FloorPlan

OPEN_FIELD = {"signal.exponent": 2.6, "signal.offset": 0.4, "targets.height": 0.0}
RADIO = {"background": np.zeros(9), "noise": 3.0}


def expected(walk, plan=None):
    fit = choose_law(walk.dataset(), OPEN_FIELD)
    return accuracy_of(Calibration({"area": [0, 0, 10, 10]}, "walk", fit, fit, True, plan=plan))


def test_the_simulated_fading_comes_back():
    share, distance = fading(choose_law(Walk(frames=800, law=RADIO, shadow_db=fades).dataset(), OPEN_FIELD))
    assert share == approx(0.5, abs=0.07) and distance == approx(1.0, rel=0.3)


def test_independent_errors_are_no_fading():
    assert fading(choose_law(Walk(frames=300, law=RADIO).dataset(), OPEN_FIELD)) == []


def test_a_dead_corner_is_the_poorest_place_and_where_the_next_sensor_goes():
    walk = Walk(frames=200, law=RADIO)
    walk.values[:, [5, 7, 8]] = np.nan
    accuracy = expected(walk)
    assert accuracy.poor_places()[0][0] == approx([10, 10], abs=0.6)
    assert accuracy.best_mount.min() > 5
    assert accuracy.gain > 1.5 * expected(Walk(frames=200, law=RADIO)).gain


def test_the_expected_error_grows_with_the_noise_and_keeps_to_free_space():
    cells = np.zeros((10, 10), np.int8)
    cells[5:] = 100
    calm, noisy = (expected(Walk(frames=200, law=RADIO | {"noise": noise})) for noise in (0.5, 1.0))
    assert noisy.typical == approx(2 * calm.typical, rel=0.05)
    walled = expected(Walk(frames=200, law=RADIO), FloorPlan(cells, 1.0, (0.0, 0.0, 0.0)))
    assert np.array_equal(np.isnan(walled.errors), walled.cells.centres[:, 1] > 5)
    assert walled.best_mount[1] < 5
