"""Readings, estimates and floor plans as standard messages, and back."""

import array
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, TransformStamped, Vector3
from nav_msgs.msg import OccupancyGrid, Odometry
from numpy.typing import NDArray
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import NavSatFix, NavSatStatus, PointCloud2, PointField
from std_msgs.msg import Header

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Target, TargetTable
from kviff_ros.core.readings import Array, Readings
from kviff_ros.io.messages.cloud import Field, encode_cloud, packed, padded
from kviff_ros.io.messages.stamps import to_stamp
from kviff_ros.models.floor_plan import FloorPlan, check_plan_size
from kviff_ros.nodes.common.markers import colours_of

# Of the height and the angles, which are not measured: a filter that fuses them learns nothing.
_UNKNOWN_VARIANCE = 1e6
_SENSOR = ("x", "y", "z", "intensity")
_NUMBERS = {PointField.FLOAT32: "<f4", PointField.FLOAT64: "<f8", PointField.UINT32: "<u4"}
_OF_A_TARGET = ("x", "y", "z", "var_x", "cov_xy", "var_y", "vx", "vy", "strength", "time", "room_probability")
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_LEVEL = 1e-2  # The sine of half the tilt that passes for none: about a degree.


def stamp_of(time: float) -> Time:
    sec, nanosec = to_stamp(time)
    return Time(sec=sec, nanosec=nanosec)


def readings_cloud(readings: Readings, frame: str) -> PointCloud2:
    """An `amplitudes` message. Time 0 goes out as one nanosecond, because a zero stamp means "no stamp"."""
    stamp = stamp_of(readings.time)
    if not (stamp.sec or stamp.nanosec):
        stamp.nanosec = 1
    return cloud_of(Header(stamp=stamp, frame_id=frame), *encode_cloud(readings))


def particle_cloud(
    header: Header, ids: NDArray[np.int64], particles: Array, height: Array | float, brightness: float = 1.0
) -> PointCloud2:
    """(targets, particles, 2) positions, coloured and numbered by target. A target with NaN in them is left out."""
    rows = ~np.isnan(particles).any(axis=(1, 2))
    x, y = np.moveaxis(particles[rows], 2, 0).astype("<f4")
    z = np.broadcast_to(height, len(ids))[rows, None].astype("<f4")
    rgb = np.rint(255 * brightness * colours_of(ids[rows].tolist())) @ [[1 << 16], [1 << 8], [1]]
    columns = {"x": x, "y": y, "z": z, "rgb": rgb.astype("<u4"), "target": ids[rows, None].astype("<u4")}
    return cloud_of(header, *packed(columns, x.shape))


def sensor_cloud(header: Header, sensors: Array) -> PointCloud2:
    """(m, 4) rows of x, y, z and the latest value."""
    return cloud_of(header, *packed(dict(zip(_SENSOR, sensors.T.astype("<f8"), strict=True)), len(sensors)))


def drawable_sensors(header: Header, sensors: Array, ids: Sequence[str]) -> PointCloud2:
    """`sensor_cloud` in FLOAT32, which is all that RViz draws, and with the ids."""
    with np.errstate(over="ignore"):
        columns = dict(zip(_SENSOR, sensors.T.astype("<f4"), strict=True))
    return cloud_of(header, *packed(columns | {"id": padded(ids)}, len(sensors)))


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


def records(cloud: Any) -> NDArray[np.void]:
    """The points of one of a tracker's clouds, by its own fields. Those of another type are left out.

    Raises:
        InputError: The cloud contradicts itself.
    """
    fields = [field for field in cloud.fields if field.datatype in (*_NUMBERS, PointField.UINT8)]
    layout: Any = {"names": [field.name for field in fields], "offsets": [field.offset for field in fields]}
    layout["formats"] = [_NUMBERS.get(field.datatype, f"S{field.count}") for field in fields]
    try:
        return np.frombuffer(cloud.data, np.dtype(layout | {"itemsize": cloud.point_step}), cloud.width)
    except (ValueError, TypeError, OverflowError):
        raise InputError("a cloud whose data do not fit its fields is not a tracker's") from None


