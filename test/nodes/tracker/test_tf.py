"""/tf in and out, over DDS."""

import math

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from ros_support import SENSORS, SOURCE, Rig, TagRig, amplitudes, cloud, positions, seconds_of, stamp
from rosbags.typesys import Stores, get_typestore
from sensor_msgs.msg import PointCloud2

from kviff_ros.nodes.common.messages import LATCHED, records


def link(parent, child, seconds, x, yaw=0.0):
    message = TransformStamped(child_frame_id=child)
    message.header.frame_id, message.header.stamp, message.transform.translation.x = parent, stamp(seconds), x
    message.transform.rotation.z, message.transform.rotation.w = math.sin(yaw / 2), math.cos(yaw / 2)
    return message


def offsets(message):
    return np.array([(frame.transform.translation.x, frame.transform.translation.y) for frame in message.transforms])


def test_each_summed_target_has_a_frame_whose_stamps_never_repeat(graph, tf):
    rig = Rig(graph, {"targets.count": 2, "targets.initial_state": [2, 4, 5, 1], "targets.height": 0.25})
    heard = graph.collect(tf, "/tf")
    for seconds in (1.0, 1.0, 1.2, 1.1, 1.3):
        rig.amplitudes.publish(cloud(seconds, amplitudes((2, 4), (5, 1))))
    graph.until(lambda: len(heard) == 3 and len(rig.poses) == 5)
    assert [seconds_of(message.transforms[0]) for message in heard] == [1.0, 1.2, 1.3]
    assert offsets(heard[-1]).tolist() == positions(rig.poses[-1]).tolist()
    second = heard[-1].transforms[1]
    assert (second.header.frame_id, second.child_frame_id) == ("map", graph.name("kviff_tracker/target_1")[1:])
    assert (second.transform.translation.z, second.transform.rotation.w) == (0.25, 1.0)


def test_the_type_on_the_wire_is_that_of_ros(graph, tf):
    Rig(graph)
    if not hasattr(endpoint := graph.node.get_publishers_info_by_topic("/tf")[0], "topic_type_hash"):
        pytest.skip("Humble has no type hashes")
    assert str(endpoint.topic_type_hash) == get_typestore(Stores.LATEST).hash_rihs01("tf2_msgs/msg/TFMessage")


def test_a_listed_tag_has_a_frame(graph, tf):
    rig, heard = TagRig(graph, {"targets.tags": ["a:1"]}), graph.collect(tf, "/tf")
    table = rig.hear({"a:1": (1.0, 2.0), "a_1": (4.0, 4.0)})
    graph.until(lambda: heard)
    assert [frame.child_frame_id for frame in heard[0].transforms] == [graph.name("kviff_tracker/target_a_x3a1")[1:]]
    assert offsets(heard[0]).tolist() == table.positions.tolist()


def test_sensors_on_a_robot_are_placed_at_the_clouds_stamp_though_the_transform_comes_later(graph, tf):
    static = graph.node.create_publisher(tf, "/tf_static", LATCHED)
    graph.callback(graph.node.destroy_publisher, static)
    static.publish(tf(transforms=[link("base", "mast", 0, 1.0, math.pi / 2)]))
    rig = Rig(graph, {"targets.initial_state": [2.3, 3.7], "max_delay": 1000}, site={})
    sensors, odometry = graph.collect(PointCloud2, "kviff_tracker/sensors"), graph.publisher(tf, "/tf")
    odometry.publish(tf(transforms=[link("map", "base", 1.0, 10.0)]))
    own = graph.name("kviff_tracker/target_0")[1:]  # It must not cost the message its other transform.
    # At 1.25 s the mast is at x = 12 and looks north.
    rig.amplitudes.publish(cloud(1.25, amplitudes(SOURCE), (SENSORS - (12, 0, 0))[:, [1, 0, 2]] * (1, -1, 1), "mast"))
    assert rig.diagnosed(lambda values: values["messages"] == "1")["updates"] == "0"
    odometry.publish(tf(transforms=[link("map", own, 2.0, 0.0), link("map", "base", 2.0, 14.0)]))
    assert rig.answer(1.25) == pytest.approx(np.array([SOURCE]), abs=0.2)
    graph.until(lambda: sensors)
    placed = records(sensors[0])[["x", "y"]].tolist()
    assert sorted(np.round(placed, 5).tolist()) == SENSORS[:, :2].tolist()


def test_a_cloud_whose_transform_never_comes_holds_the_others_up_only_for_a_while(graph, tf, monkeypatch):
    monkeypatch.setattr("kviff_ros.nodes.tracker.inputs.readings.WAIT", 0.1)
    rig = Rig(graph, {"use_sim_time": True})  # And no clock runs.
    rig.amplitudes.publish(cloud(rig.time, amplitudes((5, 1)), frame="nowhere"))
    assert rig.track() == pytest.approx(np.array([SOURCE]), abs=0.15)
    assert "'nowhere'" in rig.faults(1)["wrong frame"]
