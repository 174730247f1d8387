import itertools

import pytest
from rclpy.validate_full_topic_name import validate_full_topic_name

from kviff_ros.nodes.tracker.outputs.per_target import target_name


@pytest.mark.parametrize(
    ("label", "name"), [("007", "007"), ("Keys_2", "Keys_2"), ("b8:27", "b8_x3a27"), ("é/", "_xc3_xa9_x2f")]
)
def test_a_tag_stays_legible_in_its_topics_name(label, name):
    assert target_name(label) == f"target_{name}"


def test_different_tags_get_different_valid_names():
    parts = ["_", ":", "x3a", "x5f", "-", "A", "a", "é", " ", "{", "\ud800", "z" * 98]
    labels = {"".join(chosen) for count in (1, 2, 3, 4) for chosen in itertools.product(parts, repeat=count)}
    names = set(map(target_name, labels))
    assert len(names) == len(labels)
    assert all(validate_full_topic_name(f"/hall/kviff_tracker/{name}/odom") for name in names)
