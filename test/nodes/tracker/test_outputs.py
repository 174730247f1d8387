import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros_support import SENSORS, SOURCE, Rig, amplitudes, cloud, positions, seconds_of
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
    for module, name in ((messages, "particle_cloud"), (messages, "odometry"), (markers, "target_markers")):
        monkeypatch.setattr(module, name, lambda *_, name=name: built.append(name))
    Rig(graph).track(3)
    assert not built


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


def test_an_ellipse_marker_spans_95_percent_of_its_gaussian():
    covariance = np.array([[5.0, 2.0], [2.0, 2.0]])  # Variances 6 along (2, 1), and 1 across.
    trail = [messages.point(np.array([1.0, 2.0]), 0.0)]
    ellipse = markers.target_markers(cloud(1, np.zeros(9)).header, 0, trail, covariance, 10.0)[0]
    angle = 2 * np.arctan2(ellipse.pose.orientation.z, ellipse.pose.orientation.w)
    samples = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 20_000)
    along = samples @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    inside = np.hypot(2 * along[:, 0] / ellipse.scale.x, 2 * along[:, 1] / ellipse.scale.y) <= 1
    assert inside.mean() == pytest.approx(0.95, abs=0.005)
    assert markers.covariance_of(ellipse) == pytest.approx(covariance)


def test_a_frame_per_target_goes_to_tf(graph):
    tf = pytest.importorskip("tf2_msgs.msg", reason="the ROS wheels have no tf2_msgs")
    rig = Rig(graph, TWO)
    heard = graph.collect(tf.TFMessage, "/tf")
    rig.track(1, (2, 4), (5, 1))
    graph.until(lambda: heard)
    offsets = [(frame.transform.translation.x, frame.transform.translation.y) for frame in heard[0].transforms]
    assert offsets == pytest.approx(positions(rig.poses[0]))


def test_a_transform_leads_from_the_global_frame_to_the_target():
    header = cloud(1, np.zeros(9)).header
    message = messages.transform(header, "target_3", np.array([1.0, 2.0]), 0.5)
    shift, turn = message.transform.translation, message.transform.rotation
    assert (message.header, message.child_frame_id) == (header, "target_3")
    assert (shift.x, shift.y, shift.z, turn.w) == (1.0, 2.0, 0.5, 1.0)
