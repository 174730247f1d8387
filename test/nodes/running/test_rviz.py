import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from ros_support import ROOT
from sensor_msgs.msg import PointCloud2, PointField
from visualization_msgs.msg import MarkerArray

from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.nodes.running.rviz import fitted_configuration
from kviff_ros.nodes.sources.scenario_file import write_scenario_file
from kviff_ros.nodes.sources.simulator import SimulatorNode
from kviff_ros.nodes.tracker.node import TrackerNode
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.zoom import close_up_box, site_box
from kviff_ros.scenarios import SCENARIOS

TEMPLATE = ROOT / "config/kviff.rviz"
TYPES = {"Map": OccupancyGrid, "SetInitialPose": PoseWithCovarianceStamped}
TYPES |= {"PointCloud2": PointCloud2, "MarkerArray": MarkerArray}
POLICIES = {"Reliable": ReliabilityPolicy.RELIABLE, "Volatile": DurabilityPolicy.VOLATILE}
POLICIES["Transient Local"] = DurabilityPolicy.TRANSIENT_LOCAL


@pytest.mark.parametrize(
    ("name", "idle", "namespaces"),
    [
        ("tags", {"Streamlines", "Close-ups"}, {"estimates"}),
        ("multi_target", {"Floor plan"}, {"ellipses", "trails", "true trails", "streamlines", "predicted", "kalman"}),
    ],
)
def test_each_display_gets_messages_with_its_topic_type_and_qos(graph, tmp_path, name, idle, namespaces):
    manager = yaml.safe_load(TEMPLATE.read_text())["Visualization Manager"]
    write_scenario_file(tmp_path / "params.yaml", name, 0)
    graph.start(TrackerNode, {"max_delay": 1000}, "--params-file", tmp_path / "params.yaml")
    graph.start(SimulatorNode, {"scenario": name, "steps": 4, "rate": 5})
    heard = {"Simulated readings": graph.collect(PointCloud2, "amplitude_points")}
    for entry in (entry for entry in manager["Displays"] + manager["Tools"] if "Topic" in entry):
        topic, kind = entry["Topic"], TYPES[entry["Class"].removeprefix("rviz_default_plugins/")]
        policies = {name: POLICIES[topic[f"{name.title()} Policy"]] for name in ("reliability", "durability")}
        if entry in manager["Tools"]:
            assert graph.publisher(kind, topic["Value"]).get_subscription_count() == 1
        else:
            assert entry["Enabled"]
            heard[entry["Name"]] = graph.collect(kind, topic["Value"], QoSProfile(depth=topic["Depth"], **policies))
    graph.until(lambda: all(heard[display] for display in heard.keys() - idle))
    graph.until(
        lambda: namespaces <= {m.ns for each in heard.values() if each for m in getattr(each[-1], "markers", ())}
    )
    assert not any(heard.pop(display) for display in idle)

    clouds = [heard.pop(name)[-1] for name in ("Particles", "Readings", "Simulated readings")]
    others = [heard.pop(display)[-1] for display in ("Floor plan", "Predicted particles") if display in heard]
    markers = [marker for arrays in heard.values() for marker in arrays[-1].markers if marker.action == marker.ADD]
    for cloud, colour in zip(clouds, ("rgb", "intensity", "intensity"), strict=True):  # What XYZ and the colours read.
        kinds = {field.name: field.datatype for field in cloud.fields}
        assert {kinds[axis] for axis in "xyz"} == {PointField.FLOAT32}
        assert cloud.width and colour in kinds
    assert {marker.ns for marker in markers} >= {"labels", "sensors", "truth", "true places", *namespaces}
    frames = {message.header.frame_id for message in (*clouds, *others, *markers)}
    assert frames == {manager["Global Options"]["Fixed Frame"]}
    assert len({(marker.ns, marker.id) for marker in markers}) == len(markers)
    assert all(marker.color.a > 0 for marker in markers)


def window(configuration):
    """The lower and upper corner of what the top-down camera shows in a 3D view of 1260 by 800 pixels."""
    camera = configuration["Visualization Manager"]["Views"]["Current"]
    centre, half = np.array([camera["X"], camera["Y"]]), np.array([1260, 800]) / camera["Scale"] / 2
    return centre - half, centre + half


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_view_holds_a_scenarios_run_and_is_not_far_wider(name, tmp_path):
    scenario, run = write_scenario_file(tmp_path / "params.yaml", name, 0)
    low, high = window(fitted_configuration(TEMPLATE, load_parameters(tmp_path / "params.yaml"), scenario.view))
    points = np.concatenate([path.positions for path in run.truth.values()])
    assert np.mean(((low < points) & (points < high)).all(axis=1)) > 0.95
    assert np.ptp(points, axis=0).max() > (high - low).min() / 10


def test_the_view_of_a_site_follows_its_sensors_and_its_frame():
    site = Parameters({"sensors.x": [500_000, 500_040], "sensors.y": [5_400_000, 5_400_010], "targets.mode": "tagged"})
    configuration = yaml.safe_load(
        yaml.safe_dump(fitted_configuration(TEMPLATE, site.updated({"global_frame_id": "utm"})))
    )
    low, high = window(configuration)
    assert 499_990 < low[0] < 500_000 < 500_040 < high[0] < 500_050
    assert low[1] < 5_400_000 < 5_400_010 < high[1]
    assert configuration["Visualization Manager"]["Global Options"]["Fixed Frame"] == "utm"


def test_the_shipped_camera_holds_the_papers_demo_with_its_close_ups():
    low, high = window(yaml.safe_load(TEMPLATE.read_text()))
    site = site_box(SCENARIOS["multi_target"].simulate(0, 1).parameters, ())
    corners = np.concatenate([close_up_box(site), np.reshape(SCENARIOS["multi_target"].view, (2, 2))])
    assert ((low < corners) & (corners < high)).all()
