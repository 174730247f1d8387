"""`~/targets`: a PointCloud2 with a point per target, which ties names and rooms to positions and covariances."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.io.messages.cloud import packed, padded
from kviff_ros.nodes.common.messages import cloud_of, records

NUMBERS = ("x", "y", "z", "var_x", "cov_xy", "var_y", "vx", "vy", "strength", "time", "room_probability")


def encode_targets(header: Header, table: TargetTable, height: Array | float) -> PointCloud2:
    """A target with no tag or no room has empty text there, and a `room_probability` of NaN without `floor.rooms`.

    New fields go at the end, so that those of earlier releases keep their offsets.
    """
    spread = table.covariances[:, 0, 0], table.covariances[:, 0, 1], table.covariances[:, 1, 1]
    probabilities = np.nan if table.room_probabilities is None else table.room_probabilities
    numbers = *table.positions.T, height, *spread, *table.velocities.T, table.strengths, table.times, probabilities
    columns: dict[str, NDArray[Any]] = {name: np.asarray(c, "<f8") for name, c in zip(NUMBERS, numbers, strict=True)}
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
    kinds = dict.fromkeys((*NUMBERS, "inside"), "f") | dict.fromkeys(("tag", "room", "floor"), "S") | {"id": "u"}
    points = records(message)
    present = [name for name in points.dtype.names or () if points.dtype[name].kind == kinds.get(name)]
    if kinds.keys() - {"inside", "floor", *present}:
        raise InputError(f"a cloud with the fields {points.dtype.names!r:.200} is not a tracker's ~/targets")

    def columns(*names: str) -> NDArray[np.float64]:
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
