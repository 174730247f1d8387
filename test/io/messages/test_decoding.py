from types import SimpleNamespace

import pytest
from recording_support import LAYOUT, cloud, xyzi

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.messages.stream import CLOUD, Input, inputs, to_readings

CLOUDS = Input("amplitudes", CLOUD)


@pytest.mark.parametrize(("stamp", "time"), [((5, 250_000_000), 5.25), ((0, 0), 99.0)])
def test_a_cloud_has_its_own_time_unless_its_stamp_is_zero(stamp, time):
    assert to_readings(cloud(xyzi([(0, 0, 0, 1)]), stamp=stamp), CLOUDS, 99.0, "map", Faults()).time == time


@pytest.mark.parametrize("frame", ["map", "/map", ""])
def test_a_cloud_in_the_global_frame_or_in_none_is_used(frame):
    assert to_readings(cloud(xyzi([(0, 0, 0, 4)]), frame_id=frame), CLOUDS, 0.0, "map", Faults()).values == [4]


def test_a_cloud_in_another_frame_is_left_out_with_both_named():
    faults = Faults()
    assert to_readings(cloud(xyzi([(0, 0, 0, 1)]), frame_id="odom"), CLOUDS, 0.0, "map", faults) is None
    assert "'odom'" in faults.messages["wrong frame"] and "'map'" in faults.messages["wrong frame"]


def test_an_array_starts_at_its_data_offset():
    message = SimpleNamespace(layout=SimpleNamespace(data_offset=1), data=[9.0, 1.0, 2.0])
    readings = to_readings(message, Input("a", "std_msgs/msg/Float32MultiArray"), 3.0, "map", Faults())
    assert (readings.time, readings.values.tolist(), readings.ids) == (3.0, [1.0, 2.0], None)


def test_sensors_may_differ_in_the_type_of_their_topic():
    parameters = LAYOUT.updated(
        {"topics.clouds": [], "topics.float32": ["a", "", "c"], "topics.float64": ["", "b", ""]}
    )
    assert [(i.topic, i.type[-7:], i.sensor) for i in inputs(parameters)] == [
        ("a", "Float32", "007"),
        ("c", "Float32", "door"),
        ("b", "Float64", "Küche"),
    ]


@pytest.mark.parametrize(
    ("topics", "message"), [(["a"], "has 1 values but needs 0 or 3"), (["a", "b", "a"], "'a' twice")]
)
def test_topics_that_do_not_fit_the_layout_are_refused(topics, message):
    with pytest.raises(InputError, match=message):
        inputs(LAYOUT.updated({"topics.float32": topics}))
