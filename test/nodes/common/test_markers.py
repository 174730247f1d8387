import numpy as np
import pytest
from rclpy.serialization import deserialize_message
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from kviff_ros.nodes.common import markers


def test_an_ellipse_marker_spans_95_percent_of_its_gaussian():
    covariance, drawing = np.array([[5.0, 2.0], [2.0, 2.0]]), markers.Drawing()  # 6 along (2, 1), and 1 across.
    drawn = drawing.targets([0], ["keys"], np.array([[1.0, 2.0, 0.0]]), covariance[None], 10.0)
    ellipse, label = deserialize_message(drawing.message(Header(), drawn), MarkerArray).markers
    angle = 2 * np.arctan2(ellipse.pose.orientation.z, ellipse.pose.orientation.w)
    samples = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 20_000)
    along = samples @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    inside = np.hypot(2 * along[:, 0] / ellipse.scale.x, 2 * along[:, 1] / ellipse.scale.y) <= 1
    assert inside.mean() == pytest.approx(0.95, abs=0.005)
    assert markers.covariances_of(markers.looks_of(drawn[:1]))[0] == pytest.approx(covariance)
    assert (ellipse.pose.position.x, ellipse.pose.position.y, label.text) == (1.0, 2.0, "keys")


@pytest.mark.parametrize(("count", "each"), [(1, 100), (200, 25), (501, 0)])
def test_a_crowd_gets_shorter_trails_or_none(count, each):
    drawing = markers.Drawing()
    for step in range(120):
        drawing.extend_trails(range(count), np.full((count, 3), float(step)))
    assert drawing.trail_points()[:, 0].tolist() == list(range(120 - each, 120)) * count
