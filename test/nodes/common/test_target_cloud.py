import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.nodes.common.messages import decode_targets, encode_targets, sensor_cloud


def table(count, **changes):
    random = np.random.default_rng(0)
    roots = random.normal(size=(count, 4, 4))
    plain = TargetTable.of(np.arange(count) * 7, random.normal(size=(count, 5)), roots @ roots.swapaxes(1, 2), 1.7e9)
    return replace(plain, **changes)


def sent(targets):
    return deserialize_message(serialize_message(encode_targets(Header(), targets, 1.5)), PointCloud2)


@pytest.mark.parametrize(
    "targets",
    [
        table(0),
        table(2),
        table(3, names=["007", "exactly8", "ключи/+#"]),
        table(2, names=["a", "b"], rooms=["Küche", None], room_probabilities=np.array([0.75, 0.5])),
        table(2, names=["a", "b"], floors=["01", "Dachgeschoß"], inside=np.array([0.25, 1.0])),
    ],
)
def test_targets_come_back_as_they_were_sent(targets):
    back = decode_targets(sent(targets))
    for column in ("ids", "positions", "covariances", "velocities", "strengths", "times", "room_probabilities"):
        assert np.array_equal(getattr(back, column), getattr(targets, column))
    assert (back.names, back.rooms, back.floors) == (targets.names, targets.rooms, targets.floors)
    assert (back.inside == targets.inside).all()


def test_the_fields_of_the_last_release_keep_their_offsets_and_are_enough():
    cloud = sent(table(2, names=["a", "b"], floors=["0", "1"]))
    assert [field.offset for field in cloud.fields[:14]] == [*range(0, 96, 8), 92, 100]
    cloud.fields = cloud.fields[:14]
    back = decode_targets(cloud)
    assert (back.names, back.floors, back.inside) == (["a", "b"], None, 1.0)


def test_the_manuals_reader_needs_only_the_fields():
    page, scope = (Path(__file__).parents[3] / "docs/interface.md").read_text("utf-8"), {"numpy": np}
    exec(re.search(r"```python\n(def targets.*?)```", page, re.S)[1], scope)
    targets = table(2, names=["keys", "exactly8"])
    second = scope["targets"](sent(targets))[1]
    assert second[["cov_xy", "z", "id", "tag", "room"]].tolist() == (
        targets.covariances[1, 0, 1],
        1.5,
        7,
        b"exactly8",
        b"",
    )
    assert len(scope["targets"](sent(table(0)))) == 0


def test_another_cloud_and_a_cut_one_are_refused():
    cut = sent(table(2))
    cut.data = cut.data[:-1]
    for message in (cut, sensor_cloud(Header(), np.zeros((2, 4))), PointCloud2()):
        with pytest.raises(InputError, match="not a tracker's"):
            decode_targets(message)
