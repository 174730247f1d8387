"""From messages as they arrive to readings in one frame and on one clock. The node and the bag reader share this."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.messages.arrivals import ClockCorrector
from kviff_ros.io.messages.cloud import decode_cloud
from kviff_ros.io.messages.stamps import to_seconds
from kviff_ros.io.messages.transforms import WAIT, NoTransform, TransformBuffer, is_same_frame, transformed
from kviff_ros.parameters.parameters import Parameters, require_length

CLOUD = "sensor_msgs/msg/PointCloud2"
TYPES = {
    "topics.clouds": CLOUD,
    "topics.float32_arrays": "std_msgs/msg/Float32MultiArray",
    "topics.float64_arrays": "std_msgs/msg/Float64MultiArray",
    "topics.float32": "std_msgs/msg/Float32",
    "topics.float64": "std_msgs/msg/Float64",
}
PER_SENSOR = ("topics.float32", "topics.float64")
_MOST_WAITING = 10_000  # messages


@dataclass(frozen=True)
class Input:
    """A topic with its message type and, if it carries one sensor's readings, that sensor."""

    topic: str
    type: str
    sensor: str | int | None = None


def inputs(parameters: Parameters) -> list[Input]:
    """The topics that the `topics.*` parameters list. An empty name stands for no topic."""
    layout = parameters.sensors.ids or range(len(parameters.sensors.x))
    found = []
    for name, kind in TYPES.items():
        if name in PER_SENSOR:
            require_length(parameters, name, {0, len(layout)}, 'a topic per sensor of the layout, or "" for none')
        for row, topic in enumerate(parameters[name]):
            if topic:
                found.append(Input(topic, kind, layout[row] if name in PER_SENSOR else None))
    topics = [source.topic for source in found]
    if len(set(topics)) < len(topics):
        raise InputError(f"the topics.* parameters list {max(topics, key=topics.count)!r:.80} twice")
    return found


def to_readings(
    message: Any, source: Input, arrival: float, frame: str, faults: Faults, transforms: TransformBuffer | None = None
) -> Readings | None:
    """The readings in a message, or None if it is left out, which is reported.

    Args:
        arrival: The time of a message that has no stamp, or a zero one.
        frame: `global_frame_id`. A cloud that names no frame is taken to be in it.
        transforms: Bring a cloud from another frame into that one, at its stamp.
    """
    if source.type == CLOUD:
        return _from_cloud(message, source.topic, arrival, frame, faults, transforms)
    if source.sensor is not None:
        return Readings(arrival, np.array([message.data], dtype=np.float64), (source.sensor,))
    values = message.data[message.layout.data_offset :]
    if not 0 < len(values) <= limits.SENSORS:
        faults.report("bad array", f"{source.topic}: an array needs a value per sensor, but has {len(values)}")
        return None
    with np.errstate(invalid="ignore"):  # Widening a signalling NaN would warn.
        return Readings(arrival, np.array(values, dtype=np.float64))


def _from_cloud(
    message: Any, topic: str, arrival: float, frame: str, faults: Faults, transforms: TransformBuffer | None
) -> Readings | None:
    header = message.header
    stamp = to_seconds(header.stamp.sec, header.stamp.nanosec)
    try:
        readings = decode_cloud(message, stamp or arrival)
    except InputError as error:
        faults.report("bad cloud", f"{topic}: {error}")
        return None
    if not is_same_frame(header.frame_id, frame):
        try:
            matrix = (transforms or TransformBuffer(faults)).lookup(frame, header.frame_id, readings.time)
        except NoTransform as error:
            where = f"the cloud is in the frame {header.frame_id!r:.80}, but global_frame_id is {frame!r}"
            faults.report("wrong frame", f"{topic}: {where}, and {error}")
            return None
        if readings.positions is not None:
            readings = replace(readings, positions=transformed(readings.positions, matrix))
    if not stamp:
        faults.report("zero stamp", f"{topic}: the cloud has a zero stamp, so its arrival time is used")
    return readings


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
