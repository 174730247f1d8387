"""The topics that are there to be drawn: particles, sensors and markers."""

from collections.abc import Callable

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from kviff_ros.core import limits
from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.nodes.common import markers, messages
from kviff_ros.nodes.common.base import DEPTH, BaseNode
from kviff_ros.nodes.tracker.outputs.live_tags import CLOUDS
from kviff_ros.parameters.parameters import Parameters

MOST_PARTICLES = 10_000  # In one cloud, but each target has at least one.
MOST_MARKED = 10_000  # Targets with markers: those heard last. RViz makes an object of each marker.


class Pictures:
    """What nobody listens to is not built. The `publish_*` methods return the bytes that they sent."""

    def __init__(self, node: BaseNode, parameters: Parameters) -> None:
        self._area = parameters.area
        self._has_sensors = not parameters.state_model
        self._clouds = {name: node.create_publisher(PointCloud2, f"~/{name}", DEPTH) for name in CLOUDS}
        self._sensor_cloud = node.create_publisher(PointCloud2, "~/sensors", DEPTH)
        self._sensor_points = node.create_publisher(PointCloud2, "~/sensor_points", DEPTH)
        self.markers = node.create_publisher(MarkerArray, "~/markers", DEPTH)
        self.publishers = *self._clouds.values(), self._sensor_cloud, self._sensor_points, self.markers
        self._drawing = markers.Drawing()
        self._sensors: dict[str, tuple[float, list[float]]] = {}
        # Without a layout, a sensor that moves and has no id is a new one at each place.
        self._memory = None if parameters.sensors.x else parameters.sensors.timeout

    @property
    def watched(self) -> bool:
        return any(publisher.get_subscription_count() for publisher in self.publishers)

    @property
    def wants_stages(self) -> bool:
        return any(self._clouds[name].get_subscription_count() for name in CLOUDS[1:])

    def note_sensors(self, estimate: Estimate) -> None:
        if self._has_sensors:
            rows = np.column_stack([estimate.sensor_positions, estimate.sensor_values]).tolist()
            self._sensors |= {name: (estimate.time, row) for name, row in zip(estimate.sensor_ids, rows, strict=True)}
            if self._memory is not None or len(self._sensors) > limits.SENSORS:
                oldest = estimate.time - (self._memory or 0.0)
                self._sensors = {name: entry for name, entry in self._sensors.items() if entry[0] >= oldest}

    def note_targets(self, table: TargetTable, heights: Array) -> None:
        self._drawing.extend_trails(table.ids.tolist(), markers.lifted(table.positions, heights))

    def publish_clouds(
        self, header: Header, table: TargetTable, heights: Array, particles: Callable[[int], dict[str, Array]]
    ) -> int:
        """`particles` gives up to so many of each target."""
        clouds = {}
        if wanted := {name: each for name, each in self._clouds.items() if each.get_subscription_count()}:
            dots, none = particles(max(MOST_PARTICLES // max(len(table), 1), 1)), np.empty((len(table), 0, 2))
            for name, publisher in wanted.items():
                clouds[publisher] = messages.particle_cloud(header, table.ids, dots.get(name, none), heights)
        if self._sensor_cloud.get_subscription_count():
            clouds[self._sensor_cloud] = messages.sensor_cloud(header, self._sensor_table())
        if self._sensor_points.get_subscription_count():
            clouds[self._sensor_points] = messages.drawable_sensors(header, self._sensor_table(), list(self._sensors))
        for publisher, cloud in clouds.items():
            publisher.publish(cloud)
        return sum(len(cloud.data) for cloud in clouds.values())

    def publish_markers(self, header: Header, table: TargetTable, heights: Array) -> int:
        if not self.markers.get_subscription_count():
            return 0
        sensors, rows = self._sensor_table(), np.sort(np.argsort(table.times)[-MOST_MARKED:])
        span, ids = self._span(sensors), table.ids[rows].tolist()
        labels = list(map(str, ids)) if table.names is None else [table.names[row] for row in rows.tolist()]
        drawn = [markers.sensor_marker(sensors, span)] if len(sensors) else []
        drawn += self._drawing.targets(
            ids, labels, markers.lifted(table.positions, heights)[rows], table.covariances[rows], span
        )
        self.markers.publish(message := self._drawing.message(header, drawn))
        return len(message)

    def clear(self, header: Header) -> None:
        """Forget the trails and the sensors, and take their markers off the screen."""
        self._drawing.forget_trails()
        self._sensors.clear()
        if not self._drawing.empty:
            self.markers.publish(self._drawing.message(header, []))

    def _sensor_table(self) -> Array:
        return np.array([row for _, row in self._sensors.values()]).reshape(-1, 4)

    def _span(self, sensors: Array) -> float:
        """How wide the picture is likely to be, which sets the markers' sizes."""
        if self._area:
            corners = np.reshape(self._area, (2, 2))
        else:
            corners = sensors[:, :2] if len(sensors) > 1 else self._drawing.trail_points()
        return float(np.ptp(corners, axis=0).max() if len(corners) else 0.0) or 1.0
