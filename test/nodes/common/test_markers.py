from collections import Counter

import numpy as np
import pytest
from rclpy.serialization import deserialize_message
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from kviff_ros.nodes.common import markers


def test_an_ellipse_marker_spans_95_percent_of_its_gaussian():
    covariance, drawing = np.array([[5.0, 2.0], [2.0, 2.0]]), markers.Drawing()  # 6 along (2, 1), and 1 across.
    drawn = drawing.targets([0], ["keys"], np.array([[1.0, 2.0, 0.0]]), covariance[None], 10.0)
    label, _dot, ellipse = deserialize_message(drawing.message(Header(), drawn), MarkerArray).markers
    angle = 2 * np.arctan2(ellipse.pose.orientation.z, ellipse.pose.orientation.w)
    samples = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 20_000)
    along = samples @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    inside = np.hypot(2 * along[:, 0] / ellipse.scale.x, 2 * along[:, 1] / ellipse.scale.y) <= 1
    assert inside.mean() == pytest.approx(0.95, abs=0.005)
    assert (ellipse.pose.position.x, ellipse.pose.position.y, label.text) == (1.0, 2.0, "keys")
    assert 0 < label.scale.x < label.scale.z  # The width of a space.


@pytest.mark.parametrize(
    ("count", "expected"),
    [
        (2, {"labels": 2, "ellipses": 2, "trails": 2}),
        (
            200,
            {
                "labels": 200,
            },
        ),
    ],
)
def test_a_crowd_is_one_marker_of_dots_with_its_names(count, expected):
    drawing, ids = markers.Drawing(), range(count)
    for step in range(120):
        drawing.extend_trails(ids, places := np.full((count, 3), float(step)))
    drawn = drawing.targets(ids, list(map(str, ids)), places, np.tile(np.eye(2), (count, 1, 1)), 10.0)
    assert Counter(marker.ns for marker in drawn) == {"estimates": 1, **expected}
    assert np.frombuffer(drawn[-1].points)[::3].tolist() == (list(range(20, 120)) if count == 2 else [119] * 200)
