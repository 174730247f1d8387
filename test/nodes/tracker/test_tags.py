"""Tags through the node."""

import zlib

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from ros_support import RADIO, TagRig, positions, seconds_of, tag_cloud
from sensor_msgs.msg import NavSatFix, PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker, MarkerArray

from kviff_ros.core import limits
from kviff_ros.nodes.common.messages import decode_targets, records

PLACES = {"007": (1.0, 1.5), "b8:27/eb": (4.5, 2.0), "ключи": (2.0, 5.0)}


def crowd(count):
    return dict(zip((f"tag{n}" for n in range(count)), np.random.default_rng(0).uniform(0, 6, (count, 2)), strict=True))


def own_topics(graph, suffix="odom"):
    topics = graph.node.get_publisher_names_and_types_by_node("kviff_tracker", graph.namespace)
    return {name.split("/")[-2] for name, _ in topics if name.endswith(f"/{suffix}")}


def test_every_output_holds_all_live_tags_and_goes_on_coming(graph):
    rig = TagRig(graph)
    rig.hear(PLACES, 5)
    table = rig.hear({"007": PLACES["007"]})
    assert dict(zip(table.names, table.times, strict=True)) == {"007": 106, "b8:27/eb": 105, "ключи": 105}
    assert table.positions == pytest.approx(np.array([PLACES[name] for name in table.names]), abs=0.5)

    particles = graph.collect(PointCloud2, "kviff_tracker/particles")  # Both come after the last reading.
    arrays = graph.collect(MarkerArray, "kviff_tracker/markers")
    graph.until(lambda: len(particles) >= 3 and len(arrays) >= 3)
    assert positions(rig.poses[-1]).tolist() == table.positions.tolist()
    assert rig.poses[-1].header == particles[-1].header == arrays[-1].markers[0].header
    assert seconds_of(rig.poses[-1]) == 106
    labels = {marker.id: marker.text for marker in arrays[-1].markers if marker.ns == "labels"}
    assert labels == dict(zip(table.ids.tolist(), table.names, strict=True))
    dots = records(particles[-1])
    assert [dots["x"][dots["target"] == i].mean() for i in table.ids] == pytest.approx(table.positions[:, 0], abs=0.3)
    assert rig.diagnosed()["targets"] == "3"
    assert not own_topics(graph)


def test_tags_go_when_nothing_comes_and_their_silence_is_no_fault(graph):
    rig = TagRig(graph, {"targets.timeout": 0.3, "sensors.timeout": 0.01, "targets.tags": ["0*"]})
    arrays = graph.collect(MarkerArray, "kviff_tracker/markers")
    rig.hear(PLACES)
    rig.table(lambda table: not len(table))
    graph.until(lambda: ("labels", Marker.DELETE) in {(m.ns, m.action) for array in arrays for m in array.markers})
    assert (len(rig.poses[-1].poses), own_topics(graph)) == (0, set())

    patient = TagRig(graph, {"sensors.timeout": 0.01, "sensors.window": 1e-3}, name="patient")
    patient.hear(PLACES)
    patient.diagnosed()
    assert "sends nothing" not in patient.diagnosed()["message"]


@pytest.mark.parametrize("how", ["reset", "time jumps back"])
def test_the_old_tags_go_when_the_tracker_starts_again(graph, how):
    rig = TagRig(graph)
    rig.hear(PLACES, 3)
    if how == "reset":
        assert graph.call(Trigger, "kviff_tracker/reset").success
    else:
        rig.time = 10.0
    assert rig.hear({"new": (3.0, 1.0)}, 3).names == ["new"]
    assert seconds_of(rig.targets[-1]) == rig.time


