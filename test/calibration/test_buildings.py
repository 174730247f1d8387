"""Calibration with floors, with rooms for a truth, and with sensors whose places nobody knows."""

from dataclasses import replace

import numpy as np
import pytest
from calibration_walks import untried
from house_support import (
    CENTRES,
    FLOOR_LOSS,
    FLOORS,
    LAYOUT,
    LIMIT,
    PLACES,
    ROOM_LOSS,
    compared,
    drawn_rooms,
    house,
    recorded,
    room_name,
    room_number,
    strolls,
    truth_of,
)
from pytest import approx
from tracking_support import track

from kviff_ros import InputError, Parameters
from kviff_ros.calibration.fitting import trial
from kviff_ros.calibration.procedure import calibrate
from kviff_ros.calibration.reporting.report import describe
from kviff_ros.core.truth import Path
from kviff_ros.plots.calibration import draw_calibration

WALK, ON = strolls(360), (np.arange(360) // 120)[:, None]
LATER, LATER_ON = strolls(50, 7)[:, 1:], np.arange(6) % 3


def tried(parameters, room_loss=0.0):
    recording = recorded(LATER, LATER_ON, room_loss, seed=1)
    return compared(track(parameters.updated({"filter.particles": 256}), recording)[0], LATER, LATER_ON)


@pytest.fixture(scope="module")
def best():
    """The median error under the simulated law itself."""
    return np.median(tried(house())[1])


def test_a_walk_gives_the_loss_per_floor_and_the_limit_and_an_honest_promise(best, monkeypatch):
    monkeypatch.setattr(trial, "_UPDATES", 200)
    calibration = calibrate(recorded(WALK, ON), truth_of(WALK, ON), LAYOUT)
    values = calibration.values
    assert tuple(values["floor.names"]) == FLOORS and values["floor.loss_db"] == approx(FLOOR_LOSS, abs=1.5)
    assert np.median(values["sensors.limit"]) == approx(LIMIT, abs=1) and not any(values["sensors.smoothing"])
    assert np.median(values["sensors.reception"]) == approx(0.9, abs=0.05)
    _, errors, right, held = tried(Parameters(values))
    assert np.median(errors) < 1.1 * best and right.mean() > 0.98 and held.mean() > 0.85
    assert 1 / 1.5 < np.median(calibration.outcome.distances) / np.median(errors) < 1.5
    assert "loss_db" in describe(calibration) and not calibration.warnings
    draw_calibration(calibration)


def test_floors_are_learnt_with_no_truth(best):
    values = calibrate(recorded(WALK, ON), None, LAYOUT).values
    assert values["floor.loss_db"] == approx(FLOOR_LOSS, abs=3)
    _, errors, right, held = tried(Parameters(values))
    assert np.median(errors) < 1.3 * best and right.mean() > 0.95 and held.mean() > 0.85


def test_a_truth_on_a_floor_that_no_sensor_has_is_refused_by_name():
    truth = {"tag0": replace(truth_of(WALK, ON)["tag0"], floors=("roof",) * len(WALK))}
    with pytest.raises(InputError, match="'roof', which no sensor or plan has"):
        calibrate(recorded(WALK, ON), truth, LAYOUT)


def test_sensors_of_unknown_place_are_found_with_their_floors(best):
    calibration = untried(recorded(WALK, ON), truth_of(WALK, ON), {"sensors.scale": "db", "map.gain_db": []})
    values = calibration.values
    assert list(values["sensors.floor"]) == LAYOUT["sensors.floor"]
    assert np.median(np.hypot(values["sensors.x"] - PLACES[:, 0], values["sensors.y"] - PLACES[:, 1])) < 1.0
    _, errors, right, _ = tried(Parameters(values))
    assert np.median(errors) < 1.3 * best and right.mean() > 0.95
    assert "Expect an error" in describe(calibration)


def stays(names):
    """Twenty seconds about each room, and a truth that only names the rooms."""
    rooms = np.arange(12).repeat(20)
    paths = CENTRES[rooms % 4, None] + (strolls(480)[::2] - (6, 4)) / 2
    stops = Path.of_stops(20.0 * np.arange(12)[:, None] + (1, 20), np.full((12, 2), np.nan))
    truth = replace(stops, rooms=tuple(np.repeat(names, 2).tolist()))
    return recorded(paths, rooms[:, None] // 4, ROOM_LOSS), {"tag0": truth}


def test_stays_in_rooms_are_a_truth(tmp_path):
    calibration = calibrate(*stays([room_name(number) for number in range(12)]), LAYOUT | drawn_rooms(tmp_path))
    assert calibration.values["floor.room_loss_db"] == approx(ROOM_LOSS, abs=2.5)
    assert "stays in rooms" in describe(calibration)
    targets = tried(Parameters(calibration.values), ROOM_LOSS)[0]
    true = room_number(LATER, LATER_ON)
    inner = np.abs(LATER - (6, 4)).min(axis=2) > 1.5  # A steady room lags behind a tag that has just passed a wall.
    at = [(round(target.time) - 1, int(target.name[3:])) for target in targets]
    assert np.mean([t.room == room_name(true[k]) for t, k in zip(targets, at, strict=True) if inner[k]]) > 0.9


def test_a_stay_in_a_room_that_is_not_drawn_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="'shed', which has no outline"):
        calibrate(*stays(["shed"] * 12), LAYOUT | drawn_rooms(tmp_path))
