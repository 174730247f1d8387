import numpy as np
from ros_support import stamp
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.truth import Path
from kviff_ros.nodes.common.messages import encode_targets
from kviff_ros.nodes.running.demo import Score


def test_tags_are_scored_by_name_once_an_estimate_and_a_dropped_frame_is_not_counted(graph, other_listener):
    score, times = Score(other_listener, 4.0), np.arange(1.0, 5)
    truth = {name: Path(times, np.column_stack([times, np.full(4, y)])) for name, y in (("a", 0), ("b", 3), ("c", 9))}
    targets = graph.publisher(PointCloud2, "/kviff_tracker/targets")
    graph.until(lambda: other_listener.node.count_publishers("/kviff_tracker/targets"))
    # Each is where the other one is, but for a's last estimate. Frame 3 was dropped, and 9 is of another round.
    for now, heard, a_y in ((9, [9, 9], 3), (2, [2, 1], 3), (2, [2, 1], 3), (4, [4, 1], 0)):
        means = np.array([(heard[0], a_y, 0, 0, 1), (heard[1], 0, 0, 0, 1)], float)
        table = TargetTable.of([0, 1], means, np.zeros((2, 4, 4)), np.array(heard, float), ["a", "b"])
        targets.publish(encode_targets(Header(stamp=stamp(now)), table, 0.0))
    assert other_listener.spin_until(lambda: len(score) == 3, 90)
    assert score.summary(truth, 4, "m").splitlines() == [
        "Frames tracked: 3 of 4",
        "Tags tracked: 2 of 3",
        "Position error, matched by name: median 3 m, mean 2 m",
    ]
