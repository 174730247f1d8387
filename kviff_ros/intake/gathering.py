"""From readings to scans, for summed signals and for tags."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.scan import Scan
from kviff_ros.intake.reading_gate import ReadingGate
from kviff_ros.intake.sensors.monitor import SensorMonitor
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.intake.tag_window import TagWindow, merged_by_tag
from kviff_ros.intake.timestamp_gate import Item, Stamped, TimestampGate
from kviff_ros.intake.window import Window
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.parameters.parameters import Parameters

_FLOAT = np.dtype(np.float64)
_TAG_SLACK = 5.0  # Seconds that a tag's reading may be late. Each tag keeps its own time, so that harms no other.


@dataclass(frozen=True)
class Jump:
    """Time began again (`restart`), or the stamps before this `time` were too late."""

    restart: bool
    time: float


class Intake(Generic[Item]):
    """Gates and windows. Its methods are generators: each scan is to be used before the next is asked for."""

    _LEAST_SLACK = 0.5  # seconds by which a stamp may be behind the newest

    def __init__(
        self, parameters: Parameters, registry: SensorRegistry, model: MeasurementModel, faults: Faults
    ) -> None:
        self._parameters, self._registry, self._faults = parameters, registry, faults
        slack = max(self._LEAST_SLACK, 2 * parameters.sensors.window, 3 * parameters.motion.period)
        self._timestamp_gate: TimestampGate[Item] = TimestampGate(slack, faults)
        self.reading_gate = ReadingGate(parameters, registry, model, faults)
        self.monitor = SensorMonitor(registry, parameters.sensors.timeout, faults)
        self._window: Any = self._new_window()

    @property
    def waiting(self) -> bool:
        return bool(self._window) or self._timestamp_gate.waiting

    def absorbs(self, readings: Readings) -> bool:
        """Take in readings at once if that needs no check and closes no window, and say whether they were."""
        return False

    def feed(self, readings: Readings) -> Iterator[Scan | Jump]:
        if (item := self._accepted(readings)) is not None:
            yield from self._gather(self._timestamp_gate.admit(item))

    def flush(self, quiet: bool) -> Iterator[Scan | Jump]:
        if quiet:
            yield from self._gather(self._timestamp_gate.release())
        yield from self._close()

    def _gather(self, admitted: list[Stamped[Item]]) -> Iterator[Scan | Jump]:
        for stamped in admitted:
            jumped = stamped.restart or stamped.rewound
            if jumped or self._window.ends_before(stamped.scan.time):
                yield from self._close()
            if stamped.restart:
                self.monitor = SensorMonitor(self._registry, self._parameters.sensors.timeout, self._faults)
            if jumped:
                yield Jump(stamped.restart, stamped.scan.time)
            if self._add(stamped.scan):
                yield from self._close()

    def _close(self) -> Iterator[Scan]:
        if self._window and len((scan := self._emptied()).rows):
            yield scan

    def _new_window(self) -> Any:
        raise NotImplementedError

    def _accepted(self, readings: Readings) -> Item | None:
        """What the timestamp gate is to judge, if anything."""
        raise NotImplementedError

    def _add(self, item: Item) -> bool:
        """Put it in the window, and say whether that is now complete."""
        raise NotImplementedError

    def _emptied(self) -> Scan:
        raise NotImplementedError


class SummedIntake(Intake[Scan]):
    def _new_window(self) -> Window:
        return Window(self._parameters.sensors.window)

    def _accepted(self, readings: Readings) -> Scan | None:
        return self._registry.match(readings)

    def _add(self, item: Scan) -> bool:
        scan = self.reading_gate.clean(item)
        self.monitor.hear(scan)
        self._window.add(scan)
        return bool(self._window.holds(self.monitor.expected()))

    def _emptied(self) -> Scan:
        scan = self.monitor.without_stuck(self._window.close())
        ids = [self._registry.ids[row] for row in scan.rows]
        # In order of id, so that the order of the layout or of a message changes nothing.
        return scan.only(np.array(sorted(range(len(ids)), key=ids.__getitem__), np.intp))


class TaggedIntake(Intake[Readings]):
    """A message costs next to nothing until its window closes. Then all are matched and gated as one array."""

    _LEAST_SLACK = _TAG_SLACK

    def absorbs(self, readings: Readings) -> bool:
        """A log in which each row has its own stamp makes a message of every reading."""
        values, ids, tags, time = readings.values, readings.ids, readings.tags, readings.time
        plain = type(values) is np.ndarray and values.shape == (1,) and values.dtype == _FLOAT and type(time) is float
        if not (plain and type(ids) is type(tags) is tuple and readings.positions is None):
            return False
        if not (len(ids) == len(tags) == 1 and type(ids[0]) is type(tags[0]) is str and self._window.has_room(time)):  # type: ignore
            return False
        return self._timestamp_gate.follows(time) and not self._window.add(readings)

    def _new_window(self) -> TagWindow:
        return TagWindow(self._parameters, self._registry, self._faults)

    def _accepted(self, readings: Readings) -> Readings | None:
        if readings.tags is None:
            self._faults.report(
                "no tag", "readings without tags came while tags are tracked; left out", np.size(readings.values)
            )
            return None
        return self._registry.checked(readings)

    def _add(self, item: Readings) -> bool:
        return bool(self._window.add(item))

    def _emptied(self) -> Scan:
        scan, times = self._window.close()
        if not len(scan.rows):
            return scan  # type: ignore[no-any-return]
        scan = self.reading_gate.clean(scan)
        self.monitor.hear(scan)
        return merged_by_tag(scan, times)