def test_only_listed_tags_are_followed_and_each_has_topics_of_its_own(graph):
    rig = TagRig(graph, {"targets.tags": ["007", "b8:*"], "site.origin": [0.0, 10.0]})
    odometry = graph.collect(Odometry, "kviff_tracker/target_007/odom")  # There before the first reading.
    fixes = graph.collect(NavSatFix, "kviff_tracker/target_007/fix")
    table = rig.hear(PLACES, 3)
    graph.until(lambda: len(fixes) == len(odometry) == 3)
    assert sorted(table.names) == ["007", "b8:27/eb"]
    assert own_topics(graph) == own_topics(graph, "fix") == {"target_007", "target_b8_x3a27_x2feb"}

    (x, y), covariance = table.positions[table.names.index("007")], table.covariances[table.names.index("007")]
    assert (odometry[-1].pose.pose.position.x, odometry[-1].pose.pose.position.y) == (x, y)
    assert odometry[-1].child_frame_id == fixes[-1].header.frame_id == graph.name("kviff_tracker/target_007")[1:]
    # A degree at the equator is 110,574 m to the north and 111,319 m to the east.
    assert (fixes[-1].latitude * 110_574, (fixes[-1].longitude - 10) * 111_319) == pytest.approx((y, x), abs=1e-3)
    assert np.reshape(fixes[-1].position_covariance, (3, 3))[:2, :2] == pytest.approx(covariance)
    assert fixes[-1].altitude == odometry[-1].pose.pose.position.z == 0  # navsat_transform would discard a NaN.
    assert min(fixes[-1].position_covariance[8], *odometry[-1].pose.covariance[14::7]) >= 1e6


def test_a_wildcard_cannot_open_topics_without_end(graph, monkeypatch):
    rig = TagRig(graph, {"targets.tags": ["*"]})
    monkeypatch.setattr(limits, "TARGETS", 5)
    assert len(rig.hear(crowd(8))) == 8
    assert len(own_topics(graph)) == 5
    assert rig.diagnosed()["too many listed tags"] == "3"


@pytest.mark.parametrize("message_per", ["tag", "sensor"])
def test_a_thousand_tags_are_answered_in_a_few_updates_with_none_dropped(graph, message_per):
    rig, places = TagRig(graph, {"sensors.window": 1000}), crowd(1000)
    if message_per == "tag":
        clouds = [tag_cloud(1 + n / 1e4, {name: place}) for n, (name, place) in enumerate(places.items())]
    else:
        clouds = [tag_cloud(1.0, places, [sensor]) for sensor in range(9)]
    for cloud in clouds:
        rig.amplitudes.publish(cloud)
    table = rig.table(lambda table: len(table) == 1000)
    assert np.median(np.linalg.norm(table.positions - [places[name] for name in table.names], axis=1)) < 0.5
    values = rig.diagnosed()
    assert (values["messages"], values["dropped messages"]) == (str(len(clouds)), "0")
    assert int(values["updates"]) <= 3


def test_one_receivers_stamp_far_ahead_does_not_time_a_busy_sites_tags_out(graph):
    rig, places = TagRig(graph, {"sensors.window": 1000}), crowd(250)
    before = rig.hear(places)
    rig.amplitudes.publish(tag_cloud(rig.time + 1e6, places, [0]))
    for _ in range(2):  # Longer than a batch waits.
        assert rig.diagnosed(lambda values: values["messages"] == "2")["updates"] == "1"
    assert rig.hear(places).ids.tolist() == before.ids.tolist()


def test_a_best_effort_publisher_is_heard_beside_a_reliable_one(graph, other_listener):
    rig = TagRig(graph)
    rig.hear({"007": PLACES["007"]})
    sensor = other_listener.node.create_publisher(PointCloud2, graph.name("amplitudes"), qos_profile_sensor_data)
    rig.diagnosed(lambda values: values[f"publishers on {graph.name('amplitudes')}"] == "2")
    graph.until(sensor.get_subscription_count)
    sensor.publish(tag_cloud(rig.time, {"ключи": PLACES["ключи"]}))
    rig.table(lambda table: len(table) == 2)
    assert len(rig.hear(PLACES)) == 3
    assert (rig.diagnosed()["level"], rig.amplitudes.get_subscription_count()) == (DiagnosticStatus.OK, 1)


def test_two_processes_share_the_tags_of_a_cloud_too_large_for_best_effort(graph):
    places = {name.ljust(120, "."): place for name, place in crowd(700).items()}
    shards = [graph.collect(PointCloud2, f"shard{k}/targets", wait=False) for k in (0, 1)]
    for k in (0, 1):
        graph.spawn("tracker", {**RADIO, "targets.shard": [k, 2]}, "-r", f"__node:=shard{k}")
    amplitudes = graph.publisher(PointCloud2, "amplitudes")
    graph.until(lambda: amplitudes.get_subscription_count() == 2)
    amplitudes.publish(cloud := tag_cloud(1.0, places))
    assert len(cloud.data) > 800_000
    graph.until(lambda: all(shards))
    for k, heard in enumerate(shards):
        assert set(decode_targets(heard[-1]).names) == {name for name in places if zlib.crc32(name.encode()) % 2 == k}
