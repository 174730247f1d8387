"""PointCloud2 with a point per reading, for messages of rclpy and of rosbags alike."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Readings

_INT8, _UINT8 = 1, 2
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}
_DATATYPES = {kind: number for number, kind in _TYPES.items()}


class Field(NamedTuple):
    """The arguments of a sensor_msgs/PointField."""

    name: str
    offset: int
    datatype: int
    count: int  # type: ignore[assignment]


def decode_cloud(message: Any, time: float) -> Readings:
    """Read `intensity` and whichever of `x`, `y`, `z`, `id` and `tag` a cloud has, in any byte order, padding and type.

    Raises:
        InputError: The cloud is empty or too large, lacks `intensity`, or contradicts itself.
    """
    fields = message.fields
    if not (isinstance(fields, tuple) and fields and isinstance(fields[0], Field)):
        fields = tuple((field.name, field.offset, field.datatype, field.count) for field in fields)
    kind = _point_type(fields, int(message.point_step), bool(message.is_bigendian))
    points, names = _points(message, kind), kind.names or ()
    with np.errstate(invalid="ignore"):  # Widening a signalling NaN would warn.
        values, positions = points["intensity"].astype(np.float64), None
        if "x" in names:
            positions = np.empty((len(points), 3))
            positions[:, 0], positions[:, 1] = points["x"], points["y"]
            positions[:, 2] = points["z"] if "z" in names else np.nan
    ids = _names(points["id"]) if "id" in names else None
    return Readings(time, values, ids, positions, _names(points["tag"]) if "tag" in names else None)


def encode_cloud(readings: Readings) -> tuple[list[Field], int, bytes]:
    """The fields, point_step and data of a little-endian cloud of one row that decodes to the same readings."""
    columns: dict[str, NDArray[Any]] = {}
    if readings.positions is not None:
        columns = dict(zip("xyz", readings.positions.T.astype("<f8"), strict=True))
    columns["intensity"] = readings.values.astype("<f8")
    for name, names in (("id", readings.ids), ("tag", readings.tags)):
        if names:
            are_numbers = all(not isinstance(each, str) and 0 <= each < 2**32 for each in set(names))
            columns[name] = np.array(names, "<u4") if are_numbers else padded(names)
    return packed(columns, len(readings.values))


def packed(columns: Mapping[str, NDArray[Any]], shape: int | tuple[int, ...]) -> tuple[list[Field], int, bytes]:
    """The fields, point_step and data of a cloud whose points are these columns, each broadcast to `shape`."""
    points = np.zeros(shape, np.dtype([(name, column.dtype) for name, column in columns.items()], align=True))
    fields = []
    for name, (kind, offset, *_) in (points.dtype.fields or {}).items():
        points[name] = columns[name]
        datatype, count = (_UINT8, kind.itemsize) if kind.kind == "S" else (_DATATYPES[kind.str[1:]], 1)
        fields.append(Field(name, offset, datatype, count))
    return fields, points.itemsize, points.tobytes()


def padded(names: Sequence[str | int | None]) -> NDArray[np.bytes_]:
    """UTF-8 with at least one zero after it, in whole words: a single byte would be taken for a number."""
    texts = {name: b"" if name is None else str(name).encode(errors="replace") for name in set(names)}
    return np.array(list(map(texts.__getitem__, names)), f"S{max(map(len, texts.values()), default=0) // 8 * 8 + 8}")


@lru_cache(maxsize=64)
def _point_type(fields: tuple[tuple[str, int, int, int], ...], step: int, is_bigendian: bool) -> "np.dtype[Any]":
    """A point as a structure of the fields that are read. A publisher's layout seldom changes."""
    found = {field.name: field for field in map(Field._make, fields)}
    if "intensity" not in found or ("x" in found) != ("y" in found):
        raise InputError(f"a cloud needs the fields x, y, z and intensity, but has {list(found)!r:.200}")
    if not 0 < step < 2**31:
        raise InputError(f"a cloud's point_step of {step} holds no point")
    names = [name for name in ("intensity", "id", "tag", *("xyz" if "x" in found else "")) if name in found]
    formats = [_format(found[name], step, ">" if is_bigendian else "<") for name in names]
    return np.dtype({"names": names, "formats": formats, "offsets": [found[n].offset for n in names], "itemsize": step})


def _format(field: Field, step: int, order: str) -> str:
    if field.name in ("id", "tag") and field.datatype in (_INT8, _UINT8) and field.count > 1:
        size, form = field.count, f"S{min(field.count, 4 * limits.ID_LENGTH + 1)}"
    elif field.datatype in _TYPES and field.count <= 1:
        size, form = int(_TYPES[field.datatype][1]), order + _TYPES[field.datatype]
    else:
        raise InputError(
            f"the cloud's field {field.name} must be one number of datatype 1 to 8, "
            f"not {field.count} of datatype {field.datatype}"
        )
    if field.offset + size > step:
        raise InputError(f"the cloud's field {field.name} ends past the point_step of {step}")
    return form


def _points(message: Any, kind: "np.dtype[Any]") -> NDArray[Any]:
    height, width, step = int(message.height), int(message.width), kind.itemsize
    if not 0 < height * width <= limits.POINTS_PER_MESSAGE:
        raise InputError(f"a cloud needs 1 to {limits.POINTS_PER_MESSAGE} points, but has {width} × {height}")
    row_step = int(message.row_step) or width * step  # Hand-written publishers often leave it at 0.
    if height > 1 and row_step < width * step:
        raise InputError(f"a cloud's row_step of {row_step} does not hold {width} points with a point_step of {step}")
    needed, size = (height - 1) * row_step + width * step, len(message.data)
    if size < needed:
        raise InputError(f"a cloud of {width} × {height} points needs {needed} bytes of data, but has {size}")
    if height == 1:
        return np.frombuffer(message.data, kind, width)
    return np.ndarray((height, width), kind, np.frombuffer(message.data, np.uint8), strides=(row_step, step)).ravel()


def _names(column: NDArray[Any]) -> tuple[str | int, ...]:
    """Text from an array of bytes, otherwise whole numbers. Any other number is passed on as an unknown name."""
    cells = column.tolist()
    return tuple(cells if column.dtype.kind in "iu" else map(_name, cells))


@lru_cache(maxsize=32_768)
def _name(cell: bytes | float) -> str | int:
    """Names repeat from point to point and from cloud to cloud. A C string may have anything after its zero."""
    if isinstance(cell, bytes):
        return cell.partition(b"\0")[0].decode(errors="replace")
    return int(cell) if cell.is_integer() else str(cell)
