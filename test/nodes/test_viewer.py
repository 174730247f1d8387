import numpy as np
import pytest
from geometry_msgs.msg import PoseArray
from nav_msgs.msg import Odometry
from PIL import Image
from ros_support import SENSORS, SOURCE, Rig, cloud
from visualization_msgs.msg import MarkerArray

from kviff_ros.nodes.common.markers import Drawing
from kviff_ros.nodes.sources.scenario_file import write_scenario_file
from kviff_ros.nodes.sources.simulator import SimulatorNode
from kviff_ros.nodes.tracker.node import TrackerNode
from kviff_ros.nodes.viewer import ViewerNode
from kviff_ros.plots.scene.figure import Scene


def test_the_viewer_draws_what_the_tracker_published_and_saves_a_gif(graph, tmp_path, monkeypatch):
    frames, add = [], Scene.add
    monkeypatch.setattr(Scene, "add", lambda scene, frame: (frames.append(frame), add(scene, frame)))
    rig = Rig(graph, name="renamed")
    viewer = graph.start(ViewerNode, {"tracker": "renamed", "headless": True, "save": tmp_path / "run.gif"})
    truth, odometry = graph.publisher(MarkerArray, "truth_markers"), graph.collect(Odometry, "renamed/target_0/odom")
    drawing = Drawing()
    for _ in range(3):
        header = cloud(rig.time + 0.1, np.zeros(9)).header
        truth.publish(drawing.message(header, drawing.truth([0], ["7"], np.array([(*SOURCE, 0.0)]), 6.0)))
        found = rig.track()
    viewer.finish()
    graph.until(lambda: len(odometry) == 3)

    assert [frame.time for frame in frames] == [100.1, 100.2, 100.3]
    last = frames[-1]
    assert (last.table.ids.tolist(), last.table.positions.tolist()) == ([0], found.tolist())
    assert last.table.covariances[0] == pytest.approx(np.reshape(odometry[-1].pose.covariance, (6, 6))[:2, :2])
    assert last.particles[0].shape == (200, 2)
    assert last.sensor_positions == pytest.approx(SENSORS)
    assert {name: tuple(place) for name, place in last.truth.items()} == {"7": SOURCE}
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 3


def test_the_viewer_shows_the_tags_scenario_with_its_plan_and_names(graph, tmp_path, monkeypatch):
    frames, plans = [], []
    monkeypatch.setattr(Scene, "add", lambda _, frame: frames.append(frame))
    monkeypatch.setattr(Scene, "set_floor", lambda _, plan: plans.append(plan))
    _, run = write_scenario_file(tmp_path / "params.yaml", "tags", 0)
    graph.start(TrackerNode, {"max_delay": 1000}, "--params-file", tmp_path / "params.yaml")
    graph.start(ViewerNode, {"headless": True, "save": tmp_path / "tags.png"})
    graph.start(SimulatorNode, {"scenario": "tags", "steps": 3, "wait_for_truth": True})
    graph.collect(PoseArray, "truth")
    graph.until(lambda: frames and frames[-1].time == 3.0)
    last = frames[-1]
    assert len(last.table.names) == len(last.particles) > 100
    assert np.median(np.linalg.norm(last.table.positions - [last.truth[name] for name in last.table.names], axis=1)) < 4
    assert np.array_equal(plans[-1].cells, run.plan.cells)
    assert len({frame.time for frame in frames}) == len(frames)


def test_a_viewer_that_heard_nothing_leaves_an_existing_picture_alone(graph, tmp_path):
    (tmp_path / "old.png").write_bytes(b"precious")
    graph.start(ViewerNode, {"headless": True, "save": tmp_path / "old.png"}).finish()
    assert (tmp_path / "old.png").read_bytes() == b"precious"
