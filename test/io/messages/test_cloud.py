from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recording_support import cloud, xyzi

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Readings
from kviff_ros.io.messages.cloud import decode_cloud, encode_cloud
from kviff_ros.io.messages.stamps import to_seconds, to_stamp

ROWS = [(1, 2, 3, 40), (5, 6, 7, 80), (9, 10, 11, 120), (13, 14, 15, 16)]


def assert_holds_the_rows(readings):
    assert np.column_stack([readings.positions, readings.values]).tolist() == [list(row) for row in ROWS]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_reads_every_field_type_in_either_byte_order(order, kind):
    assert_holds_the_rows(decode_cloud(cloud(xyzi(ROWS, order + kind)), 0.0))


def test_reads_padded_points_in_padded_rows_with_the_fields_in_any_order():
    layout = {"names": ["x", "y", "z", "intensity"], "formats": ["f4", "f8", "i2", "u1"], "offsets": [21, 3, 13, 0]}
    assert_holds_the_rows(decode_cloud(cloud(np.array(ROWS, {**layout, "itemsize": 32}), height=2, row_padding=5), 0.0))


def test_a_row_step_left_at_zero_is_worked_out():
    message = cloud(xyzi(ROWS), height=2)
    message.row_step = 0
    assert_holds_the_rows(decode_cloud(message, 0.0))


@pytest.mark.parametrize(
    ("kind", "ids", "expected"),
    [("u2", [101, 7], (101, 7)), ("f4", [3, 2.5], (3, "2.5")), ("S12", [b"000000000101", b"a"], ("000000000101", "a"))],
)
def test_ids_are_whole_numbers_or_text(kind, ids, expected):
    readings = decode_cloud(cloud(np.array([(i, 1) for i in ids], [("id", kind), ("intensity", "f4")])), 0.0)
    assert (readings.ids, readings.positions) == (expected, None)


def test_a_cloud_without_z_leaves_the_height_to_the_layout():
    readings = decode_cloud(cloud(np.array([(1, 2, 3)], [(name, "f4") for name in ("x", "y", "intensity")])), 0.0)
    np.testing.assert_equal(readings.positions, [[1, 2, np.nan]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.fields.pop(), "needs the fields x, y, z and intensity"),
        (lambda m: setattr(m, "data", m.data[:-1]), "needs 64 bytes of data, but has 63"),
        (lambda m: setattr(m, "width", 0), "needs 1 to 65536 points"),
        (lambda m: vars(m).update(width=2**32 - 1, height=2**32 - 1), "needs 1 to 65536 points"),
        (lambda m: setattr(m, "point_step", 0), "point_step of 0"),
        (lambda m: vars(m).update(width=2, height=2, row_step=16), "row_step of 16"),
        (lambda m: setattr(m.fields[3], "offset", 13), "intensity ends past"),
        (lambda m: setattr(m.fields[3], "datatype", 99), "datatype 99"),
    ],
)
def test_a_bad_cloud_says_what_was_expected(change, message):
    bad = cloud(xyzi(ROWS))
    change(bad)
    with pytest.raises(InputError, match=message):
        decode_cloud(bad, 0.0)


def test_ros_reads_an_encoded_cloud_and_we_read_the_ros_message():
    messages = pytest.importorskip("sensor_msgs.msg")
    positions = np.array([[500_000.123456, 5_400_000.654321, 1.5], [0.1, 0.2, 0.3]])
    fields, step, data = encode_cloud(Readings(0.0, np.array([0.1, -1e256]), ("a", "Küche"), positions))
    fields = [messages.PointField(**field._asdict()) for field in fields]
    readings = decode_cloud(messages.PointCloud2(height=1, width=2, fields=fields, point_step=step, data=data), 0.0)
    assert (readings.ids, readings.values.tolist()) == (("a", "Küche"), [0.1, -1e256])
    assert readings.positions.tolist() == positions.tolist()
    assert np.frombuffer(data, "<f8", 4).tolist() == [*positions[0], 0.1]


SIZES = st.integers(0, 12) | st.integers(0, 2**32 - 1)
FIELDS = [
    st.builds(
        SimpleNamespace, name=st.just(n), offset=st.integers(0, 9), datatype=st.integers(0, 9), count=st.integers(0, 2)
    )
    for n in ("intensity", "id", "x", "y")
]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    st.builds(
        SimpleNamespace,
        fields=st.one_of(*(st.tuples(*FIELDS[:count]) for count in range(5))),
        height=st.integers(0, 2),
        width=SIZES,
        point_step=st.just(16) | SIZES,
        row_step=st.just(0) | SIZES,
        is_bigendian=st.booleans(),
        data=st.binary(max_size=40) | st.binary(min_size=400, max_size=400),
    )
)
@pytest.mark.filterwarnings("error")
def test_any_bytes_give_a_reading_per_point_or_a_clean_error(message):
    try:
        readings = decode_cloud(message, 0.0)
    except InputError:
        return
    assert readings.values.shape == (message.height * message.width,)


@pytest.mark.parametrize(
    ("seconds", "stamp"),
    [(0.3, (0, 300_000_000)), (-0.25, (-1, 750_000_000)), (1581250709.5, (1581250709, 500_000_000)), (2.0, (2, 0))],
)
def test_stamps_and_seconds_are_the_same_instant(seconds, stamp):
    assert (to_stamp(seconds), to_seconds(*stamp)) == (stamp, seconds)


def test_a_time_since_1970_survives_a_stamp_exactly():
    times = np.random.default_rng(0).uniform(1e9, 2e9, 1000).tolist()
    assert [to_seconds(*to_stamp(time)) for time in times] == times


@pytest.mark.parametrize("seconds", [3e9, float("nan")])
def test_a_time_that_no_stamp_holds_is_refused(seconds):
    with pytest.raises(InputError, match="does not fit"):
        to_stamp(seconds)


@pytest.mark.parametrize(
    ("tags", "decoded"),
    [((7, 2**32 - 1), None), (("007", "Küche"), None), (("a", "b"), None), ((2**40, -1), (str(2**40), "-1"))],
)
def test_tags_are_numbers_or_text_both_ways(tags, decoded):
    fields, step, data = encode_cloud(Readings(0.0, np.zeros(2), (1, 2), None, tags))
    message = SimpleNamespace(
        fields=tuple(fields), height=1, width=2, point_step=step, row_step=0, is_bigendian=False, data=memoryview(data)
    )
    assert decode_cloud(message, 0.0).tags == (decoded or tags)


def test_a_text_tag_ends_at_its_first_zero_and_a_float_can_hold_an_address():
    text = np.array([(1, b"ab\0junk"), (2, b"full....")], [("intensity", "<f4"), ("tag", "S8")])
    number = np.array([(1, 0xB827EB4521B4)], [("intensity", ">f4"), ("tag", ">f8")])
    assert [decode_cloud(cloud(points), 0.0).tags for points in (text, number)] == [
        ("ab", "full...."),
        (0xB827EB4521B4,),
    ]
