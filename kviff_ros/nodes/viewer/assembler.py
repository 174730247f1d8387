"""A tracker's topics put back together into frames to draw."""

from collections import OrderedDict, deque
from collections.abc import Iterator, Set
from typing import Any

import numpy as np
from visualization_msgs.msg import Marker

from kviff_ros.nodes.common import cdr
from kviff_ros.nodes.common.markers import covariances_of, looks_of
from kviff_ros.nodes.common.messages import PARTICLE, SENSOR
from kviff_ros.plots.scene.moment import Moment

PARTS = ("particles", "sensors", "truth")
_KEPT = 200  # Messages of each part. The truth runs ahead of a tracker that is behind.
_PATIENCE = 3  # Newer marker messages after which a frame does without a missing part.


class Assembler:
    """Joins serialised messages by their stamps.

    The markers lead, because they alone say which ellipse has which id.
    """

    def __init__(self) -> None:
        self._parts: dict[str, OrderedDict[float, bytes]] = {part: OrderedDict() for part in PARTS}
        self._markers: deque[tuple[float, bytes]] = deque()
        self._last = 0.0, 0

    def add(self, part: str, data: bytes) -> None:
        if (time := cdr.first_stamp(data, in_array=part in ("markers", "truth"))) is None:
            return
        if part != "markers":
            self._parts[part][time] = data
            if len(self._parts[part]) > _KEPT:
                self._parts[part].popitem(last=False)
        elif (time, len(data)) != self._last:  # Tags go out again and again while there is no news.
            self._last = time, len(data)
            self._markers.append((time, data))

    def frames(self, expected: Set[str]) -> Iterator[Moment]:
        """The frames that have each `expected` part, or have waited long enough for it."""
        while self._markers:
            time, data = self._markers[0]
            if len(self._markers) <= _PATIENCE and any(time not in self._parts[part] for part in expected):
                return
            self._markers.popleft()
            if markers := _added(data):
                yield _frame(time, markers, *(self._parts[part].get(time) for part in PARTS))


def _frame(time: float, markers: list[cdr.PackedMarker], particles: Any, sensors: Any, truth: Any) -> Moment:
    ellipses = [marker for marker in markers if marker.ns == "ellipses"]
    labels = {marker.id: marker.text for marker in markers if marker.ns == "labels"}
    ids = [ellipse.id for ellipse in ellipses]
    names = [labels.get(i, str(i)) for i in ids]
    dots = np.frombuffer(cdr.read_cloud(particles).data if particles else b"", PARTICLE)
    dot_positions = np.column_stack([dots["x"], dots["y"]]).astype(float)
    table = np.frombuffer(cdr.read_cloud(sensors).data if sensors else b"", SENSOR).view("<f8").reshape(-1, 4)
    true = [marker for marker in _added(truth) if marker.ns == "truth"]
    return Moment(
        time,
        ids,
        positions=looks_of(ellipses)["position"][:, :2],
        covariances=covariances_of(looks_of(ellipses)),
        particles=[dot_positions[dots["target"] == i] for i in ids] if particles else (),
        sensor_positions=table[:, :3],
        sensor_values=table[:, 3],
        truth=dict(zip((dot.text or str(dot.id) for dot in true), looks_of(true)["position"][:, :2], strict=True)),
        names=None if names == list(map(str, ids)) else names,
    )


def _added(data: bytes | None) -> list[cdr.PackedMarker]:
    markers = cdr.read_markers(data) if data else []
    return [marker for marker in markers if marker.action == Marker.ADD]
