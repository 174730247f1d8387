import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros_support import SENSORS, SOURCE, Rig, amplitudes, cloud, seconds_of
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float64MultiArray
from visualization_msgs.msg import Marker, MarkerArray

from kviff_ros.nodes.common import markers, messages

TWO = {"targets.count": 2, "targets.initial_state": [2, 4, 5, 1], "targets.height": 0.0}


def points_of(message, name, kind):
    offset = next(field.offset for field in message.fields if field.name == name)
    return np.ndarray(message.width, kind, bytes(message.data), offset, (message.point_step,))


def test_every_output_tells_the_same_story(graph):
    rig = Rig(graph, TWO)
    topics = {"target_1/odom": Odometry, "state": Float64MultiArray, "particles": PointCloud2, "sensors": PointCloud2}
    heard = [graph.collect(kind, f"kviff_tracker/{topic}") for topic, kind in topics.items()]
    found = rig.track(5, (2, 4), (5, 1))
    graph.until(lambda: all(len(messages) == 5 for messages in heard))
    odometry, state, particles, sensors = (messages[-1] for messages in heard)

    assert found == pytest.approx(np.array([(2, 4), (5, 1)]), abs=0.15)
    assert odometry.header == particles.header == sensors.header == rig.poses[-1].header
    assert list(state.data) == pytest.approx(found.ravel())
    assert (odometry.pose.pose.position.x, odometry.pose.pose.position.y) == tuple(found[1])
    assert odometry.child_frame_id == f"{graph.namespace[1:]}/kviff_tracker/target_1"
    dots = np.column_stack([points_of(particles, axis, "<f4") for axis in "xy"])
    second = points_of(particles, "target", "<u4") == 1
    assert second.sum() == 200
    assert dots[second].mean(axis=0) == pytest.approx(found[1], abs=0.02)
    covariance = np.reshape(odometry.pose.covariance, (6, 6))
    assert np.diag(covariance)[:2] == pytest.approx(dots[second].var(axis=0), rel=0.5)
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert set(points_of(particles, "rgb", "<u4")[second]) == {0xE69F00}
    assert points_of(sensors, "x", "<f8") == pytest.approx(SENSORS[:, 0])
    assert points_of(sensors, "intensity", "<f8") == pytest.approx(amplitudes((2, 4), (5, 1), seed=1005))


def test_outputs_carry_the_stamp_to_the_nanosecond(graph):
    rig = Rig(graph)
    frame = cloud(0, amplitudes(SOURCE))
    frame.header.stamp.sec, frame.header.stamp.nanosec = 1_790_000_000, 123_456_789  # No float holds this.
    rig.amplitudes.publish(frame)
    graph.until(lambda: rig.poses)
    assert rig.poses[0].header == frame.header


def test_nothing_is_built_that_nobody_listens_to(graph, monkeypatch):
    built = []
    for module, name in ((messages, "particle_cloud"), (messages, "odometry"), (markers.Drawing, "targets")):
        monkeypatch.setattr(module, name, lambda *_, name=name: built.append(name))
    (rig := Rig(graph)).track(3)
    assert not built
    assert not rig.node._session.tracker.keeps_stages


def test_a_retired_targets_markers_and_publisher_go_away(graph):
    rig = Rig(graph, {"targets.count": 0, "targets.initial_state": [], "motion.noise": 0.2})
    arrays = graph.collect(MarkerArray, "kviff_tracker/markers")
    for _ in range(15):
        found = rig.track()
    assert found == pytest.approx(np.array([SOURCE]), abs=0.15)
    odometry = graph.name("kviff_tracker/target_0/odom")
    assert graph.node.count_publishers(odometry) == 1

    def on_screen():
        shown = {(marker.ns, marker.id): marker.action for array in arrays for marker in array.markers}
        return {key for key, action in shown.items() if action == Marker.ADD}

    assert on_screen() == {("sensors", 0), ("ellipses", 0), ("labels", 0), ("trails", 0)}
    for _ in range(30):
        found = rig.track(1, (1e9, 1e9))
    assert len(found) == 0
    graph.until(lambda: on_screen() == {("sensors", 0)} and not graph.node.count_publishers(odometry))


def test_moving_sensors_without_ids_are_not_drawn_wherever_they_have_been(graph):
    rig = Rig(graph, {"targets.initial_state": list(SOURCE), "sensors.timeout": 0.25, "max_delay": 1000}, site={})
    drawn = graph.collect(PointCloud2, "kviff_tracker/sensors")
    for frame in range(1, 11):
        rig.amplitudes.publish(cloud(frame / 10, amplitudes(SOURCE, seed=frame), SENSORS + frame / 1000))
    graph.until(lambda: len(drawn) == 10)
    assert drawn[-1].width == 3 * len(SENSORS)


def test_trails_outlast_a_stamp_out_of_order_but_not_a_jump_back(graph):
    rig = Rig(graph)
    arrays = graph.collect(MarkerArray, "kviff_tracker/markers")

    def trail_after(*times):
        for seconds in times:
            rig.amplitudes.publish(cloud(seconds, amplitudes(SOURCE, seed=round(seconds * 10))))
        graph.until(lambda: arrays and seconds_of(arrays[-1].markers[0]) == times[-1])
        return next(len(marker.points) for marker in arrays[-1].markers if marker.ns == "trails")

    assert trail_after(9.0, 9.2, 9.1, 9.3) == 4
    assert trail_after(1.0, 1.1, 1.2) == 3
