import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from ros_support import ROOT
from sensor_msgs.msg import PointCloud2, PointField
from visualization_msgs.msg import MarkerArray

from kviff_ros.nodes.running.rviz import fitted_configuration, site_view
from kviff_ros.nodes.sources.scenario_file import write_scenario_file
from kviff_ros.nodes.sources.simulator import SimulatorNode
from kviff_ros.nodes.tracker.node import TrackerNode
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.scenarios import SCENARIOS

TEMPLATE = ROOT / "config/kviff.rviz"
TYPES = {"Map": OccupancyGrid, "SetInitialPose": PoseWithCovarianceStamped}
TYPES |= {"PointCloud2": PointCloud2, "MarkerArray": MarkerArray}
POLICIES = {"Reliable": ReliabilityPolicy.RELIABLE, "Volatile": DurabilityPolicy.VOLATILE}
POLICIES["Transient Local"] = DurabilityPolicy.TRANSIENT_LOCAL


def test_each_display_gets_messages_with_its_topic_type_and_qos(graph, tmp_path):
    manager = yaml.safe_load(TEMPLATE.read_text())["Visualization Manager"]
    write_scenario_file(tmp_path / "params.yaml", "tags", 0)
    graph.start(TrackerNode, {}, "--params-file", tmp_path / "params.yaml")
    graph.start(SimulatorNode, {"scenario": "tags", "steps": 4, "rate": 5})
    heard = {"Simulated readings": graph.collect(PointCloud2, "amplitude_points")}
    for entry in (entry for entry in manager["Displays"] + manager["Tools"] if "Topic" in entry):
        topic, kind = entry["Topic"], TYPES[entry["Class"].removeprefix("rviz_default_plugins/")]
        policies = {name: POLICIES[topic[f"{name.title()} Policy"]] for name in ("reliability", "durability")}
        if entry in manager["Tools"]:
            assert graph.publisher(kind, topic["Value"]).get_subscription_count() == 1
        else:
            assert entry["Enabled"]
            heard[entry["Name"]] = graph.collect(kind, topic["Value"], QoSProfile(depth=topic["Depth"], **policies))
    graph.until(lambda: all(heard.values()) and "trails" in {m.ns for m in heard["Targets and sensors"][-1].markers})

    clouds = [heard.pop(name)[-1] for name in ("Particles", "Readings", "Simulated readings")]
    floor = heard.pop("Floor plan")[-1]
    markers = [marker for arrays in heard.values() for marker in arrays[-1].markers]
    for cloud, colour in zip(clouds, ("rgb", "intensity", "intensity"), strict=True):  # What XYZ and the colours read.
        kinds = {field.name: field.datatype for field in cloud.fields}
        assert {kinds[axis] for axis in "xyz"} == {PointField.FLOAT32}
        assert cloud.width and colour in kinds
    assert {marker.ns for marker in markers} == {"ellipses", "trails", "labels", "sensors", "truth", "true trails"}
    frames = {message.header.frame_id for message in (*clouds, floor, *markers)}
    assert frames == {manager["Global Options"]["Fixed Frame"]}
    assert len({(marker.ns, marker.id) for marker in markers}) == len(markers)
    assert all(marker.color.a > 0 for marker in markers)


def window(configuration):
    """The lower and upper corner of what the top-down camera shows in a 3D view of 900 by 760 pixels."""
    camera = configuration["Visualization Manager"]["Views"]["Current"]
    centre, half = np.array([camera["X"], camera["Y"]]), np.array([900, 760]) / camera["Scale"] / 2
    return centre - half, centre + half


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_view_holds_a_scenarios_run_and_is_not_far_wider(name):
    low, high = window(fitted_configuration(TEMPLATE, SCENARIOS[name].view, "map"))
    points = np.concatenate([path.positions for path in SCENARIOS[name].simulate(0).truth.values()])
    assert np.mean(((low < points) & (points < high)).all(axis=1)) > 0.95
    assert np.ptp(points, axis=0).max() > (high - low).max() / 10


def test_the_view_of_a_site_follows_its_sensors_and_its_frame():
    site = Parameters({"sensors.x": [500_000, 500_040], "sensors.y": [5_400_000, 5_400_010]})
    configuration = yaml.safe_load(yaml.safe_dump(fitted_configuration(TEMPLATE, site_view(site), "utm")))
    low, high = window(configuration)
    assert 499_990 < low[0] < 500_000 < 500_040 < high[0] < 500_050
    assert low[1] < 5_400_000 < 5_400_010 < high[1]
    assert configuration["Visualization Manager"]["Global Options"]["Fixed Frame"] == "utm"
