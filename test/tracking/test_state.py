"""A tracker's state, stored and taken up again."""

import json
from dataclasses import replace

import numpy as np
import pytest
from tag_support import IDS, PLACES, follow, hall, heard, loops, messages
from tracking_support import GRID, frames, site, walk

from kviff_ros import InputError, Readings, Tracker

RESTING = np.tile([[3.0, 3.0], [14.0, 8.0]], (60, 1, 1))


def stored(state):
    """The state as a file gives it back. Whatever is no plain value is refused."""
    if isinstance(state, dict):
        assert all(type(key) is str for key in state)
        return {key: stored(value) for key, value in state.items()}
    if isinstance(state, np.ndarray):
        assert state.dtype.kind in "fiubU"
        return state.copy()
    return json.loads(json.dumps(state, allow_nan=False))


def restarted(tracker, parameters=None):
    successor = Tracker(parameters or tracker.parameters)
    successor.restore(stored(tracker.state()))
    return successor


def trickled(readings, size):
    """Messages of so many readings each, a millisecond apart."""
    for one in readings:
        for start in range(0, len(one.values), size):
            parts = (
                None if part is None else part[start : start + size] for part in (one.ids, one.positions, one.tags)
            )
            yield Readings(one.time + 1e-3 * start / size, one.values[start : start + size], *parts)


def summed_with_faults():
    """No layout, a stuck sensor, a stamp far ahead and a pause."""
    readings = [replace(one, positions=GRID) for one in frames(walk([1, 1], 12))]
    for one in readings[4:]:
        one.values[3] = readings[3].values[3]
    readings[9:] = [replace(one, time=one.time + 100) for one in readings[9:]]
    readings = list(trickled(readings, 13))
    readings[11] = replace(readings[11], time=1e6)
    return site(sensors__ids=(), sensors__x=(), sensors__y=()), readings


def tags_with_a_weak_receiver():
    """Messages that leave windows open, a tag that goes, and a receiver that is relearnt on the way."""
    values = heard(loops(26, 4, speed=2.5)) - 15 * (np.arange(12) == 5)
    values[8:, 3] = np.nan
    return hall(targets__timeout=4, filter__particles=32, motion__noise=1.5), list(trickled(messages(values), 24))


@pytest.mark.parametrize("make", [summed_with_faults, tags_with_a_weak_receiver])
def test_a_tracker_that_is_restored_before_every_message_goes_on_exactly(make):
    parameters, readings = make()
    unbroken, tracker, count = Tracker(parameters), Tracker(parameters), 0
    for one in readings:
        tracker = restarted(tracker)
        for found, expected in zip(tracker.feed(one), unbroken.feed(one), strict=True):
            assert (found.time, found.sensor_ids, found.gone) == (expected.time, expected.sensor_ids, expected.gone)
            assert found.table.ids.tolist() == expected.table.ids.tolist()
            np.testing.assert_array_equal(found.table.positions, expected.table.positions)
            count += 1
        assert (tracker.status(), tracker.learnt()) == (unbroken.status(), unbroken.learnt())
    assert count > 10 and tracker.status().faulty


@pytest.mark.parametrize("off", [200.0, 5 * 3600.0, 90 * 86400.0, -3600.0])
def test_after_a_power_cut_a_resting_tag_is_known_at_its_first_reading(off):
    values = heard(RESTING)
    before, tracker = follow(hall(), messages(values))
    tracker = restarted(tracker)
    for tag, time in ((1, 30.3 + off), (1, 120.3 + off), (1, 210.3 + off), (0, 300.3 + off)):
        name = f"tag{tag}"
        (estimate,) = tracker.feed(Readings(time, values[0, tag, :1], IDS[:1], tags=(name,))) + tracker.flush()
        (target,) = estimate.targets
        assert (target.id, estimate.gone, estimate.time) == (before[name][0].id, (), time)
        assert target.time == pytest.approx(time, abs=1e-9)
        if time == 30.3 + off:
            assert np.hypot(*(target.position - RESTING[0, tag])) < 1.5
    assert not tracker.faults.counts and tracker.tagged


def test_a_tag_that_does_not_come_back_after_a_power_cut_goes_after_the_timeout():
    tracker = restarted(follow(hall(targets__timeout=20), messages(heard(RESTING[:4])))[1])
    gone = []
    for time in (9000.0, 9019.0, 9021.0):
        estimates = tracker.feed(Readings(time, np.array([-70.0]), IDS[:1], tags=("tag1",))) + tracker.flush()
        gone.append(estimates[-1].gone)
    assert gone == [(), (), (0,)]


def test_resting_tags_stay_where_they_are_under_a_new_calibration():
    readings = list(messages(heard(RESTING)))
    before, tracker = follow(hall(), readings[:50])
    tracker.adopt(hall(sensors__noise=3.5, motion__noise=0.4, signal__amplitude=2e-5))
    for name, track in follow(tracker, readings[50:])[0].items():
        assert {target.id for target in track} == {before[name][-1].id}
        assert max(np.hypot(*(target.position - before[name][-1].position)) for target in track) < 0.3


def test_what_was_relearnt_is_kept_under_the_same_calibration_alone():
    tracker = follow(hall(), messages(heard(loops(50, 6)) - 15 * (np.arange(12) == 5)))[1]
    assert restarted(tracker).learnt() == tracker.learnt() != {}
    assert restarted(tracker, hall(**tracker.learnt())).learnt() == {}


@pytest.mark.parametrize(
    ("changes", "damage", "said"),
    [
        ({"sensors__ids": IDS[::-1]}, {}, "another site: its sensors differ"),
        ({"sensors__x": PLACES[:, 0] * 2}, {}, "another site: its positions differ"),
        ({"targets__mode": "summed"}, {}, "is of tags"),
        ({}, {"version": 2}, "version 2"),
        ({}, {"site": 3}, "damaged"),
        ({}, {"intake": {}}, "damaged"),
        ({}, {"tracks": None}, "damaged"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(changes, damage, said):
    readings = list(messages(heard(loops(4, 2))))
    state = follow(hall(), readings)[1].state() | damage
    tracker, untouched = (follow(hall(**changes), readings[:2])[1] for _ in range(2))
    with pytest.raises(InputError, match=said):
        tracker.restore(state)
    np.testing.assert_array_equal(*(one.feed(readings[2])[0].table.positions for one in (tracker, untouched)))
