"""From messages as they arrive to readings in one frame and on one clock. The node and the bag reader share this."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.messages.arrivals import ClockCorrector
from kviff_ros.io.messages.decoding import CLOUD, Input, to_readings
from kviff_ros.io.messages.stamps import to_seconds
from kviff_ros.io.messages.transforms import WAIT, TransformBuffer, is_same_frame

_MOST_WAITING = 10_000  # messages


class Arrived(NamedTuple):
    """A message's readings, with the `arrival` and the `note` that it was added with."""

    readings: Readings
    arrival: float
    note: Any = None


class MessageStream:
    """Decodes messages, transforms clouds that are in another frame at their stamp, and corrects clocks.

    A transform usually comes just after the cloud that needs it. The cloud then waits, and the messages behind it do
    too, so that their order is kept. A frame that was waited for in vain holds nothing up until it is heard of again.

    Args:
        frame: `global_frame_id`. A cloud that names no frame is taken to be in it.
        wait: 0 where no transform will ever come.
        adjust: Makes any number of readings of a message's, before their clock is judged.
    """

    def __init__(
        self,
        frame: str,
        faults: Faults,
        wait: float = WAIT,
        adjust: Callable[[Readings], Iterable[Readings]] = lambda readings: (readings,),
    ) -> None:
        self._frame, self._faults, self._wait, self._adjust = frame, faults, wait, adjust
        self._transforms, self.clocks = TransformBuffer(faults), ClockCorrector(faults)
        self._queue: deque[tuple[Any, Input, float, Any]] = deque()

    @property
    def waiting(self) -> bool:
        return bool(self._queue)

    def add_transforms(self, message: Any, static: bool) -> None:
        """Take in a tf2_msgs/TFMessage. `take` gives the clouds that were waiting for it."""
        self._transforms.add(message, static)

    def add(self, message: Any, source: Input, arrival: float, note: Any = None) -> None:
        """Take in a message. `arrival` is also the time of one without a stamp."""
        self._queue.append((message, source, arrival, note))

    def take(self, now: float) -> list[Arrived]:
        """The readings that are ready, in order. A message that is left out is reported.

        Args:
            now: On the clock of `arrival`. Infinity ends all waiting.
        """
        ready = []
        while self._queue and not self._must_wait(now):
            message, source, arrival, note = self._queue.popleft()
            readings = to_readings(message, source, arrival, self._frame, self._faults, self._transforms)
            if readings is not None:
                has_clock = readings.time != arrival
                for each in self._adjust(readings):
                    timed = self.clocks.corrected(each, arrival, source.topic) if has_clock else each
                    ready.append(Arrived(timed, arrival, note))
        return ready

    def _must_wait(self, now: float) -> bool:
        message, source, arrival, _ = self._queue[0]
        if source.type != CLOUD or is_same_frame(message.header.frame_id, self._frame):
            return False
        if abs(now - arrival) >= self._wait or len(self._queue) > _MOST_WAITING:
            return False
        time = to_seconds(message.header.stamp.sec, message.header.stamp.nanosec) or arrival
        return not self._transforms.ready(message.header.frame_id, self._frame, time)
