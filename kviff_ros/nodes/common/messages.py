"""Estimates and readings as standard messages."""

import array
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, PoseArray, TransformStamped, Vector3
from nav_msgs.msg import Odometry
from numpy.typing import NDArray
from sensor_msgs.msg import NavSatFix, NavSatStatus, PointCloud2, PointField
from std_msgs.msg import Header

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Target
from kviff_ros.core.readings import Array, Readings
from kviff_ros.io.messages.cloud import encode_cloud
from kviff_ros.io.messages.stamps import to_stamp
from kviff_ros.nodes.common.markers import colours_of

_UNKNOWN_VARIANCE = (
    1e6  # Of the height and the angles, which are not measured: a filter that fuses them learns nothing.
)
PARTICLE = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("rgb", "<u4"), ("target", "<u4")])
SENSOR = np.dtype([("x", "<f8"), ("y", "<f8"), ("z", "<f8"), ("intensity", "<f8")])
_WORD = 8  # bytes. Whole words of text keep each point's floats aligned.
_FIELD_TYPES = {"<f4": PointField.FLOAT32, "<f8": PointField.FLOAT64, "<u4": PointField.UINT32}


def stamp_of(time: float) -> Time:
    sec, nanosec = to_stamp(time)
    return Time(sec=sec, nanosec=nanosec)


def readings_cloud(readings: Readings, frame: str) -> PointCloud2:
    """An `amplitudes` message. Time 0 goes out as one nanosecond, because a zero stamp means "no stamp"."""
    stamp = stamp_of(readings.time)
    if not (stamp.sec or stamp.nanosec):
        stamp.nanosec = 1
    fields, point_step, data = encode_cloud(readings)
    described = [PointField(**field._asdict()) for field in fields]
    return _cloud(Header(stamp=stamp, frame_id=frame), described, point_step, data)


def particle_cloud(
    header: Header, ids: NDArray[np.int64], particles: Array, height: Array | float, brightness: float = 1.0
) -> PointCloud2:
    """(targets, particles, 2) positions, coloured and numbered by target. Those that are NaN are left out."""
    points = np.empty(particles.shape[:2], PARTICLE)
    points["x"], points["y"], points["z"] = particles[..., 0], particles[..., 1], np.reshape(height, (-1, 1))
    channels = np.rint(255 * brightness * colours_of(ids.tolist())).astype(int)
    points["rgb"], points["target"] = channels @ [[1 << 16], [1 << 8], [1]], ids[:, None]
    return table_cloud(header, points[~np.isnan(points["x"])])


def sensor_cloud(header: Header, sensors: Array) -> PointCloud2:
    """(m, 4) rows of x, y, z and the latest value."""
    return table_cloud(header, np.ascontiguousarray(sensors, "<f8").view(SENSOR))


def drawable_sensors(header: Header, sensors: Array, ids: Sequence[str]) -> PointCloud2:
    """`sensor_cloud` in FLOAT32, which is all that RViz draws, and with the ids."""
    names = padded(ids)
    points = np.zeros(len(sensors), [*((name, "<f4") for name in SENSOR.names or ()), ("id", names.dtype)])
    with np.errstate(over="ignore"):
        points["x"], points["y"], points["z"], points["intensity"], points["id"] = *sensors.T, names
    return table_cloud(header, points)


def padded(texts: Sequence[str | None]) -> NDArray[np.bytes_]:
    """UTF-8 for a cloud's field, with at least one zero after each text."""
    encoded = [(text or "").encode(errors="replace") for text in texts]
    return np.array(encoded, f"S{(max(map(len, encoded), default=0) // _WORD + 1) * _WORD}")


def positions_of(message: PoseArray) -> Array:
    return np.array([(pose.position.x, pose.position.y) for pose in message.poses]).reshape(-1, 2)


def odometry(header: Header, frame: str, target: Target, height: float) -> Odometry:
    """The target's frame is parallel to the global one, so the twist is the same in both."""
    message = Odometry(header=header, child_frame_id=frame)
    message.pose.pose.position = Point(x=float(target.position[0]), y=float(target.position[1]), z=height)
    message.pose.covariance = _filled(target.covariance, 6)
    message.twist.twist.linear = Vector3(x=float(target.velocity[0]), y=float(target.velocity[1]))
    message.twist.covariance = _filled(target.velocity_covariance, 6)
    return message


def fix(header: Header, target: Target, latitude: float, longitude: float, height: float) -> NavSatFix:
    """x and y are east and north, as its covariance is. navsat_transform would discard a fix whose altitude is NaN."""
    message = NavSatFix(header=header, latitude=latitude, longitude=longitude, altitude=height)
    message.status.status = NavSatStatus.STATUS_FIX if math.isfinite(latitude) else NavSatStatus.STATUS_NO_FIX
    message.position_covariance = _filled(target.covariance, 3)
    message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_KNOWN
    return message


def transform(header: Header, frame: str, position: Array, height: float) -> TransformStamped:
    message = TransformStamped(header=header, child_frame_id=frame)
    message.transform.translation = Vector3(x=float(position[0]), y=float(position[1]), z=height)
    return message


def _filled(planar: Array, size: int) -> Array:
    covariance = np.eye(size) * _UNKNOWN_VARIANCE
    covariance[:2, :2] = planar
    return covariance.ravel()


def table_cloud(header: Header, points: NDArray[np.void]) -> PointCloud2:
    """A point per record. Text goes as an array of bytes."""
    fields = [
        PointField(name=name, offset=offset, datatype=PointField.UINT8, count=kind.itemsize)
        if kind.kind == "S"
        else PointField(name=name, offset=offset, datatype=_FIELD_TYPES[kind.str], count=1)
        for name, (kind, offset, *_) in (points.dtype.fields or {}).items()
    ]
    return _cloud(header, fields, points.itemsize, points.tobytes())


def records(cloud: Any) -> NDArray[np.void]:
    """The points that `table_cloud` was given, from the cloud's own fields. Those of another type are left out.

    Raises:
        InputError: The cloud contradicts itself.
    """
    kinds = {number: kind for kind, number in _FIELD_TYPES.items()}
    fields = [field for field in cloud.fields if field.datatype in (*kinds, PointField.UINT8)]
    layout: Any = {"names": [field.name for field in fields], "offsets": [field.offset for field in fields]}
    layout["formats"] = [kinds.get(field.datatype, f"S{field.count}") for field in fields]
    try:
        return np.frombuffer(cloud.data, np.dtype(layout | {"itemsize": cloud.point_step}), cloud.width)
    except (ValueError, TypeError, OverflowError):
        raise InputError("a cloud whose data do not fit its fields is not a tracker's") from None


def _cloud(header: Header, fields: list[PointField], point_step: int, data: bytes) -> PointCloud2:
    cloud = PointCloud2(header=header, height=1, width=len(data) // point_step, fields=fields)
    cloud.point_step, cloud.row_step = point_step, len(data)
    cloud.data = array.array("B", data)  # rclpy checks any other sequence byte by byte.
    return cloud
