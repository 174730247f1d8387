"""What the simulator and the player share: wait for the listeners, then publish readings on time."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.context import Context
from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from kviff_ros.core.readings import Readings
from kviff_ros.nodes.common import settings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import BaseNode, restart
from kviff_ros.nodes.common.messages import readings_cloud
from kviff_ros.nodes.tracker.diagnostics import PUBLISHERS_ON
from kviff_ros.parameters.declaration import Declaration
from kviff_ros.parameters.parameters import DECLARATIONS

_DEPTH = 1000  # Messages kept to be sent again.
_TICK = 0.02  # The longest sleep between two looks at the time.
_GRACE = 3.0  # Seconds given to a listener that is no tracker, and so cannot say that it has found us.
_DISCOVERY = 10.0  # Seconds given to a best-effort listener: nothing is sent to it twice.
_LINGER = 1.0  # Seconds between the last reading and the exit, or the next round.
LAST_STAMP = 2.0**31 - 1
LONGEST_PAUSE = 10.0  # Recorded seconds. A night's gap, or one stamp years ahead, must not stop a replay.
_RESET_PATIENCE = 5.0  # Seconds for a tracker to work off its backlog and answer.


class SourceNode(BaseNode):
    """Publishes the readings of `schedule` on `amplitudes`.

    A best-effort subscriber drops all that comes before it has discovered the publisher, which can be seconds after
    the publisher has discovered it. A tracker's diagnostics say when it has, so no frame is lost at start-up.
    """

    def __init__(self, name: str, arguments: Arguments, context: Context | None, own: tuple[Declaration, ...]) -> None:
        super().__init__(name, arguments, context)
        self.values = settings.declare(self, arguments, own)
        self.frame = self.values.get("global_frame_id", DECLARATIONS["global_frame_id"].default)
        self._topic = self.resolve_topic_name("amplitudes")
        self._amplitudes = self.create_publisher(PointCloud2, "amplitudes", _DEPTH)
        self._diagnostics = self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        self.rounds = Rounds(self, self._topic)
        self._found_by: set[str] = set()
        self._unheard = time.monotonic()
        self._start: float | None = None
        self._pending: Iterator[tuple[float, Readings]] = iter(())
        self._next: tuple[float, Readings] | None = None
        self._sent = 0
        self._last_sent = 0.0
        self._timer: Any = self.create_steady_timer(_TICK, self._tick)

    def schedule(self) -> Iterator[tuple[float, Readings]]:
        """Each reading of one round, with the seconds after the round's start at which it is due."""
        raise NotImplementedError

    def send(self, readings: Readings) -> None:
        self._amplitudes.publish(readings_cloud(replace(readings, time=self.rounds.stamp(readings.time)), self.frame))

    def may_start(self) -> bool:
        """Whether all is ready for the first reading, apart from its listeners."""
        return True

    def between(self, seconds: float) -> None:
        """Called when all readings due up to these seconds after the round's start have gone out."""

    def closing_time(self) -> float:
        """The seconds that a tracker may wait after the last reading, before it uses it. A launch ends with us."""
        return 0.0

    def prepare(self) -> None:
        """Open a round, so that a bad file is refused before anything waits for it."""
        self._pending = self.schedule()
        self._next = next(self._pending, None)
        if not self._sent:
            self.get_logger().info(f"waiting for a subscriber to {self._topic}")

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            seen = {entry.key: entry.value for entry in status.values}.get(PUBLISHERS_ON + self._topic)
            if seen == str(self.count_publishers(self._topic)):
                self._found_by.add(status.name)
            if seen is not None and self.values["loop"]:
                self.rounds.meet("/" + status.name.partition(":")[0])

    def _heard(self, now: float) -> bool:
        """Whether there are listeners, and each has said that it has found us or has had the time to."""
        if not (listeners := self._amplitudes.get_subscription_count()):
            self._unheard = now
            return False
        policies = [entry.qos_profile.reliability for entry in self.get_subscriptions_info_by_topic(self._topic)]
        patience = _DISCOVERY if len(self._found_by) < policies.count(ReliabilityPolicy.BEST_EFFORT) else _GRACE
        return len(self._found_by) >= listeners or now - self._unheard >= patience

    def _tick(self) -> None:
        now = time.monotonic()
        if self._start is None:
            if not (self._heard(now) and self.may_start()):
                return
            if not self.values["loop"]:
                self.destroy_subscription(self._diagnostics)
            self._start = now
        # Bounded in time, so that a signal gets its turn at any speed.
        while self._next is not None and self._next[0] <= now - self._start and time.monotonic() < now + _TICK:
            self.send(self._next[1])
            self._sent, self._last_sent = self._sent + 1, time.monotonic()
            self._next = next(self._pending, None)
        due = self._next[0] if self._next else now - self._start + _TICK
        self.between(min(now - self._start, due))
        if self._next is None and now - self._last_sent > _LINGER + self.closing_time():
            self._end_round(now)
        restart(self._timer, min(self._start + due - time.monotonic(), _TICK))

    def _end_round(self, now: float) -> None:
        if self.values["loop"]:
            if self.rounds.turned():
                self.prepare()
                self._start = now
        elif not self.finished:
            self.get_logger().info(f"published {self._sent} messages")
            self.finished = True


class Rounds:
    """Stamps go on rising from round to round, because tf2 rejects old ones. So the trackers are told to start again.

    Attributes:
        shift: The seconds to add to this round's stamps.
    """

    def __init__(self, node: BaseNode, topic: str) -> None:
        self._node, self._topic = node, topic
        self.shift = 0.0
        self._first, self._last = math.nan, math.nan
        self._clients: dict[str, Any] = {}
        self._calls: list[Any] | None = None
        self._deadline = 0.0

    def stamp(self, recorded: float) -> float:
        """The time to publish for a recorded one."""
        self._first, self._last = recorded if math.isnan(self._first) else self._first, recorded
        return min(recorded + self.shift, LAST_STAMP)

    def meet(self, tracker: str) -> None:
        """Note a tracker by its full name, if it is among the topic's subscribers."""
        if tracker not in self._clients:
            for entry in self._node.get_subscriptions_info_by_topic(self._topic):
                if tracker == f"{entry.node_namespace.rstrip('/')}/{entry.node_name}":
                    self._clients[tracker] = self._node.create_client(Trigger, f"{tracker}/reset")
                    break

    def turned(self) -> bool:
        """Call this after a round until it is true: the trackers have been reset, and `shift` is the next round's."""
        if self._calls is None:
            self._calls = [c.call_async(Trigger.Request()) for c in self._clients.values() if c.service_is_ready()]
            self._deadline = time.monotonic() + _RESET_PATIENCE
        if not all(call.done() for call in self._calls) and time.monotonic() < self._deadline:
            return False
        self._calls = None
        if self._last >= self._first:  # A player's /clock runs on for up to the longest pause.
            self.shift += math.ceil(self._last - self._first + LONGEST_PAUSE)
            self.shift *= self._last + self.shift < LAST_STAMP
        return True
