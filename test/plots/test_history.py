import numpy as np
import pytest
from live_support import table

from kviff_ros.plots.scene.history import History, Moment, Thinned


def frame(time, places, names=None, **more):
    return Moment(time, table(names, list(places.values()), time, np.diag([4.0, 1.0]), list(places)), **more)


def snapshot_of(frames):
    history = History()
    for each in frames:
        history.add(each)
    return history.snapshot()


@pytest.mark.parametrize("most", [7, 10])
def test_a_thinned_stream_is_evenly_spaced_and_keeps_both_ends(most):
    thinned = Thinned(most)
    for latest in range(200):
        thinned.add(latest)
        items = thinned.items()
        assert (items[0], items[-1]) == (0, latest)
        assert min(latest + 1, most // 2) <= len(items) <= most + 1
        assert len(set(np.diff(items[:-1]))) <= 1


def test_errors_follow_the_best_matching_and_the_ellipse_holds_95_percent():
    snapshot = snapshot_of([frame(5.0, {0: (0, 0), 1: (100, 0)}, truth={"a": (103, 4), "b": (0, 1)})])
    assert [snapshot.trails[target][0, 3] for target in (0, 1)] == [1, 5]
    radius = np.sqrt(-2 * np.log(0.05))
    np.testing.assert_allclose(snapshot.clouds[0].ellipse.max(axis=0), [2 * radius, radius])


def test_what_is_remembered_stays_bounded_as_targets_and_sensors_come_and_go():
    sensors = [{"sensor_positions": np.array([[t, 0.0]]), "sensor_values": np.ones(1)} for t in range(2500)]
    snapshot = snapshot_of(frame(t, {0: (t, 0), t + 1: (0, t)}, **sensors[t]) for t in range(2500))
    assert len(snapshot.trails) < 30 and len(snapshot.sensors) <= 100 and len(snapshot.trails[0]) <= 1001
    assert snapshot.trails[0][[0, -1], 1].tolist() == [0, 2499]


def test_a_sensor_keeps_its_latest_value_and_place():
    reports = [("a", 0, 1.0), ("b", 1, 2.0), ("a", 5, 3.0)]
    snapshot = snapshot_of(
        frame(0.0, {}, sensor_ids=[name], sensor_positions=np.array([[x, 0, 0]]), sensor_values=np.array([value]))
        for name, x, value in reports
    )
    assert sorted(snapshot.sensors.tolist()) == [[1, 0, 2], [5, 0, 3]]


def test_time_that_jumps_back_starts_the_picture_again():
    snapshot = snapshot_of(frame(time, {0: (time, 0)}) for time in (10, 20, 30, 10, 11))
    assert snapshot.trails[0][:, :2].tolist() == [[0, 10], [1, 11]]


def test_tags_stay_until_they_are_gone_and_are_matched_to_the_truth_by_name():
    truth = {"a": (100, 0), "b": (0, 0)}
    frames = [
        frame(0.0, {0: (0, 0), 1: (97, 0), 2: (5, 5)}, names=["a", "b", "c"], gone=(), truth=truth),
        frame(1.0, {1: (98, 0)}, names=["b"], gone=(2,), truth=truth),
    ]
    snapshot = snapshot_of(frames)
    assert snapshot.names == {0: "a", 1: "b"} and list(snapshot.clouds) == [0, 1]
    assert [snapshot.trails[target][:, 3].tolist() for target in (0, 1)] == [[100], [97, 98]]


def test_of_a_crowd_a_few_are_shown_in_full_and_passers_by_give_way():
    def heard(time, ids):
        return frame(time, {i: (i, 0) for i in ids}, names=[f"tag {i}" for i in ids], gone=())

    snapshot = snapshot_of([heard(0.0, range(300)), heard(1.0, range(100, 300))])
    assert list(snapshot.clouds) == list(snapshot.trails) == list(range(100, 109))
    assert len(snapshot.crowd) == 291 and snapshot.medians[:, 1].tolist() == [149.5, 199.5]
