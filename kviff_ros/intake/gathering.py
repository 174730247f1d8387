"""The one stream from readings to scans, for summed signals and for tags."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.scan import Scan
from kviff_ros.core.tags import TagSelection
from kviff_ros.intake.reading_gate import ReadingGate
from kviff_ros.intake.sensors.monitor import SensorMonitor
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.intake.timestamp_gate import Jump, TimestampGate
from kviff_ros.intake.window import Window, scans_of
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.parameters.parameters import Parameters

_FLOAT = np.dtype(np.float64)
_SLACK = 0.5  # The seconds, at least, by which a stamp may be behind the newest.
_TAG_SLACK = 5.0  # The same for tags. Each keeps its own time, so a late reading harms no other.


class Intake:
    """Message → stamp gate → window → names → reading gate → sensors' health → scan.

    `feed` and `flush` are generators: each scan is to be used before the next is asked for.
    """

    def __init__(
        self, parameters: Parameters, tagged: bool, registry: SensorRegistry, model: SensorModel, faults: Faults
    ) -> None:
        p = self._parameters = parameters
        self._tagged, self._registry, self._faults = tagged, registry, faults
        slack = max(_TAG_SLACK if tagged else _SLACK, 2 * p.sensors.window, 3 * p.motion.period)
        self._timestamp_gate = TimestampGate(slack, p.targets.timeout / 2 if tagged else math.inf, faults)
        self._window = Window(p.sensors.window)
        self._selection = TagSelection(p.targets.tags, p.targets.shard)
        self.reading_gate = ReadingGate(p, registry, model, faults)
        self.monitor = SensorMonitor(registry, p.sensors.timeout, faults)

    @property
    def waiting(self) -> bool:
        return bool(self._window.messages) or self._timestamp_gate.waiting

    def absorbs(self, readings: Readings) -> bool:
        """Take in a tag's single reading at once if it needs no check and closes no window, and say whether it was.

        A log in which each row has its own stamp makes a message of every reading.
        """
        values, ids, tags, time = readings.values, readings.ids, readings.tags, readings.time
        plain = type(values) is np.ndarray and values.shape == (1,) and values.dtype == _FLOAT and type(time) is float
        if not (self._tagged and plain and type(ids) is tuple and type(tags) is tuple and readings.positions is None):
            return False
        named = len(ids) == len(tags) == 1 and type(ids[0]) is type(tags[0]) is str
        if not (named and self._window.has_room(time) and self._timestamp_gate.follows(time)):
            return False
        self._window.add(readings)
        return True

    def feed(self, readings: Readings) -> Iterator[Scan | Jump]:
        if (accepted := self._accepted(readings)) is not None:
            yield from self._gather(self._timestamp_gate.admit(accepted))

    def flush(self, quiet: bool) -> Iterator[Scan | Jump]:
        if quiet:
            yield from self._gather(self._timestamp_gate.release())
        yield from self._close()

    def state(self) -> dict[str, Any]:
        return {name: part.state() for name, part in self._parts().items()}

    def restore(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.restore(state[name])

    def _parts(self) -> dict[str, Any]:
        gates = {"stamps": self._timestamp_gate, "readings": self.reading_gate}
        return {"sensors": self._registry, "window": self._window, "health": self.monitor, **gates}

    def _accepted(self, readings: Readings) -> Readings | None:
        """The message with its sensors named, if it can be used."""
        if self._tagged and readings.tags is None:
            message = "readings without tags came while tags are tracked; left out"
            self._faults.report("no tag", message, np.size(readings.values))
            return None
        checked = self._registry.checked(readings)
        if checked is None or (self._tagged and checked.ids is not None):
            return checked  # Thousands of these are matched at once, when the window closes.
        if not self._tagged and checked.tags is not None:
            checked = replace(checked, tags=None)
        return self._registry.identified(checked)

    def _gather(self, admitted: list[Readings | Jump]) -> Iterator[Scan | Jump]:
        for item in admitted:
            if isinstance(item, Jump):
                yield from self._close()
                if item.restart:
                    self.monitor = SensorMonitor(self._registry, self._parameters.sensors.timeout, self._faults)
                yield item
                continue
            if self._window.ends_before(item.time):
                yield from self._close()
            self._window.add(item)
            if self._window.is_complete(() if self._tagged else self.monitor.expected()):
                yield from self._close()

    def _close(self) -> Iterator[Scan]:
        if not self._window.messages:
            return
        readings, times = self._window.close()
        scan, known = self._registry.locate(readings)
        times = times[known]
        if readings.tags is not None:
            names, owners = self._selection.numbered(readings.tags, self._faults)
            followed = owners[known] >= 0
            scan = replace(scan, owners=owners[known], tags=names).only(followed)
            times = times[followed]
        if not len(times):
            return
        scan = self.reading_gate.clean(scan)
        self.monitor.hear(scan)
        usable = self.monitor.unstuck(scan)
        if not usable.all():
            scan, times = scan.only(usable), times[usable]
        for part in scans_of(scan, times, self._parameters.sensors.window) if len(times) else ():
            yield part if self._tagged else self._in_order_of_id(part)

    def _in_order_of_id(self, scan: Scan) -> Scan:
        """So that the order of the layout or of a message changes nothing."""
        ids = [self._registry.ids[row] for row in scan.rows.tolist()]
        return scan.only(np.array(sorted(range(len(ids)), key=ids.__getitem__), np.intp))
