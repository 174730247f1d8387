"""A tracker's topics put back together into frames to draw."""

from collections import OrderedDict, deque
from collections.abc import Iterator, Set
from typing import Any

import numpy as np
from visualization_msgs.msg import Marker

from kviff_ros.nodes.common import cdr
from kviff_ros.nodes.common.messages import records
from kviff_ros.nodes.common.target_cloud import decode_targets
from kviff_ros.plots.scene.moment import Moment

PARTS = ("targets", "sensors", "truth")
_KEPT = 200  # Messages of each part. The truth runs ahead of a tracker that is behind.
_PATIENCE = 3  # Newer clouds of particles after which a frame does without a missing part.


class Assembler:
    """Joins serialised messages by their stamps. The particles lead, because they go out least often."""

    def __init__(self) -> None:
        self._parts: dict[str, OrderedDict[float, bytes]] = {part: OrderedDict() for part in PARTS}
        self._particles: deque[tuple[float, bytes]] = deque()
        self._last = 0.0, 0

    def add(self, part: str, data: bytes) -> None:
        if (time := cdr.first_stamp(data, in_array=part == "truth")) is None:
            return
        if part != "particles":
            self._parts[part][time] = data
            if len(self._parts[part]) > _KEPT:
                self._parts[part].popitem(last=False)
        elif (time, len(data)) != self._last:  # Tags go out again and again while there is no news.
            self._last = time, len(data)
            self._particles.append((time, data))

    def frames(self, expected: Set[str]) -> Iterator[Moment]:
        """The frames that have each `expected` part, or have their targets and have waited long enough for the rest."""
        while self._particles:
            time, data = self._particles[0]
            if len(self._particles) <= _PATIENCE and any(time not in self._parts[part] for part in expected):
                return
            self._particles.popleft()
            if time in self._parts["targets"]:
                yield _frame(time, data, *(self._parts[part].get(time) for part in PARTS))


def _frame(time: float, particles: bytes, targets: Any, sensors: Any, truth: Any) -> Moment:
    table, dots = decode_targets(cdr.read_cloud(targets)), records(cdr.read_cloud(particles))
    dot_positions = np.column_stack([dots["x"], dots["y"]]).astype(float)
    readings = np.frombuffer(cdr.read_cloud(sensors).data if sensors else b"", "<f8").reshape(-1, 4)
    true = [
        each for each in (cdr.read_markers(truth) if truth else ()) if (each.ns, each.action) == ("truth", Marker.ADD)
    ]
    return Moment(
        time,
        table.ids.tolist(),
        table.positions,
        table.covariances,
        particles=[dot_positions[dots["target"] == i] for i in table.ids],
        sensor_positions=readings[:, :3],
        sensor_values=readings[:, 3],
        truth={dot.text or str(dot.id): np.frombuffer(dot.look, cdr.LOOK)["position"][0, :2] for dot in true},
        names=table.names,
    )
