"""The topics that carry readings, from DDS's queues to `Readings` in the global frame and on one clock."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from rclpy.utilities import get_rmw_implementation_identifier

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.messages.decoding import CLOUD, Input, inputs
from kviff_ros.io.messages.stamps import NANOSECONDS
from kviff_ros.io.messages.stream import WAIT, Arrived, MessageStream
from kviff_ros.nodes.common.base import BaseNode, tf_message
from kviff_ros.nodes.common.cdr import read_cloud
from kviff_ros.nodes.tracker.inputs.backlog import Arrival, Backlog, times_of_arrival
from kviff_ros.nodes.tracker.inputs.subscriptions import DEPTH, ReadingsSubscription, TransformListener
from kviff_ros.parameters.parameters import Parameters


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
    """The subscriptions of an active tracker, which call `on_data` when there may be something to `take`.

    An executor hands over one message at a time, and DDS drops the rest uncounted once its own queue is full. So
    every wake-up collects all that has come, and the dropping is done and counted in the backlog.
    """

    def __init__(
        self, node: BaseNode, topics: list[Input], parameters: Parameters, faults: Faults, on_data: Callable[[], None]
    ) -> None:
        self._node, self._faults, self._on_data = node, faults, on_data
        self.backlog = Backlog(parameters.max_delay, faults)
        self._stream = MessageStream(parameters.global_frame_id, faults, WAIT if tf_message() else 0.0)
        self._transforms = TransformListener(node, parameters.global_frame_id, self._on_transforms)
        self._ready: list[Arrived] = []  # The oldest comes last.
        self._held_since, self._last_look = math.inf, time.time_ns()
        self._middleware = get_rmw_implementation_identifier()
        bulky = parameters.targets.mode != "summed"
        self._subscriptions = [ReadingsSubscription(node, topic, bulky, on_data) for topic in topics]

    @property
    def behind(self) -> bool:
        """Whether messages wait for the filter."""
        return bool(self._ready or self.backlog)

    @property
    def held(self) -> bool:
        """Whether a cloud waits for its transform."""
        return self._stream.waiting

    def close(self) -> None:
        for subscription in self._subscriptions:
            subscription.close()
        self._transforms.close()

    def match_publishers(self) -> None:
        for subscription in self._subscriptions:
            subscription.match_publishers()

    def collect(self) -> int:
        """Queue all that has arrived, drop what has waited too long, and return the number of new messages."""
        queues = [(each.source, messages) for each in self._subscriptions if (messages := each.take())]
        # The clocks are read once: a hold-up between two looks at them would change the order of the messages.
        wall, monotonic, ros_time = time.time_ns(), time.monotonic(), self._node.get_clock().now().nanoseconds
        follows_wall, new = not self._node.on_sim_time, []
        for source, messages in queues:
            infos: list[Mapping[str, Any]] = [info for _, info in messages]
            times = times_of_arrival(infos, self._last_look, wall, self._middleware)
            for (message, _), arrived in zip(messages, times, strict=True):
                waited = wall - arrived
                new.append(Arrival(source, message, monotonic - waited / NANOSECONDS, ros_time - waited * follows_wall))
            if len(messages) >= DEPTH:
                self.backlog.report_drop(1)  # The queue was full, and DDS does not say how many more it let go.
        self._last_look = wall
        self.backlog.extend(new, monotonic)
        return len(new)

    def take(self) -> Arrived | None:
        """The oldest usable readings. Their note is the exact stamp in nanoseconds, and the monotonic arrival."""
        if not self._ready and self._stream.waiting:
            # Simulated time may stand still, so the wait is bounded by the wall clock too.
            now = self._node.get_clock().now().nanoseconds / NANOSECONDS
            self._release(math.inf if time.monotonic() - self._held_since > 2 * WAIT else now)
        while not self._ready and self.backlog:
            self._decode(arrival := self.backlog.pop())
            self._release(arrival.ros_time / NANOSECONDS)
        return self._ready.pop() if self._ready else None

    def _release(self, now: float) -> None:
        self._ready = self._stream.take(now)[::-1]
        if not self._stream.waiting:
            self._held_since = math.inf
        elif self._ready or self._held_since == math.inf:
            self._held_since = time.monotonic()

    def _decode(self, arrival: Arrival) -> None:
        source, message, stamp = arrival.source, arrival.message, 0
        if source.type == CLOUD:
            try:
                message = read_cloud(message)
            except InputError as error:
                self._faults.report("bad cloud", f"{source.topic}: {error}")
                return
            stamp = message.header.stamp.sec * NANOSECONDS + message.header.stamp.nanosec
        if stamp or arrival.ros_time:
            note = stamp or arrival.ros_time, arrival.monotonic
            self._stream.add(message, source, arrival.ros_time / NANOSECONDS, note)
        else:
            self._faults.report("no clock", f"{source.topic} has no stamps, and use_sim_time is set with no /clock")

    def _on_transforms(self, messages: list[Any], static: bool) -> None:
        for message in messages:
            self._stream.add_transforms(message, static)
        if self._stream.waiting:
            self._on_data()
