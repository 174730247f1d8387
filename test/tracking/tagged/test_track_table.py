"""Which tags are followed, under which names, and for how long."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tag_support import IDS, follow, hall, heard, loops, messages, places

from kviff_ros import Readings, Tracker
from kviff_ros.core import limits

VALUES = heard(loops(6, 4))
NAMES = ["keys", "phone 1", "phone [2]", "007"]


def said(tracker, time, tags):
    readings = Readings(time, np.full(len(tags), -70.0), IDS[:1] * len(tags), tags=tuple(tags))
    return (tracker.feed(readings) + tracker.flush())[-1]


@pytest.mark.parametrize(
    ("changes", "followed"),
    [
        ({}, NAMES),
        ({"targets__tags": ["phone*", "00?"]}, NAMES[1:]),
        ({"targets__tags": ["phone [2]"]}, ["phone [2]"]),
        ({"targets__shard": [1, 2]}, [name for name in NAMES if zlib.crc32(name.encode()) % 2]),
    ],
)
def test_only_the_chosen_tags_are_followed_and_the_rest_are_counted(changes, followed):
    tracks, tracker = follow(hall(**changes), messages(VALUES, NAMES))
    assert sorted(tracks) == sorted(followed)
    assert tracker.faults.counts["other tag"] == 6 * 12 * (4 - len(followed))


def test_shards_give_the_tracks_of_one_tracker():
    whole = follow(hall(), messages(VALUES, NAMES))[0]
    shards = [follow(hall(targets__shard=[k, 2]), messages(VALUES, NAMES))[0] for k in (0, 1)]
    for name, track in (shards[0] | shards[1]).items():
        assert places(track) == pytest.approx(places(whole.pop(name)), abs=1e-3)
    assert not whole


def test_a_message_per_reading_gives_the_tracks_of_whole_scans():
    whole = list(messages(VALUES))
    single = [
        Readings(m.time, m.values[k : k + 1], m.ids[k : k + 1], tags=m.tags[k : k + 1])
        for m in whole
        for k in range(48)
    ]
    for one, other in zip(follow(hall(), whole)[0].values(), follow(hall(), single)[0].values(), strict=True):
        assert places(one) == pytest.approx(places(other), abs=1e-4)


def test_a_whole_scan_is_answered_at_once():
    tracker = Tracker(hall())
    assert [len(tracker.feed(one)) for one in messages(VALUES)] == [1] * 6


def test_a_number_is_the_tag_of_its_digits_and_an_address_is_spelt_as_listed():
    assert said(Tracker(hall()), 1.0, [7, "7", "07", 8.0]).table.names == ["07", "7", "8"]
    assert said(Tracker(hall(targets__tags=["AA:BB:CC:00:11:22"])), 1.0, ["aabbcc001122"]).table.names == [
        "AA:BB:CC:00:11:22"
    ]


def test_a_tag_goes_after_the_timeout_and_comes_back_under_a_new_id():
    tracker = Tracker(hall(targets__timeout=10))
    first = said(tracker, 1.0, ["a", "b"])
    assert [said(tracker, time, ["b"]).gone for time in (6.0, 10.9, 11.1)] == [(), (), (first.targets[0].id,)]
    assert [(target.name, target.id) for target in said(tracker, 12.0, ["a", "b"]).targets] == [("b", 1), ("a", 2)]


def test_passers_by_hold_no_particles_and_make_way_while_real_tags_stay(monkeypatch):
    monkeypatch.setattr(limits, "TAGS", 300)
    tracker = Tracker(hall())
    for step in range(20):
        estimate = said(tracker, 1.0 + step, ["real", *(f"{step}-{k}" for k in range(100))])
        assert (estimate.targets[0].name, estimate.targets[0].id, len(estimate.targets)) == ("real", 0, 101)
    table = tracker._pipeline.estimator._table
    assert table.followed == 1 and len(table.entries) < 500
    assert set(tracker.faults.counts) == {"passing tags"}


def test_tags_past_the_limit_are_refused_by_name(monkeypatch):
    monkeypatch.setattr(limits, "TAGS", 2)
    tracker = Tracker(hall())
    for time in (1.0, 2.0):
        said(tracker, time, ["a", "b"])
    assert [said(tracker, 3.0, tags).table.names for tags in (["a", "c"], ["c"])] == [["a"], []]
    assert "'c' is past the limit of 2 live tags" in tracker.faults.messages["too many tags"]


def test_many_tags_share_the_particles():
    tracker, shapes = Tracker(hall(filter__particles=500)), []
    for time, count in enumerate((3, 3, 600, 600)):
        shapes.append(said(tracker, float(time), [f"{k}" for k in range(count)]).particles().shape)
    assert shapes == [(3, 500, 2), (3, 500, 2), (600, 128, 2), (600, 128, 2)]


def test_a_tag_gets_its_particles_back_when_200_passers_by_have_gone():
    tracker, crowd = Tracker(hall(filter__particles=2000, targets__timeout=10)), [f"{k}" for k in range(200)]
    heard_at = {1.0: crowd, 2.0: crowd, 3.0: [], 9.0: [], 15.0: []}
    sizes = [said(tracker, time, ["keys", *others]).particles().shape[1] for time, others in heard_at.items()]
    assert sizes[2] < 500 and sizes[-1] == 2000


def test_tags_that_are_ignored_or_missing_are_counted():
    one = next(messages(VALUES[:, :1]))
    assert follow(hall(targets__mode="summed"), [one])[1].faults.counts == {"ignored tags": 12}
    assert follow(hall(targets__mode="tagged"), [replace(one, tags=None)])[1].faults.counts == {"no tag": 12}
    assert follow(hall(), [replace(one, tags=("", None, "x" * 300, *one.tags[3:]))])[1].faults.counts == {"no tag": 3}
    assert follow(hall(), [replace(one, tags=(["b"], *one.tags[1:]))])[1].faults.counts == {"no tag": 1}


WILD = st.one_of(st.floats(), st.floats(-100, -40), st.none(), st.just("loud"))
ROW = st.tuples(WILD, st.sampled_from([*IDS, "stranger", 3]), st.sampled_from(["a", "b", 5, "", None]))
TIME = st.one_of(st.floats(0, 20), st.floats(), st.none())


@pytest.mark.filterwarnings("error")
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(TIME, st.lists(ROW, min_size=1, max_size=14)), max_size=12),
    st.sampled_from(["db", "linear", "counts"]),
    st.sampled_from(["kviff", "enkf"]),
    st.sampled_from([2, 16]),
)
def test_any_readings_leave_the_estimates_finite_and_the_covariances_positive(stream, scale, method, particles):
    readings = []
    for time, rows in stream:
        values, ids, tags = zip(*rows, strict=True)
        readings.append(Readings(time, values, ids, tags=tags))
    tracks = follow(hall(sensors__scale=scale, filter__method=method, filter__particles=particles), readings)[0]
    for target in (target for track in tracks.values() for target in track):
        assert np.isfinite([*target.position, *target.velocity, target.strength]).all()
        assert np.linalg.eigvalsh(target.covariance)[0] > 0
