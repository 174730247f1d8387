"""Windows, and clocks that misbehave."""

from dataclasses import replace

import numpy as np
import pytest
from tag_support import IDS as HALL_IDS
from tag_support import hall
from tracking_support import IDS, errors, frames, paper_run, positions, site, track, walk

from kviff_ros import Readings, Tracker

YEAR = 3.15e7


def shifted(readings, seconds):
    return [replace(one, time=one.time + seconds) for one in readings]


def test_a_whole_frame_is_used_at_once_and_stamps_its_estimate():
    tracker = Tracker(site(sensors__window=5.0))
    for one in frames(walk([1, 1], 3)):
        assert [estimate.time for estimate in tracker.feed(one)] == [one.time]
        assert not tracker.waiting


def test_readings_that_trickle_in_give_the_same_track_as_whole_frames():
    whole = frames(walk([1, 1], 5))
    trickled = [
        Readings(one.time - 0.001 * s, one.values[s : s + 1], IDS[s : s + 1])
        for one in whole
        for s in range(24, -1, -1)
    ]
    for found, expected in zip(track(site(), trickled)[0], track(site(), whole)[0], strict=True):
        assert found.time == expected.time
        np.testing.assert_allclose(positions(found), positions(expected), atol=1e-9)


def test_a_window_averages_a_sensors_readings_and_ends_with_time():
    tracker = Tracker(site(sensors__window=0.5))
    assert not any(
        tracker.feed(Readings(time, np.array([value]), ("s03",))) for time, value in [(1.0, 2.0), (1.2, 4.0)]
    )
    (estimate,) = tracker.feed(Readings(1.5, np.array([9.0]), ("s04",)))
    assert (estimate.time, estimate.sensor_ids, estimate.sensor_values.tolist()) == (1.2, ("s03",), [3.0])
    assert [one.sensor_ids for one in tracker.flush()] == [("s04",)]


def test_equal_and_slightly_disordered_stamps_are_all_used():
    parameters, readings, path = paper_run(1, 12)
    readings[4] = replace(readings[4], time=readings[3].time)
    readings[8] = replace(readings[8], time=readings[7].time - 0.02)
    estimates, tracker = track(parameters, readings)
    assert [estimate.time for estimate in estimates] == [one.time for one in readings]
    assert errors(estimates, path).max() < 0.15
    assert "bad stamp" not in tracker.faults.counts


def test_when_time_jumps_back_the_run_starts_again():
    parameters, readings, _ = paper_run(1, 20)
    estimates, tracker = track(parameters, readings + readings)
    np.testing.assert_array_equal([one.state for one in estimates[:20]], [one.state for one in estimates[20:]])
    assert tracker.faults.counts["time jumped back"] == 1


def test_ids_of_counted_targets_are_not_used_again_after_a_restart():
    readings = frames(walk([1, 1], 15))
    estimates = track(site(targets__count=0), readings + readings)[0]
    assert [estimates[frame].targets[0].id for frame in (14, 29)] == [0, 1]


@pytest.mark.parametrize("offset", [5 * YEAR, -5 * YEAR, 3600.0, -20.0])
def test_one_stamp_far_from_the_others_is_left_out(offset):
    parameters, readings, _ = paper_run(1, 12)
    estimates, tracker = track(parameters, [*readings[:6], *shifted(readings[6:7], offset), *readings[6:]])
    np.testing.assert_array_equal(
        [one.state for one in estimates], [one.state for one in track(parameters, readings)[0]]
    )
    assert list(tracker.faults.counts) == ["bad stamp"]


def test_a_stamp_years_ahead_is_not_believed_even_if_nothing_follows():
    parameters, readings, _ = paper_run(1, 3)
    assert len(track(parameters, [*readings, *shifted(readings[-1:], YEAR)])[0]) == 3


def test_one_stamp_seconds_ahead_causes_no_restart():
    parameters, readings, path = paper_run(1, 30)
    readings[20] = replace(readings[20], time=readings[20].time + 4)
    estimates, tracker = track(parameters, readings)
    assert errors(estimates, path)[-5:].max() < 0.1
    assert "time jumped back" not in tracker.faults.counts


@pytest.mark.parametrize("model", ["hamiltonian", "random_walk", "constant_velocity"])
@pytest.mark.parametrize("pause", [60.0, 86400.0, 2 * YEAR])
def test_after_a_pause_the_targets_are_found_again(model, pause):
    before, after = (
        walk([[1, 1], [-2, 3], [3, -2]], 5, step=0.01),
        walk([[-3, -1], [0.5, -2.5], [2.5, 3]], 5, step=0.01),
    )
    parameters = site(targets__count=3, targets__initial_state=before[0].ravel(), motion__model=model)
    estimates, tracker = track(parameters, frames(before) + shifted(frames(after), pause))
    assert estimates[5].searching
    assert errors(estimates[5:], after)[-1] < 0.05
    assert tracker.faults.counts["pause"] == 1
    assert not tracker.status().silent


def test_readings_a_minute_apart_are_answered_without_delay():
    tracker = Tracker(site(motion__period=60.0, motion__noise=0.01))
    readings = [replace(one, time=600 * one.time) for one in frames(walk([1, 1], 5))]
    assert [len(tracker.feed(one)) for one in readings] == [1] * 5
    assert not tracker.faults.counts


def tag_reading(time, sensor, tag="keys", value=-70.0):
    return Readings(time, np.array([value]), HALL_IDS[sensor : sensor + 1], tags=(tag,))


def test_receivers_out_of_step_are_neither_merged_nor_delayed():
    tracker = Tracker(hall(sensors__window=0.1))
    times = [1.0, 1.03, 1.25, 1.9, 4.0]
    answers = [tracker.feed(tag_reading(time, sensor)) for sensor, time in enumerate(times)] + [tracker.flush()]
    assert [[(one.time, len(one.sensor_ids)) for one in answer] for answer in answers] == [
        *([], []),
        *([(1.03, 2)], [(1.25, 1)], [(1.9, 1)], [(4.0, 1)]),
    ]


def test_late_readings_of_a_tag_are_not_averaged_with_its_newest():
    late = [(7.0, 0, "a", -60.0), (4.0, 0, "a", -80.0), (5.0, 1, "a", -75.0), (4.0, 2, "b", -65.0)]
    estimates = track(hall(), [tag_reading(*one) for one in late])[0]
    assert [(one.time, one.sensor_values.tolist(), one.table.names) for one in estimates] == [
        (4.0, [-80.0], ["a"]),
        (5.0, [-75.0], ["a"]),
        (7.0, [-60.0, -65.0], ["a", "b"]),
    ]


@pytest.mark.parametrize("period", [5.0, 15.0])
def test_a_receiver_is_silent_by_its_own_rhythm(period):
    """One reports twice a second and the others seldom, out of step. Then one of each kind stops."""
    random = np.random.default_rng(0)
    turns = [(time, 0) for time in np.arange(0, 12 * period, 0.5)]
    for sensor in range(1, 12):
        times = period * (np.arange(12 if sensor == 1 else 18) + random.uniform())
        turns += [(time + random.uniform(0, 0.5), sensor) for time in times]
    intake, named = Tracker(hall(targets__mode="tagged"))._pipeline.intake, {}
    for time, sensor in sorted(turns):
        list(intake.feed(tag_reading(float(time), sensor)))
        for name in intake.monitor.silent() if time > 2.2 * period else ():
            named.setdefault(name, time - 12 * period)
    assert named.keys() == {"r00", "r01"}
    assert 4 < named["r00"] < 12 and 2 * period < named["r01"] < 5 * period
