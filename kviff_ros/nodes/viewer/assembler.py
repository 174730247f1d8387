"""A tracker's topics put back together into frames to draw."""

from collections import OrderedDict, deque
from collections.abc import Iterator, Set
from typing import Any

import numpy as np
from visualization_msgs.msg import Marker, MarkerArray

from kviff_ros.core.readings import Array
from kviff_ros.io.messages.stamps import to_seconds
from kviff_ros.nodes.common.markers import covariance_of
from kviff_ros.nodes.common.messages import PARTICLE, SENSOR
from kviff_ros.plots.scene.moment import Moment

PARTS = ("particles", "sensors", "truth")
_KEPT = 200  # Messages of each part. The truth runs ahead of a tracker that is behind.
_PATIENCE = 3  # Newer marker messages after which a frame does without a missing part.


class Assembler:
    """Joins messages by their stamps. The markers lead, because they alone say which ellipse has which id."""

    def __init__(self) -> None:
        self._parts: dict[str, OrderedDict[float, Any]] = {part: OrderedDict() for part in PARTS}
        self._markers: deque[MarkerArray] = deque()

    def add(self, part: str, message: Any) -> None:
        if isinstance(message, MarkerArray) and not any(marker.action == Marker.ADD for marker in message.markers):
            return
        if part == "markers":
            self._markers.append(message)
        else:
            self._parts[part][_time(message)] = message
            if len(self._parts[part]) > _KEPT:
                self._parts[part].popitem(last=False)

    def frames(self, expected: Set[str]) -> Iterator[Moment]:
        """The frames that have each `expected` part, or have waited long enough for it."""
        while self._markers:
            time = _time(self._markers[0])
            if len(self._markers) <= _PATIENCE and any(time not in self._parts[part] for part in expected):
                return
            yield _frame(time, self._markers.popleft(), *(self._parts[part].pop(time, None) for part in PARTS))


def _frame(time: float, markers: MarkerArray, particles: Any, sensors: Any, truth: Any) -> Moment:
    ellipses = _added(markers, "ellipses")
    ids = [ellipse.id for ellipse in ellipses]
    dots = np.frombuffer(particles.data if particles else b"", PARTICLE)
    dot_positions = np.column_stack([dots["x"], dots["y"]]).astype(float)
    table = np.frombuffer(sensors.data if sensors else b"", SENSOR).view("<f8").reshape(-1, 4)
    return Moment(
        time,
        ids,
        positions=np.array([_position(ellipse) for ellipse in ellipses]).reshape(-1, 2),
        covariances=np.array([covariance_of(ellipse) for ellipse in ellipses]).reshape(-1, 2, 2),
        particles=[dot_positions[dots["target"] == i] for i in ids] if particles else (),
        sensor_positions=table[:, :3],
        sensor_values=table[:, 3],
        truth={str(dot.id): _position(dot) for dot in _added(truth, "truth")} if truth else {},
    )


def _added(message: MarkerArray, namespace: str) -> list[Marker]:
    return [marker for marker in message.markers if marker.ns == namespace and marker.action == Marker.ADD]


def _position(marker: Marker) -> Array:
    return np.array([marker.pose.position.x, marker.pose.position.y])


def _time(message: Any) -> float:
    stamp = (message.markers[0] if isinstance(message, MarkerArray) else message).header.stamp
    return to_seconds(stamp.sec, stamp.nanosec)
