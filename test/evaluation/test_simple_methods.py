"""The loudest sensor, the weighted centroid, trilateration and fingerprinting."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kviff_ros.core.area import Area
from kviff_ros.evaluation.simple.locators import Loudest, NearestNeighbours, Trilateration, WeightedCentroid
from kviff_ros.evaluation.simple.tracks import Baseline, Scans, averaged
from kviff_ros.evaluation.simple.tuning import tuned

SENSORS = np.array([[0.0, 0, 2], [10, 0, 2], [0, 8, 2], [10, 8, 2], [4, 3, 2]])
GAINS = np.array([-40.0, -46, -37, -43, -50])
AREA = Area(np.zeros(2), np.array([10.0, 8]))
NAN = np.nan


def levels(places):
    return GAINS - 9 * np.log(np.sqrt(np.square(places[..., None, :] - SENSORS[:, :2]).sum(axis=-1) + 1))


def test_the_loudest_sensor_and_the_centroid_allow_for_gains_and_silence():
    heard = GAINS + np.array([[0, -10, NAN, NAN, NAN], [NAN, -3, NAN, NAN, 0], [NAN] * 5])
    np.testing.assert_allclose(Loudest(GAINS)(heard, SENSORS), [[0, 0], [4, 3], [NAN, NAN]])
    np.testing.assert_allclose(WeightedCentroid(GAINS, 1)(heard, SENSORS)[::2], [[10 / 11, 0], [NAN, NAN]], atol=1e-12)


@pytest.mark.parametrize("louder", [0, 8])
def test_trilateration_finds_many_tags_from_exact_levels(louder):
    places = np.random.default_rng(0).uniform([2, 2], [8, 6], (3, 50, 2))
    found = Trilateration(GAINS, 9, 1, AREA, any_power=bool(louder))(levels(places) + louder, SENSORS)
    assert np.median(np.linalg.norm(found - places, axis=-1)) < 1e-3


def test_nearest_neighbours_match_a_plain_search():
    random = np.random.default_rng(0)
    places, asked = random.uniform(0, 8, (40, 2)), levels(random.uniform(0, 8, (9, 2)))
    asked[:, 1] = NAN
    apart = cdist(np.delete(asked, 1, 1), np.delete(levels(places), 1, 1))
    weights = np.where(apart <= np.sort(apart)[:, 2:3], 1 / apart, 0)
    found = NearestNeighbours(levels(places), places, 3, np.full(5, NAN))(asked, SENSORS)
    np.testing.assert_allclose(found, weights @ places / weights.sum(axis=1, keepdims=True))
    louder = NearestNeighbours(levels(places), places, 1, np.full(5, NAN), any_power=True)
    np.testing.assert_allclose(louder(levels(places) + 8, SENSORS), places)


def test_averages_skip_what_is_missing_and_forget():
    times, values = np.array([0.0, 1, 2, 20]), np.array([0.0, 3, NAN, NAN])
    np.testing.assert_allclose(averaged(times, values, 1 / np.log(2)), [0, 2, 2, NAN])
    np.testing.assert_allclose(averaged(times, values, 1 / np.log(2), smooth=True), [1, 2, 2, NAN])


def test_readings_are_gathered_into_scans_and_a_silent_tag_stays():
    columns = np.array([0, 1, 1, 0])
    scans = Scans.of(np.array([0.0, 0.1, 0.2, 1]), columns, np.array([-50.0, -40, -44, -60]), SENSORS[columns], 0.3)
    np.testing.assert_array_equal(scans.times, [0.2, 1])
    np.testing.assert_array_equal(scans.levels, [[-50, -42], [-60, NAN]])
    silent = Scans(scans.times, np.array([[-50, -42], [NAN, NAN]]), SENSORS[:2])
    np.testing.assert_array_equal(Baseline(Loudest(np.zeros(2))).track(silent), [[10, 0], [10, 0]])


def test_tuning_recovers_the_law_and_averages_the_noise_away():
    random, times = np.random.default_rng(0), np.arange(400.0)
    truth = np.column_stack([5 + 4 * np.sin(times / 17), 4 + 3 * np.sin(times / 11)])
    methods = tuned(Scans(times, levels(truth) + random.normal(0, 3, (400, 5)), SENSORS), truth)
    assert methods["Trilateration"].locator.slope == pytest.approx(9, rel=0.1)
    other = Scans(times, levels(truth[::-1]) + random.normal(0, 3, (400, 5)), SENSORS)
    for method in methods.values():
        set_up, raw = (
            np.linalg.norm(one.track(other) - truth[::-1], axis=1).mean() for one in (method, Baseline(method.locator))
        )
        assert set_up < 0.85 * raw
