"""Every output topic of the tracker."""

import array
import time
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseArray
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float64MultiArray, Header
from visualization_msgs.msg import MarkerArray

from kviff_ros.core import limits
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.nodes.common import markers, messages
from kviff_ros.nodes.common.settings import full_name
from kviff_ros.parameters.parameters import Parameters

try:
    from tf2_msgs.msg import TFMessage
except ImportError:  # The ROS wheels lack it.
    TFMessage = None

DEPTH = 100  # A reliable publisher can resend only what it still holds, and a backlog comes out in a burst.
MOST_PARTICLES = 10_000  # in one cloud
_MARKER_PERIOD = 0.25  # Seconds between markers while readings are waiting.
# Linux often wakes a listener on the publisher's own core. Without this rest, in seconds, before the pictures are
# built, it would get the poses only after them.
_GIVE_WAY = 1e-3


class Outputs:
    """The publishers of a configured tracker. What nobody listens to is not built."""

    def __init__(self, node: Node, parameters: Parameters) -> None:
        self._node, self._height, self._area = node, parameters.targets.height, parameters.area
        self._has_sensors = not parameters.state_model
        self._poses = node.create_publisher(PoseArray, "~/poses", DEPTH)
        self._state = node.create_publisher(Float64MultiArray, "~/state", DEPTH)
        self._particles = node.create_publisher(PointCloud2, "~/particles", DEPTH)
        self._sensor_cloud = node.create_publisher(PointCloud2, "~/sensors", DEPTH)
        self._markers = node.create_publisher(MarkerArray, "~/markers", DEPTH)
        self._tf = node.create_publisher(TFMessage, "/tf", DEPTH) if TFMessage else None
        # Made ahead where the ids are known, so that listeners are matched before the first frame.
        self._odometry = {i: self._odometry_publisher(i) for i in range(parameters.targets.count)}
        self._trails, self._last_markers = markers.Trails(), -np.inf
        self._sensors: dict[str, tuple[float, Array]] = {}
        # Without a layout, a sensor that moves and has no id is a new one at each place.
        self._memory = None if parameters.sensors.x else parameters.sensors.timeout

    def publish_poses(self, header: Header, estimate: Estimate) -> None:
        self._poses.publish(messages.pose_array(header, (t.position for t in estimate.targets), self._height))

    def publish_details(self, header: Header, estimate: Estimate, behind: bool) -> None:
        """All but the poses, with the slowest last. A node that is `behind` its readings publishes fewer markers."""
        self._publish_targets(header, estimate)
        if self._state.get_subscription_count():
            self._state.publish(Float64MultiArray(data=array.array("d", estimate.state.tolist())))
        if not behind and (self._particles.get_subscription_count() or self._markers.get_subscription_count()):
            time.sleep(_GIVE_WAY)
        if self._particles.get_subscription_count():
            ids = [target.id for target in estimate.targets]
            particles = estimate.particles(MOST_PARTICLES // max(len(ids), 1))
            self._particles.publish(messages.particle_cloud(header, ids, particles, self._height))
        self._remember(estimate)
        if self._sensor_cloud.get_subscription_count():
            self._sensor_cloud.publish(messages.sensor_cloud(header, self._sensor_table()))
        due = not behind or time.monotonic() - self._last_markers > _MARKER_PERIOD
        if due and self._markers.get_subscription_count():
            self._last_markers = time.monotonic()
            self._markers.publish(self._marker_array(header, estimate))

    def subscribers(self) -> dict[str, int]:
        """How many listeners the poses and the markers have found. Others miss what is published meanwhile."""
        return {topic.topic_name: topic.get_subscription_count() for topic in (self._poses, self._markers)}

    def clear(self, header: Header) -> None:
        """Forget the trails and the sensors, and take their markers off the screen."""
        self._trails.points.clear()
        self._sensors.clear()
        if (deletions := self._trails.message(header, [])).markers:
            self._markers.publish(deletions)

    def close(self) -> None:
        fixed = (self._poses, self._state, self._particles, self._sensor_cloud, self._markers, self._tf)
        for publisher in filter(None, (*fixed, *self._odometry.values())):
            self._node.destroy_publisher(publisher)

    def _publish_targets(self, header: Header, estimate: Estimate) -> None:
        for retired in self._odometry.keys() - {target.id for target in estimate.targets}:
            self._node.destroy_publisher(self._odometry.pop(retired))
        for target in estimate.targets:
            if target.id not in self._odometry:
                self._odometry[target.id] = self._odometry_publisher(target.id)
            if (publisher := self._odometry[target.id]).get_subscription_count():
                publisher.publish(messages.odometry(header, self._frame(target.id), target, self._height))
        if self._tf and estimate.targets and self._tf.get_subscription_count():
            frames = [messages.transform(header, self._frame(t.id), t.position, self._height) for t in estimate.targets]
            self._tf.publish(TFMessage(transforms=frames))

    def _odometry_publisher(self, target: int) -> Any:
        return self._node.create_publisher(Odometry, f"~/target_{target}/odom", DEPTH)

    def _frame(self, target: int) -> str:
        """/tf is shared by all trackers, so a frame carries the node's full name."""
        return f"{full_name(self._node)[1:]}/target_{target}"

    def _remember(self, estimate: Estimate) -> None:
        self._trails.extend({target.id: target.position for target in estimate.targets}, self._height)
        if self._has_sensors:
            rows = np.column_stack([estimate.sensor_positions, estimate.sensor_values])
            self._sensors |= {name: (estimate.time, row) for name, row in zip(estimate.sensor_ids, rows, strict=True)}
            if self._memory is not None or len(self._sensors) > limits.SENSORS:
                oldest = estimate.time - (self._memory or 0.0)
                self._sensors = {name: entry for name, entry in self._sensors.items() if entry[0] >= oldest}

    def _sensor_table(self) -> Array:
        return np.array([row for _, row in self._sensors.values()]).reshape(-1, 4)

    def _marker_array(self, header: Header, estimate: Estimate) -> MarkerArray:
        sensors = self._sensor_table()
        span = self._span(sensors)
        drawn = [markers.sensor_marker(header, sensors, span)] if len(sensors) else []
        for target in estimate.targets:
            drawn += markers.target_markers(header, target.id, self._trails.points[target.id], target.covariance, span)
        return self._trails.message(header, drawn)

    def _span(self, sensors: Array) -> float:
        """How wide the picture is likely to be, which sets the markers' sizes."""
        if self._area:
            corners = np.reshape(self._area, (2, 2))
        elif len(sensors) > 1:
            corners = sensors[:, :2]
        else:
            corners = np.array([(p.x, p.y) for trail in self._trails.points.values() for p in trail] or [(0.0, 0.0)])
        return float(np.ptp(corners, axis=0).max()) or 1.0