def cloud_of(header: Header, fields: list[Field], point_step: int, data: bytes) -> PointCloud2:
    cloud = PointCloud2(header=header, height=1, width=len(data) // point_step)
    cloud.fields = [PointField(**field._asdict()) for field in fields]
    cloud.point_step, cloud.row_step = point_step, len(data)
    cloud.data = array.array("B", data)  # rclpy checks any other sequence byte by byte.
    return cloud


def encode_targets(header: Header, table: TargetTable, height: Array | float) -> PointCloud2:
    """`~/targets`: a point per target, which ties names and rooms to positions and covariances.

    A target with no tag or no room has empty text there, and a `room_probability` of NaN without `floor.rooms`.

    New fields go at the end, so that those of earlier releases keep their offsets.
    """
    numbers = table.numbers() | {"z": height}
    columns: dict[str, NDArray[Any]] = {name: np.asarray(numbers[name], "<f8") for name in _OF_A_TARGET}
    columns["id"] = table.ids.astype("<u4")
    columns["tag"] = padded([""] if table.names is None else table.names)
    columns["room"] = padded([""] if table.rooms is None else table.rooms)
    columns["inside"] = np.asarray(table.inside, "<f8")
    if table.floors is not None:
        columns["floor"] = padded(table.floors)
    return cloud_of(header, *packed(columns, len(table)))


def decode_targets(message: Any) -> TargetTable:
    """What `encode_targets` was given, in any release, but for the velocities' covariances, which are NaN.

    Raises:
        InputError: The cloud is of another kind.
    """
    kinds = dict.fromkeys((*_OF_A_TARGET, "inside"), "f") | dict.fromkeys(("tag", "room", "floor"), "S") | {"id": "u"}
    points = records(message)
    present = [name for name in points.dtype.names or () if points.dtype[name].kind == kinds.get(name)]
    if kinds.keys() - {"inside", "floor", *present}:
        raise InputError(f"a cloud with the fields {points.dtype.names!r:.200} is not a tracker's ~/targets")

    def columns(*names: str) -> Array:
        return np.column_stack([points[name] for name in names])

    def texts(name: str) -> list[str]:
        return [text.decode(errors="replace") for text in points[name].tolist()]

    tags, rooms = texts("tag"), texts("room")
    has_rooms = not np.isnan(points["room_probability"]).all() or any(rooms)
    return TargetTable(
        ids=points["id"].astype(np.int64),
        positions=columns("x", "y"),
        covariances=columns("var_x", "cov_xy", "cov_xy", "var_y").reshape(-1, 2, 2),
        velocities=columns("vx", "vy"),
        velocity_covariances=np.full((len(points), 2, 2), np.nan),
        strengths=points["strength"].copy(),
        names=tags if any(tags) else None,
        times=points["time"].copy(),
        rooms=[room or None for room in rooms] if has_rooms else None,
        room_probabilities=points["room_probability"].copy() if has_rooms else None,
        floors=texts("floor") if "floor" in present else None,
        inside=points["inside"].copy() if "inside" in present else 1.0,
    )


def encode_grid(plan: FloorPlan, frame: str, elevation: float = 0.0) -> OccupancyGrid:
    grid = OccupancyGrid(data=array.array("b", plan.cells.astype(np.int8).tobytes()))
    grid.header.frame_id, info = frame, grid.info
    (info.height, info.width), info.resolution = plan.cells.shape, float(plan.resolution)
    info.origin.position.x, info.origin.position.y, yaw = map(float, plan.origin)
    info.origin.position.z = float(elevation)
    info.origin.orientation.z, info.origin.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
    return grid


def decode_grid(grid: OccupancyGrid) -> FloorPlan:
    """The plan in the grid's own frame.

    Raises:
        InputError: The grid is too large, contradicts itself, is not level, or has no free cell.
    """
    info, turn = grid.info, grid.info.origin.orientation
    check_plan_size(info.height, info.width)
    if len(grid.data) != info.height * info.width:
        raise InputError(f"a grid of {info.width} × {info.height} cells has {len(grid.data)} values")
    if not math.hypot(turn.x, turn.y) <= _LEVEL * math.hypot(turn.z, turn.w) < math.inf:
        raise InputError(f"a grid's origin may be turned only about z, not by {[turn.x, turn.y, turn.z, turn.w]}")
    origin = info.origin.position.x, info.origin.position.y, 2 * math.atan2(turn.z, turn.w)
    resolution = float(str(np.float32(info.resolution)))  # The 0.05 that was meant, not the 0.0500000007 that was sent.
    return FloorPlan(np.array(grid.data, np.int8).reshape(info.height, info.width), resolution, origin)
