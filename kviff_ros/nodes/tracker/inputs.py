"""Every input topic, as one bounded queue of messages in order of arrival."""

import heapq
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

from builtin_interfaces.msg import Time
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float32, Float32MultiArray, Float64, Float64MultiArray

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.messages.decoding import CLOUD, Input, inputs, to_readings
from kviff_ros.io.messages.stamps import NANOSECONDS
from kviff_ros.nodes.common.base import BaseNode, queued
from kviff_ros.parameters.parameters import Parameters

DEPTH = 1000  # Messages that DDS keeps per topic while an update runs.
MOST_WAITING = 10_000
WINDOW_MARGIN = 0.1  # Seconds of transport jitter that an open window waits for, beyond sensors.window.
OnData = Callable[[tuple[Input, Any]], None]
_CLASSES = {kind.__name__: kind for kind in (PointCloud2, Float32MultiArray, Float64MultiArray, Float32, Float64)}


@dataclass(frozen=True)
class Arrival:
    """A message that waits for the filter, with its arrival by the monotonic clock and, in nanoseconds, by ROS's."""

    source: Input
    message: Any
    monotonic: float
    ros_time: int


def input_topics(node: BaseNode, parameters: Parameters) -> list[Input]:
    """The topics that the parameters ask for, by their full names."""
    topics = [replace(source, topic=node.resolve(source.topic, "topics.*")) for source in inputs(parameters)]
    names = [source.topic for source in topics]
    if not names:
        raise InputError("topics.clouds and the other topic lists are all empty, so no reading could arrive")
    if len(set(names)) < len(names):
        raise InputError(f"the topics.* parameters list {max(names, key=names.count)} twice")
    if not parameters.sensors.x and (bare := [source.topic for source in topics if source.type != CLOUD]):
        raise InputError(f"{bare[0]} carries no positions, so it needs sensors.file, or sensors.x and sensors.y")
    return topics


class Inputs:
    """The subscriptions of an active tracker.

    An executor hands over one message at a time, and DDS drops the rest uncounted once its own queue is full. So
    every wake-up takes all that has come, and the dropping is done and counted here.
    """

    def __init__(
        self, node: BaseNode, topics: list[Input], parameters: Parameters, faults: Faults, on_data: OnData
    ) -> None:
        self._node, self._faults = node, faults
        self._frame, self._max_delay = parameters.global_frame_id, parameters.max_delay
        self.waiting: deque[Arrival] = deque()
        qos = QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
        self._subscriptions = [
            (
                source,
                node.create_subscription(_class_of(source), source.topic, partial(_hand_over, on_data, source), qos),
            )
            for source in topics
        ]

    def close(self) -> None:
        for _, subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)

    def collect(self, first: tuple[Input, Any] | None = None) -> int:
        """Queue all that has arrived, drop what has waited too long, and return the number of new messages.

        Args:
            first: The message that the executor has just taken, with its topic.
        """
        queues = [(source, queued(subscription, DEPTH)) for source, subscription in self._subscriptions]
        # The clocks are read once: a hold-up between two looks at them would change the order of the messages.
        wall, monotonic, ros_time = time.time_ns(), time.monotonic(), self._node.get_clock().now().nanoseconds
        follows_wall = not self._node.on_sim_time

        def arrivals(source: Input, messages: list[tuple[Any, int]]) -> Iterator[Arrival]:
            for message, received in messages:
                waited = max(wall - received, 0) if received else 0
                yield Arrival(source, message, monotonic - waited / NANOSECONDS, ros_time - waited * follows_wall)

        for source, messages in queues:
            if first is not None and source is first[0]:
                # The executor does not say when its message arrived, only that it was before those behind it.
                messages.insert(0, (first[1], messages[0][1] if messages else 0))
            if len(messages) >= DEPTH:
                self._report_drop(1)  # The queue was full, and DDS does not say how many more it let go.
        new = list(heapq.merge(*(arrivals(*queue) for queue in queues if queue[1]), key=attrgetter("monotonic")))
        self.waiting.extend(new)
        dropped, overdue = 0, time.monotonic() - self._max_delay
        while len(self.waiting) > MOST_WAITING or (len(self.waiting) > 1 and self.waiting[0].monotonic < overdue):
            self.waiting.popleft()
            dropped += 1
        if dropped:
            self._report_drop(dropped)
        return len(new)

    def decode(self, arrival: Arrival) -> tuple[Readings, Time] | None:
        """A message's readings and their exact stamp; None, with a report, if it is of no use."""
        source, message = arrival.source, arrival.message
        stamp = message.header.stamp if source.type == CLOUD else Time()
        if not (stamp.sec or stamp.nanosec):
            if not arrival.ros_time:
                self._faults.report("no clock", f"{source.topic} has no stamps, and use_sim_time is set with no /clock")
                return None
            stamp = Time(sec=arrival.ros_time // NANOSECONDS, nanosec=arrival.ros_time % NANOSECONDS)
        readings = to_readings(message, source, arrival.ros_time / NANOSECONDS, self._frame, self._faults)
        return None if readings is None else (readings, stamp)

    def _report_drop(self, count: int) -> None:
        message = "readings come faster than the filter runs; the oldest were dropped. Try fewer filter.particles"
        self._faults.report("dropped messages", message, count)


def _hand_over(on_data: OnData, source: Input, message: Any) -> None:
    on_data((source, message))


def _class_of(source: Input) -> Any:
    return _CLASSES[source.type.rpartition("/")[2]]
