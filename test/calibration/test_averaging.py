"""Telling sensors that report a running mean from those that report raw readings."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from calibration_walks import Walk, fades, loops, standing
from pytest import approx
from recording_support import DATA, needs_recordings

from kviff_ros.calibration.data.averaging import smoothing


def averaged(walk, reports, sensors=slice(None)):
    """These sensors report the mean of their last so many readings."""
    sums = np.pad(walk.values, [(reports, 0), (0, 0)], "edge").cumsum(axis=0)
    walk.values[:, sensors] = ((sums[reports:] - sums[:-reports]) / reports)[:, sensors]
    return walk


@pytest.mark.parametrize("seconds", [3.0, 7.5, 15.0])
def test_the_time_over_which_sensors_average_is_found(seconds):
    walk = averaged(Walk(frames=600, law={"noise": 4.0}, shadow_db=fades), round(seconds / 0.5))
    assert smoothing(walk.dataset()) == [approx(seconds, rel=0.2)]


def test_sensors_that_average_are_told_from_raw_ones_beside_them():
    walk = averaged(Walk(frames=600, law={"noise": 4.0}), 10, slice(5))
    assert smoothing(walk.dataset()) == approx([5.0] * 5 + [0.0] * 4, rel=0.2)


@pytest.mark.parametrize("pace", [1, 4])
@pytest.mark.parametrize("shadow_db", [fades, lambda sensor, points: 0.0], ids=["fading", "none"])
@pytest.mark.parametrize("noise", [4.0, 0.5, 0.02])
def test_raw_readings_are_not_taken_for_means_however_smooth_they_are(noise, shadow_db, pace):
    walk = Walk(law={"noise": noise}, shadow_db=shadow_db, path=lambda times, _: loops(pace * times))
    assert smoothing(walk.dataset()) == [0.0]


def reported(site, half, window, every):
    """Half of a real calibration, through nine receivers that send their mean of `window` seconds at a beat."""
    with (DATA / site / "calibration/readings.csv").open() as file:
        rows = np.array_split(list(csv.DictReader(file)), 2)[half][:8000]
    times, values = np.array([[row["time"], row["value"]] for row in rows], float).T
    sensors, reports = np.unique([row["sensor"] for row in rows], return_inverse=True)[1], []
    for beat in np.unique(np.ceil(times / every)) * every:
        recent = (times <= beat) & (times > beat - window) & (sensors < 9)
        reports += [(beat, sensor, values[recent & (sensors == sensor)].mean()) for sensor in set(sensors[recent])]
    times, sensors, values = np.array(reports).T
    return replace(standing(times, sensors.astype(int), np.zeros((len(times), 1, 2))), values=values)


@needs_recordings
@pytest.mark.parametrize(("window", "every"), [(15, 5), (15, 2), (10, 1), (5, 1), (0.5, 5), (0.5, 0.5)])
@pytest.mark.parametrize("half", [0, 1])
@pytest.mark.parametrize("site", ["ble", "flat"])
def test_the_window_is_found_on_either_half_of_a_real_calibration(site, half, window, every):
    assert smoothing(reported(site, half, window, every)) == [approx(window * (window > every), rel=0.25)]
