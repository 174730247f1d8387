"""The topics that carry readings, from DDS's queues to `Readings` in the global frame and on one clock."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

from rclpy.utilities import get_rmw_implementation_identifier

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.messages.stamps import NANOSECONDS
from kviff_ros.io.messages.stream import CLOUD, WAIT, Arrived, Input, MessageStream, inputs
from kviff_ros.nodes.common.base import BaseNode, tf_message
from kviff_ros.nodes.common.cdr import read_cloud
from kviff_ros.nodes.tracker.inputs.subscriptions import DEPTH, ReadingsSubscription, TransformListener
from kviff_ros.parameters.parameters import Parameters

MOST_WAITING = 10_000


class Arrival(NamedTuple):
    """A message that waits for the filter, with its arrival by the monotonic clock and, in nanoseconds, by ROS's."""

    source: Input
    message: Any
    monotonic: float
    ros_time: int


class Backlog:
    """One queue in order of arrival. It drops and counts the oldest, once they are past `max_delay` or too many."""

    def __init__(self, max_delay: float, faults: Faults) -> None:
        self._max_delay, self._faults = max_delay, faults
        self._waiting: deque[Arrival] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def pop(self) -> Arrival:
        """The oldest."""
        return self._waiting.popleft()

    def extend(self, arrivals: Iterable[Arrival], now: float) -> None:
        """Add what has come since the last call. The newest message stays, however long it has waited."""
        waiting, overdue = self._waiting, now - self._max_delay
        waiting.extend(sorted(arrivals, key=attrgetter("monotonic")))
        before = len(waiting)
        while len(waiting) > MOST_WAITING or (len(waiting) > 1 and waiting[0].monotonic < overdue):
            waiting.popleft()
        if len(waiting) < before:
            self.report_drop(before - len(waiting))

    def report_drop(self, count: int) -> None:
        remedy = "Try fewer filter.particles or, for tags, targets.shard"
        message = f"readings come faster than the filter runs; the oldest were dropped. {remedy}"
        self._faults.report("dropped messages", message, count)


def times_of_arrival(infos: Sequence[Mapping[str, Any]], last_look: int, now: int, middleware: str = "") -> list[int]:
    """When one topic's messages arrived, in their order, from the middleware's message infos. All are wall nanoseconds.

    Cyclone DDS gives no time of arrival: it leaves 0 there or, from Jazzy on, the time at which the message was taken.
    The time of sending is then believed if it fits between the last look at the queue and now. Otherwise the sender's
    clock is off, and only the intervals are taken from it.
    """
    times = [info.get("received_timestamp") or 0 for info in infos]
    if not any(times) or "cyclonedds" in middleware:
        times = [info.get("source_timestamp") or 0 for info in infos]
        newest = max(times, default=0)
        shift = 0 if last_look <= newest <= now else now - newest
        times = [time and max(time + shift, last_look) for time in times]
    latest = now
    for index in reversed(range(len(times))):  # Of one with no time, it is known that it came before the next.
        latest = times[index] = min(times[index] or latest, latest)
    return times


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
            now = self._node.seconds()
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
