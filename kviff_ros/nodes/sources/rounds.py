"""What a source that loops does between two rounds."""

import math
import time
from typing import Any

from std_srvs.srv import Trigger

from kviff_ros.nodes.common.base import BaseNode

LAST_STAMP = 2.0**31 - 1
LONGEST_PAUSE = 10.0  # Recorded seconds. A night's gap, or one stamp years ahead, must not stop a replay.
_PATIENCE = 5.0  # Seconds for a tracker to work off its backlog and answer.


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
            self._deadline = time.monotonic() + _PATIENCE
        if not all(call.done() for call in self._calls) and time.monotonic() < self._deadline:
            return False
        self._calls = None
        if self._last >= self._first:  # A player's /clock runs on for up to the longest pause.
            self.shift += math.ceil(self._last - self._first + LONGEST_PAUSE)
            self.shift *= self._last + self.shift < LAST_STAMP
        return True
