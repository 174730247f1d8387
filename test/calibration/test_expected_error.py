from dataclasses import replace

import numpy as np
from calibration_walks import NO_MAP, OPEN_FIELD, Walk, fades
from pytest import approx

from kviff_ros.calibration.reporting.accuracy import accuracy_of
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.site import Site

RADIO = {"background": np.zeros(9), "noise": 3.0}


def expected(walk, plan=None):
    fit = walk.fitted(NO_MAP | OPEN_FIELD | {"area": [0, 0, 10, 10]})
    return accuracy_of(replace(fit, site=Site(plans=(plan,))))


def fading(walk):
    return walk.fitted(NO_MAP | OPEN_FIELD).values["sensors.fading"]


def test_the_simulated_fading_comes_back():
    share, distance = fading(Walk(frames=800, law=RADIO, shadow_db=fades))
    assert share == approx(0.5, abs=0.07) and distance == approx(1.0, rel=0.3)


def test_independent_errors_are_no_fading():
    assert fading(Walk(frames=300, law=RADIO))[0] < 0.05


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
