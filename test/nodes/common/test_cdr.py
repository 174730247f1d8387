"""Messages that are serialised or read here, against the middleware's own reading and writing of them."""

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseArray, Quaternion, Vector3
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from kviff_ros.core.errors import InputError
from kviff_ros.nodes.common import cdr

TEXTS = ["ключ"[: n // 2] + "a" * (n % 2) for n in range(9)]  # Of 0 to 8 bytes, and so with every padding.


def header(frame):
    return Header(stamp=Time(sec=-7, nanosec=999_999_999), frame_id=frame)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_poses(count):
    places = np.arange(2.0 * count).reshape(-1, 2)
    poses = [Pose(position=Point(x=x, y=y, z=1.5)) for x, y in places.tolist()]
    for frame in TEXTS:
        data = cdr.pose_array(header(frame), places, 1.5)
        assert deserialize_message(data, PoseArray) == PoseArray(header=header(frame), poses=poses)
        assert len(data) == len(serialize_message(PoseArray(header=header(frame), poses=poses)))
        assert cdr.first_stamp(data) == -6.000000001


@pytest.mark.parametrize("frame", TEXTS)
def test_markers(frame):
    look = np.array(((1, 2, 3), (0, 0, 0.6, 0.8), (4, 5, 6), (0.5, 0.25, 0, 1)), cdr.LOOK).tobytes()
    packed, expected = [], []
    for n, text in enumerate(TEXTS):
        points, colours = np.full((n % 3, 3), 9.0).tobytes(), np.full((n % 2, 4), 0.5, "<f4").tobytes()
        packed.append(cdr.PackedMarker(TEXTS[n // 2], n, 9, look, points, colours, text, n % 3))
        marker = Marker(header=header(frame), ns=TEXTS[n // 2], id=n, type=9, action=n % 3, text=text)
        marker.pose = Pose(position=Point(x=1.0, y=2.0, z=3.0), orientation=Quaternion(z=0.6, w=0.8))
        marker.scale, marker.color = Vector3(x=4.0, y=5.0, z=6.0), ColorRGBA(r=0.5, g=0.25, a=1.0)
        marker.points = [Point(x=9.0, y=9.0, z=9.0)] * (n % 3)
        marker.colors = [ColorRGBA(r=0.5, g=0.5, b=0.5, a=0.5)] * (n % 2)
        expected.append(marker)
    data = cdr.marker_array(header(frame), packed)
    assert deserialize_message(data, MarkerArray).markers == expected
    for n, marker in enumerate(expected):
        marker.mesh_file.data, marker.texture.data, marker.mesh_use_embedded_materials = bytes(n), bytes(n + 1), True
        marker.mesh_resource = marker.texture.format = TEXTS[n]
    assert cdr.read_markers(serialize_message(MarkerArray(markers=expected))) == cdr.read_markers(data) == packed
    assert cdr.first_stamp(data, in_array=True) == -6.000000001
    assert cdr.first_stamp(cdr.marker_array(header(frame), []), in_array=True) is None


@pytest.mark.parametrize("frame", TEXTS)
def test_a_cloud_is_read_as_it_was_written(frame):
    fields = [(name, 4 * n, n + 1, n) for n, name in enumerate(TEXTS[: len(frame.encode())])]
    message = PointCloud2(header=header(frame), height=2, width=3, is_bigendian=True, point_step=5, row_step=16)
    message.fields = [PointField(name=name, offset=at, datatype=kind, count=n) for name, at, kind, n in fields]
    message.data = bytes(range(31))
    cloud = cdr.read_cloud(serialize_message(message))
    assert cloud == (((-7, 999_999_999), frame), 2, 3, tuple(fields), True, 5, 16, bytes(range(31)))


def test_a_cloud_that_is_cut_short_is_refused():
    data = serialize_message(PointCloud2(header=header("map"), fields=[PointField(name="intensity")]))
    for end in range(2, data.index(b"intensity") + 30):
        with pytest.raises(InputError, match="no PointCloud2"):
            cdr.read_cloud(data[:end])
