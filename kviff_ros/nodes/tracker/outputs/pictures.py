"""The topics that are there to be drawn: clouds of particles, sensors, markers, close-ups and streamlines."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from kviff_ros.core import limits
from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.nodes.common import markers, messages
from kviff_ros.nodes.common.base import DEPTH, BaseNode
from kviff_ros.nodes.tracker.outputs import close_ups
from kviff_ros.nodes.tracker.outputs.live_tags import CLOUDS
from kviff_ros.nodes.tracker.outputs.streamlines import streamlines
from kviff_ros.plots.zoom import box_around, close_up_box, site_box
from kviff_ros.tracking.tracker import Tracker

MOST_PARTICLES = 10_000  # In one cloud, but each target has at least one.
MOST_MARKED = 10_000  # Targets with markers: those heard last.
_CROWD_BRIGHTNESS = 0.4  # Of a crowd's particles, so that the dots and the names stand out.
_STREAMLINE_PERIOD = 2.0  # Seconds. They are sent again for listeners that come late.
_STREAMLINE_COLOUR = np.array([0.27, 0.31, 0.38])

Clouds = Callable[[int], dict[str, Array]]
"""Gives up to so many particles of each target, for each of `CLOUDS` that there is."""


class Pictures:
    """What nobody listens to is not built. The `publish_*` methods return the bytes that they sent."""

    def __init__(self, node: BaseNode, tracker: Tracker) -> None:
        self._parameters = parameters = tracker.parameters
        self._drawings = {name: markers.Drawing() for name in ("markers", "close_ups", "streamlines")}
        kinds: dict[str, Any] = dict.fromkeys((*CLOUDS, "sensors", "sensor_points"), PointCloud2)
        kinds |= dict.fromkeys(self._drawings, MarkerArray)
        self.publishers = {name: node.create_publisher(kind, f"~/{name}", DEPTH) for name, kind in kinds.items()}
        self._site_box, self._seen = site_box(parameters, tracker.site.plans), np.empty((0, 2))
        self._close_ups = close_ups.CloseUps()
        self._streamlines: tuple[Array, Array] | None = None  # The box that they fill, and their segments.
        self._streamlines_sent = -math.inf
        self._sensors: dict[str, tuple[float, list[float]]] = {}
        # Without a layout, a sensor that moves and has no id is a new one at each place.
        self._memory = None if parameters.sensors.x else parameters.sensors.timeout

    def watched(self, *names: str) -> bool:
        """Whether any of these topics, or of all, has a listener."""
        return any(self.publishers[name].get_subscription_count() for name in names or self.publishers)

    def note_sensors(self, estimate: Estimate) -> None:
        if not self._parameters.state_model:
            rows = np.column_stack([estimate.sensor_positions, estimate.sensor_values]).tolist()
            self._sensors |= {name: (estimate.time, row) for name, row in zip(estimate.sensor_ids, rows, strict=True)}
            if self._memory is not None or len(self._sensors) > limits.SENSORS:
                oldest = estimate.time - (self._memory or 0.0)
                self._sensors = {name: entry for name, entry in self._sensors.items() if entry[0] >= oldest}

    def note_targets(self, table: TargetTable, heights: Array) -> None:
        self._drawings["markers"].extend_trails(table.ids.tolist(), markers.lifted(table.positions, heights))

    def publish_clouds(self, header: Header, table: TargetTable, heights: Array, clouds: Clouds) -> int:
        built = {}
        if wanted := [name for name in CLOUDS if self.watched(name)]:
            dots, none = clouds(max(MOST_PARTICLES // max(len(table), 1), 1)), np.empty((len(table), 0, 2))
            brightness = 1.0
            if len(table) > markers.CROWD:  # Its stages would only double the clutter.
                dots, brightness = {"particles": dots["particles"]}, _CROWD_BRIGHTNESS
            for name in wanted:
                built[name] = messages.particle_cloud(header, table.ids, dots.get(name, none), heights, brightness)
        if self.watched("sensors"):
            built["sensors"] = messages.sensor_cloud(header, self._sensor_table())
        if self.watched("sensor_points"):
            built["sensor_points"] = messages.drawable_sensors(header, self._sensor_table(), list(self._sensors))
        for name, cloud in built.items():
            self.publishers[name].publish(cloud)
        return sum(len(cloud.data) for cloud in built.values())

    def publish_markers(self, header: Header, table: TargetTable, heights: Array, clouds: Clouds) -> int:
        if not self.watched(*self._drawings):
            return 0
        sensors, size = self._sensor_table(), 0
        box = self._box(sensors[:, :2] if len(sensors) > 1 else table.positions)
        span = float(np.ptp(box, axis=0).max())
        if self.watched("streamlines") and time.monotonic() > self._streamlines_sent + _STREAMLINE_PERIOD:
            self._streamlines_sent = time.monotonic()
            if self._streamlines is None or not np.array_equal(self._streamlines[0], box):
                self._streamlines = box, streamlines(self._parameters, box_around(box, 0.1))
            ends = markers.lifted(self._streamlines[1].reshape(-1, 2), self._parameters.targets.height - span / 100)
            if lines := markers.shape("streamlines", 0, Marker.LINE_LIST, ends, span / 500, _STREAMLINE_COLOUR):
                size += self._draw("streamlines", header, lines)
        if self.watched("close_ups") and table.names is None:  # A tag's cloud is as wide as a room.
            panels = self._close_ups.markers(table, clouds(close_ups.PARTICLES), close_up_box(box))
            size += self._draw("close_ups", header, panels)
        if self.watched("markers"):
            rows = np.sort(np.argsort(table.times)[-MOST_MARKED:])
            ids, places = table.ids[rows].tolist(), markers.lifted(table.positions, heights)[rows]
            labels = list(map(str, ids)) if table.names is None else [table.names[row] for row in rows.tolist()]
            drawn = self._drawings["markers"].targets(ids, labels, places, table.covariances[rows], span)
            size += self._draw("markers", header, markers.sensor_markers(sensors, span) + drawn)
        return size

    def clear(self, header: Header) -> None:
        """Forget the trails and the sensors, and take their markers off the screen."""
        self._drawings["markers"].forget_trails()
        self._sensors.clear()
        self._seen = np.empty((0, 2))
        for name in ("markers", "close_ups"):
            if not self._drawings[name].empty:
                self._draw(name, header, [])

    def _draw(self, name: str, header: Header, drawn: list[markers.PackedMarker]) -> int:
        self.publishers[name].publish(message := self._drawings[name].message(header, drawn))
        return len(message)

    def _sensor_table(self) -> Array:
        return np.array([row for _, row in self._sensors.values()]).reshape(-1, 4)

    def _box(self, points: Array) -> Array:
        """The site's corners. Where the parameters do not give them, they widen to hold all points so far."""
        if self._site_box is not None:
            return self._site_box
        if not len(points := np.concatenate([self._seen, points[np.isfinite(points).all(axis=1)]])):
            return box_around(np.zeros((1, 2)), 0.0)
        self._seen = np.array([points.min(axis=0), points.max(axis=0)])
        return box_around(self._seen, 0.1)
