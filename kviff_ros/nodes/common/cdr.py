"""Large and frequent messages as serialised bytes, which rclpy publishes and takes as they are.

A Python object per pose or marker costs 15 to 100 µs, which a thousand tags cannot afford. The format is little-endian
CDR: each number lies at a multiple of its size, counted from the end of the four opening bytes.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array
from kviff_ros.io.messages.cloud import Field
from kviff_ros.io.messages.stamps import to_seconds

LOOK = np.dtype([("position", "<f8", 3), ("orientation", "<f8", 4), ("scale", "<f8", 3), ("colour", "<f4", 4)])
"""A Marker's pose, scale and color."""
POINT_BYTES, _COLOUR_BYTES = 24, 16
_OPENING = b"\0\1\0\0"
_COUNT, _KIND, _START, _SIZES = map(struct.Struct, ("<I", "<3i", "<iII", "<?3x3I"))
_NO_TEXT = _COUNT.pack(1) + bytes(4)
_FOR_EVER = bytes(12)  # lifetime, frame_locked
_NO_TEXTURE = _NO_TEXT + bytes(8) + 2 * _NO_TEXT + bytes(8)  # texture_resource, texture, uv_coordinates
_NO_MESH = 2 * _NO_TEXT + bytes(8)  # mesh_resource, mesh_file, mesh_use_embedded_materials


class PackedMarker(NamedTuple):
    """A visualization_msgs/Marker: `look` is a `LOOK`, `points` are three doubles each, `colours` four floats each."""

    ns: str
    id: int
    type: int
    look: bytes = bytes(LOOK.itemsize)
    points: bytes = b""
    colours: bytes = b""
    text: str = ""
    action: int = 0


class _Stamp(NamedTuple):
    sec: int
    nanosec: int


class _Header(NamedTuple):
    stamp: _Stamp
    frame_id: str


class _Cloud(NamedTuple):
    header: _Header
    height: int
    width: int
    fields: tuple[Field, ...]
    is_bigendian: bool
    point_step: int
    row_step: int
    data: memoryview


def pose_array(header: Header, positions: Array, height: Array | float) -> bytes:
    """A geometry_msgs/PoseArray of (k, 2) positions."""
    poses = np.zeros((len(positions), 7), "<f8")
    poses[:, :2], poses[:, 2], poses[:, 6] = positions, height, 1.0
    start = _header(header) + _COUNT.pack(len(poses))
    return b"".join((_OPENING, start, bytes(len(start) % 8 if len(poses) else 0), poses.tobytes()))


def marker_array(header: Header, markers: Sequence[PackedMarker]) -> bytes:
    """A visualization_msgs/MarkerArray whose markers share a header."""
    heads = {ns: _header(header) + _text(ns) for ns in {marker.ns for marker in markers}}
    data, count = bytearray(_OPENING + _COUNT.pack(len(markers))), _COUNT.pack
    for ns, number, kind, look, points, colours, text, action in markers:
        data += heads[ns] + _KIND.pack(number, kind, action)
        data += bytes((len(data) - len(_OPENING)) % 8) + look + _FOR_EVER + count(len(points) // POINT_BYTES) + points
        data += count(len(colours) // _COLOUR_BYTES) + colours + _NO_TEXTURE + _text(text) + _NO_MESH
    return bytes(data)


def first_stamp(data: bytes, in_array: bool = False) -> float | None:
    """The stamp of a message that starts with a header, or of the first in an array of such. None if that is empty."""
    if in_array and not _COUNT.unpack_from(data, 4)[0]:
        return None
    return to_seconds(*_START.unpack_from(data, 8 if in_array else 4)[:2])


def read_markers(data: bytes) -> list[PackedMarker]:
    """The markers of a little-endian visualization_msgs/MarkerArray."""
    markers, at = [], 8

    def sequence(size: int = 1, before: int = 0) -> bytes:
        """The elements of the next sequence or text, after so many bytes of other fields."""
        nonlocal at
        start = at + before + 4
        end = start + size * _COUNT.unpack_from(data, start - 4)[0]
        at = (end + 3) & ~3
        return data[start:end]

    for _ in range(_COUNT.unpack_from(data, 4)[0]):
        _frame, ns = sequence(before=8), sequence()
        number, kind, action = _KIND.unpack_from(data, at)
        at += _KIND.size + (at + _KIND.size - len(_OPENING)) % 8
        look = data[at : at + LOOK.itemsize]
        points, colours = sequence(POINT_BYTES, LOOK.itemsize + len(_FOR_EVER)), sequence(_COLOUR_BYTES)
        _texture = sequence(), sequence(before=8), sequence(), sequence(), sequence(8)
        text, _mesh = sequence(), (sequence(), sequence())
        at = (at + _COUNT.unpack_from(data, at)[0] + 8) & ~3  # The mesh's bytes, and the flag right after them.
        markers.append(PackedMarker(_decoded(ns), number, kind, look, points, colours, _decoded(text), action))
    return markers


def read_cloud(data: bytes) -> Any:
    """Something with a PointCloud2's attributes.

    Raises:
        InputError: The bytes are no PointCloud2.
    """
    try:
        return _read_cloud(data) if data[:2] == _OPENING[:2] else deserialize_message(data, PointCloud2)
    except (struct.error, RuntimeError, ValueError):
        raise InputError(f"a message of {len(data)} bytes is no PointCloud2") from None


def _read_cloud(data: bytes) -> _Cloud:
    sec, nanosec, length = _START.unpack_from(data, 4)
    header = _Header(_Stamp(sec, nanosec), data[16 : 15 + length].decode(errors="replace"))
    at = (19 + length) & ~3
    height, width, count = _START.unpack_from(data, at)
    at = first = at + 12
    for _ in range(count):
        at += (_COUNT.unpack_from(data, at)[0] + 19) & ~3
    big_endian, point_step, row_step, size = _SIZES.unpack_from(data, at)
    points = memoryview(data)[at + 16 : at + 16 + size]
    return _Cloud(header, height, width, _fields(data[first:at]), big_endian, point_step, row_step, points)


@lru_cache(maxsize=64)
def _fields(data: bytes) -> tuple[Field, ...]:
    fields, at = [], 0
    while at < len(data):
        (length,) = _COUNT.unpack_from(data, at)
        name, at = data[at + 4 : at + 3 + length].decode(errors="replace"), at + ((length + 19) & ~3)
        fields.append(Field(name, *struct.unpack_from("<IB3xI", data, at - 12)))
    return tuple(fields)


def _decoded(text: bytes) -> str:
    return text[:-1].decode(errors="replace")


def _header(header: Header) -> bytes:
    return struct.pack("<iI", header.stamp.sec, header.stamp.nanosec) + _text(header.frame_id)


def _text(text: str) -> bytes:
    """With its length and its zero, filled up to whole words."""
    if not text:
        return _NO_TEXT
    encoded = text.encode(errors="replace")
    return _COUNT.pack(len(encoded) + 1) + encoded + bytes(4 - len(encoded) % 4)
