"""Stages, close-ups, streamlines and floors."""

from dataclasses import replace

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros_support import Rig, TagRig
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from kviff_ros.core.estimate import TargetTable
from kviff_ros.nodes.common.messages import records
from kviff_ros.nodes.tracker.outputs import topics
from kviff_ros.nodes.tracker.outputs.close_ups import CloseUps
from kviff_ros.nodes.tracker.outputs.streamlines import streamlines
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.zoom import magnification

POSES = "kviff_tracker/poses"
BOX = np.array([[-5.0, -5.0], [5.0, 5.0]])


def test_streamlines_follow_the_contours_of_the_hamiltonian_all_over_the_box():
    segments = streamlines(Parameters({"motion.model": "hamiltonian"}), BOX)
    x, y = segments.mean(axis=1).T
    field, steps = -np.sin(x) * np.cos(y) + 1j * np.cos(x) * np.sin(y), (segments[:, 1] - segments[:, 0]) @ [1, 1j]
    assert np.mean(np.abs(np.angle(steps / field)) < 0.05) > 0.9  # The rest are arrowheads.
    assert np.histogram2d(x, y, 8, BOX.T)[0].min() > 0


@pytest.mark.parametrize("model", ["random_walk", "constant_velocity"])
def test_a_model_without_a_field_has_no_streamlines(model):
    assert streamlines(Parameters({"motion.model": model}), BOX).shape == (0, 2, 2)


def test_a_close_up_magnifies_each_stage_by_what_its_title_says():
    table = TargetTable.of([7], np.array([[30.0, 40.0, 0, 0, 1]]), np.zeros((1, 4, 4)), 0.0)
    cross = np.array([[[-1.0, 0.0], [1.0, 0.0]]])
    clouds = {name: table.positions + size * cross for name, size in (("predicted", 0.2), ("kalman", 0.02))}
    clouds["particles"] = table.positions + 0.01 * cross
    drawn = {(marker.ns, marker.id): marker for marker in CloseUps().markers(table, clouds, BOX)}
    assert [drawn["titles", panel].text for panel in (0, 1)] == ["target 7, x10", "target 7, x100"]
    widths = {key: np.ptp(np.frombuffer(marker.points)[::3]) for key, marker in drawn.items() if key[0] in clouds}
    assert widths == pytest.approx({("predicted", 0): 4, ("kalman", 0): 0.4, ("kalman", 1): 4, ("particles", 1): 2})


def test_a_magnification_is_round_and_does_not_pump():
    assert [magnification(reach, 1.0) for reach in (0.019, 0.021, 3.0)] == pytest.approx([50, 20, 0.2])
    assert [magnification(reach, 1.0, 20.0) for reach in (0.019, 0.005, 0.06)] == pytest.approx([20, 200, 10])


def test_the_stages_come_under_the_stamp_of_their_update(graph):
    rig = Rig(graph)
    heard = [graph.collect(PointCloud2, f"kviff_tracker/{name}") for name in ("predicted", "kalman", "particles")]
    rig.track(4)
    graph.until(lambda: all(len(clouds) == 4 for clouds in heard))
    assert all(clouds[-1].header == rig.poses[-1].header and clouds[-1].width == 200 for clouds in heard)
    predicted, kalman, updated = (records(clouds[-1])["x"] for clouds in heard)
    assert predicted.std() > 2 * max(kalman.std(), updated.std())
    assert not np.array_equal(kalman, updated)


def test_a_tag_upstairs_stands_at_its_floors_height_in_every_output(graph, monkeypatch):
    publish = topics.Outputs.publish

    def upstairs(outputs, header, estimate, *others, **named):
        publish(outputs, header, replace(estimate, table=replace(estimate.table, floors=["1"])), *others, **named)

    monkeypatch.setattr(topics.Outputs, "publish", upstairs)
    storeys = {"sensors.floor": ["0"] * 5 + ["1"] * 4, "sensors.z": [1] * 5 + [5] * 4}
    rig = TagRig(graph, {**storeys, "targets.height": 0.5, "targets.tags": ["keys"]})
    kinds = {"particles": PointCloud2, "markers": MarkerArray, "target_keys/odom": Odometry}
    dots, arrays, odometry = heard = [graph.collect(kind, f"kviff_tracker/{name}") for name, kind in kinds.items()]
    assert rig.hear({"keys": (2.0, 4.0)}).floors == ["1"]
    graph.until(lambda: all(heard) and rig.poses)
    ellipse = next(marker for marker in arrays[-1].markers if marker.ns == "ellipses")
    heights = [pose.position.z for pose in (rig.poses[-1].poses[0], ellipse.pose, odometry[-1].pose.pose)]
    assert {*heights, *records(dots[-1])["z"], *records(rig.targets[-1])["z"]} == {4.5}


def test_tags_without_news_are_repeated_seldom_unless_someone_listens_to_the_poses(graph, monkeypatch):
    rig, pauses = TagRig(graph), []
    rig.hear({"keys": (2.0, 4.0)})
    monkeypatch.setattr(topics, "restart", lambda _, seconds: pauses.append(seconds))
    graph.until(lambda: len(pauses) > 5)
    assert max(pauses) < 0.5
    graph.node.destroy_subscription(next(s for s in graph.node.subscriptions if s.topic_name == graph.name(POSES)))
    graph.until(lambda: pauses[-1] > 0.9)
