"""`~/targets`: a PointCloud2 with a point per target, which ties names and rooms to positions and covariances."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.nodes.common.messages import padded, table_cloud

NUMBERS = ("x", "y", "z", "var_x", "cov_xy", "var_y", "vx", "vy", "strength", "time", "room_probability")


def encode_targets(header: Header, table: TargetTable, height: float) -> PointCloud2:
    """A target with no tag or no room has empty text there, and a `room_probability` of NaN without `floor.rooms`."""
    tags, rooms = (padded([""] if texts is None else texts) for texts in (table.names, table.rooms))
    points = np.zeros(len(table), _layout(tags.itemsize, rooms.itemsize))
    spread = table.covariances[:, 0, 0], table.covariances[:, 0, 1], table.covariances[:, 1, 1]
    probabilities = np.nan if table.room_probabilities is None else table.room_probabilities
    columns = *table.positions.T, height, *spread, *table.velocities.T, table.strengths, table.times, probabilities
    for name, column in zip((*NUMBERS, "id", "tag", "room"), (*columns, table.ids, tags, rooms), strict=True):
        points[name] = column
    return table_cloud(header, points)


def decode_targets(message: Any) -> TargetTable:
    """What `encode_targets` was given, but for the velocities' covariances, which are NaN.

    Raises:
        InputError: The cloud is of another kind.
    """
    counts = {field.name: field.count for field in message.fields}
    layout = _layout(*(min(max(counts.get(name, 0), 1), message.point_step) for name in ("tag", "room")))
    offsets = {name: entry[1] for name, entry in (layout.fields or {}).items()}
    fits = message.point_step == layout.itemsize and len(message.data) == message.width * layout.itemsize
    if not fits or {field.name: field.offset for field in message.fields} != offsets:
        raise InputError(f"a cloud with the fields {list(counts)!r:.200} is not a tracker's ~/targets")
    points = np.frombuffer(message.data, layout)

    def columns(*names: str) -> NDArray[np.float64]:
        return np.column_stack([points[name] for name in names])

    tags, rooms = ([text.decode(errors="replace") for text in points[name].tolist()] for name in ("tag", "room"))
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
    )


def _layout(tag_bytes: int, room_bytes: int) -> "np.dtype[np.void]":
    texts = [("tag", f"S{tag_bytes}"), ("room", f"S{room_bytes}")]
    return np.dtype([*((name, "<f8") for name in NUMBERS), ("id", "<u4"), *texts], align=True)
