"""`sensors.delay`: the seconds by which each sensor's stamps in a recording are late."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.readings import Array, Readings
from kviff_ros.parameters.parameters import Parameters


class Delays:
    """The delay of each sensor by id, and `common` for any other."""

    def __init__(self, by_sensor: Mapping[Any, float], common: float = 0.0, layout: Sequence[str] = ()) -> None:
        self._by_sensor, self._common, self._layout = by_sensor, common, layout
        self._any = bool(common) or any(by_sensor.values())

    @classmethod
    def of(cls, parameters: Parameters) -> "Delays":
        sensors = parameters.sensors
        if len(sensors.delay) == 1:
            return cls({}, sensors.delay[0])
        return cls({name: sensors.delay[row] for name, row in sensors.rows().items()}, 0.0, sensors.names)

    def removed(self, times: Array, sensors: Sequence[Any] | NDArray[np.object_]) -> Array:
        """Corrected stamps are rounded to the microsecond, so that they meet those of other sensors again."""
        if not self._any:
            return times
        delays = np.array([self._by_sensor.get(sensor, self._common) for sensor in sensors])
        return np.where(delays == 0, times, np.round(times - delays, 6))

    def split(self, readings: Readings) -> Iterator[Readings]:
        """One message's readings at their corrected stamps, which may differ."""
        if not self._any:
            yield readings
            return
        count, ids = len(readings.values), readings.ids
        if ids is None and readings.positions is None and count == len(self._layout):
            ids = tuple(self._layout)
        times = self.removed(np.full(count, readings.time), ids or [None] * count)
        for time in np.unique(times).tolist():
            rows = np.flatnonzero(times == time)
            chosen, tags = (names and tuple(names[row] for row in rows) for names in (ids, readings.tags))
            positions = None if readings.positions is None else readings.positions[rows]
            yield Readings(time, readings.values[rows], chosen, positions, tags)
