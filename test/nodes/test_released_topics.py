"""The releases' topics, services, MQTT messages and page routes are still there, with their types."""

import json
import shutil
from pathlib import Path

import release_surface
from live_support import Broker
from ros_support import Rig

from kviff_ros.nodes.sources.simulator import SimulatorNode

TOPICS = {
    "amplitudes": "sensor_msgs/msg/PointCloud2",
    "initialpose": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "kviff_tracker/poses": "geometry_msgs/msg/PoseArray",
    "kviff_tracker/target_0/odom": "nav_msgs/msg/Odometry",
    "kviff_tracker/particles": "sensor_msgs/msg/PointCloud2",
    "kviff_tracker/sensors": "sensor_msgs/msg/PointCloud2",
    "kviff_tracker/markers": "visualization_msgs/msg/MarkerArray",
    "kviff_tracker/state": "std_msgs/msg/Float64MultiArray",
    "truth": "geometry_msgs/msg/PoseArray",
    "truth_markers": "visualization_msgs/msg/MarkerArray",
}
SERVICES = {
    "kviff_tracker/reset": "std_srvs/srv/Trigger",
    "kviff_tracker/change_state": "lifecycle_msgs/srv/ChangeState",
}


def test_the_released_topics_and_services_keep_their_names_and_types(graph):
    Rig(graph)
    graph.start(SimulatorNode, {"wait_for_truth": True})
    for wanted, listed in (
        (TOPICS, graph.node.get_topic_names_and_types),
        (SERVICES, graph.node.get_service_names_and_types),
    ):
        graph.until(lambda wanted=wanted, listed=listed: set(map(graph.name, wanted)) <= dict(listed()).keys())
        assert {name: dict(listed())[graph.name(name)][0] for name in wanted} == wanted


def test_a_live_site_shows_all_that_the_second_release_showed_and_adds_to_its_recording(graph, tmp_path):
    stored = Path(__file__).parents[1] / "release" / "da8ede6"
    record = Path(shutil.copy(stored / "heard.csv", tmp_path))
    with Broker(tmp_path) as broker:
        now = release_surface.live(graph, broker, stored, record)
    for kind, before in json.loads((stored / "surface.json").read_text())["live"].items():
        assert set(before) - set(now[kind]) == set(), kind
    earlier = (stored / "heard.csv").read_text().splitlines()
    lines = record.read_text().splitlines()
    assert lines[:10] == earlier
    assert [line.split(",")[1:4] for line in lines[10:]] == [line.split(",")[1:] for line in earlier[1:]]
