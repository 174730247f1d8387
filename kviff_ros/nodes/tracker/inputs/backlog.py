"""The messages that wait for the filter: one bounded queue, in order of arrival."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from kviff_ros.core.faults import Faults
from kviff_ros.io.messages.decoding import Input

MOST_WAITING = 10_000


class Arrival(NamedTuple):
    """A message that waits for the filter, with its arrival by the monotonic clock and, in nanoseconds, by ROS's."""

    source: Input
    message: Any
    monotonic: float
    ros_time: int


class Backlog:
    """Drops the oldest messages, and counts them, once they have waited for `max_delay` or are too many."""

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
