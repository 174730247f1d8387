"""PointCloud2 with a point per sensor, for messages of rclpy and of rosbags alike."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array, Readings

_INT8, _UINT8, _UINT32, _FLOAT64 = 1, 2, 6, 8
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}


class Field(NamedTuple):
    """The arguments of a sensor_msgs/PointField."""

    name: str
    offset: int
    datatype: int
    count: int  # type: ignore[assignment]


def decode_cloud(message: Any, time: float) -> Readings:
    """Read `intensity` and whichever of `x`, `y`, `z` and `id` a cloud has, in any byte order, padding and type.

    Raises:
        InputError: The cloud is empty or too large, lacks `intensity`, or contradicts itself.
    """
    fields = {field.name: field for field in message.fields}
    if "intensity" not in fields or ("x" in fields) != ("y" in fields):
        raise InputError(f"a cloud needs the fields x, y, z and intensity, but has {list(fields)!r:.200}")
    points = _points(message)
    order = ">" if message.is_bigendian else "<"

    def column(name: str) -> Array:
        return _numbers(points, fields[name], order) if name in fields else np.full(len(points), np.nan)

    positions = np.stack([column(axis) for axis in "xyz"], axis=1) if "x" in fields else None
    ids = _ids(points, fields["id"], order) if "id" in fields else None
    return Readings(time, column("intensity"), ids, positions)


def encode_cloud(readings: Readings) -> tuple[list[Field], int, bytes]:
    """The fields, point_step and data of a little-endian cloud of one row that decodes to the same readings."""
    columns: dict[str, tuple[NDArray[Any], int]] = {}
    if readings.positions is not None:
        columns = {axis: (readings.positions[:, i].astype("<f8"), _FLOAT64) for i, axis in enumerate("xyz")}
    columns["intensity"] = (readings.values.astype("<f8"), _FLOAT64)
    if readings.ids and not any(isinstance(name, str) for name in readings.ids):
        columns["id"] = (np.array(readings.ids, "<u4"), _UINT32)
    elif readings.ids:
        names = [str(name).encode() for name in readings.ids]
        # Whole words keep the floats aligned, and a single byte would be taken for a number.
        columns["id"] = (np.array(names, f"S{max(map(len, names)) // 8 * 8 + 8}"), _UINT8)
    points = np.zeros(len(readings.values), [(name, values.dtype) for name, (values, _) in columns.items()])
    fields, offset = [], 0
    for name, (values, datatype) in columns.items():
        points[name] = values
        fields.append(Field(name, offset, datatype, values.itemsize if datatype == _UINT8 else 1))
        offset += values.itemsize
    return fields, points.itemsize, points.tobytes()


def _points(message: Any) -> NDArray[np.uint8]:
    """The bytes of each point, as (points, point_step)."""
    height, width, step = int(message.height), int(message.width), int(message.point_step)
    if not 0 < height * width <= limits.POINTS_PER_MESSAGE:
        raise InputError(f"a cloud needs 1 to {limits.POINTS_PER_MESSAGE} points, but has {width} × {height}")
    row_step = int(message.row_step) or width * step  # Hand-written publishers often leave it at 0.
    if step == 0 or (height > 1 and row_step < width * step):
        raise InputError(f"a cloud's row_step of {row_step} does not hold {width} points with a point_step of {step}")
    data = np.frombuffer(message.data, np.uint8)
    needed = (height - 1) * row_step + width * step
    if len(data) < needed:
        raise InputError(f"a cloud of {width} × {height} points needs {needed} bytes of data, but has {len(data)}")
    return np.ndarray((height, width, step), np.uint8, data, strides=(row_step, step, 1)).reshape(-1, step)


def _bytes_of(points: NDArray[np.uint8], field: Any, size: int) -> NDArray[np.uint8]:
    if field.offset + size > points.shape[1]:
        raise InputError(f"the cloud's field {field.name} ends past the point_step of {points.shape[1]}")
    return points[:, field.offset : field.offset + size].copy()


def _numbers(points: NDArray[np.uint8], field: Any, order: str) -> Array:
    if field.datatype not in _TYPES or field.count > 1:
        raise InputError(
            f"the cloud's field {field.name} must be one number of datatype 1 to 8, "
            f"not {field.count} of datatype {field.datatype}"
        )
    kind = np.dtype(order + _TYPES[field.datatype])
    with np.errstate(invalid="ignore"):  # Widening a signalling NaN would warn.
        return _bytes_of(points, field, kind.itemsize).view(kind)[:, 0].astype(np.float64)


def _ids(points: NDArray[np.uint8], field: Any, order: str) -> tuple[str | int, ...]:
    """Text from an array of bytes, otherwise whole numbers. Any other number is passed on as an unknown name."""
    if field.datatype in (_INT8, _UINT8) and field.count > 1:
        names = [row.tobytes().partition(b"\0")[0] for row in _bytes_of(points, field, field.count)]
        return tuple(name[: 4 * limits.ID_LENGTH + 1].decode(errors="replace") for name in names)
    return tuple(int(n) if n.is_integer() else str(n) for n in _numbers(points, field, order).tolist())
