"""Which sensors there are, and which of them a reading belongs to."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, repeat
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import cKDTree

from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import name_matcher
from kviff_ros.core.readings import Array, Index, Mask, Readings
from kviff_ros.core.scan import Scan
from kviff_ros.intake.window import full_positions
from kviff_ros.parameters.parameters import Parameters

_FLOAT32 = 2.0**-23  # Clouds round positions by up to this share.


class SensorRegistry:
    """The sensors of the parameters, followed by those that have joined since.

    Attributes:
        ids: By row.
        positions: (n, 3) as declared; NaN for a sensor that only its readings can place.
        declared: How many rows the parameters gave.
    """

    def __init__(self, parameters: Parameters, faults: Faults) -> None:
        self._faults = faults
        self.ids = list(parameters.sensors.names)
        self.declared = len(self.ids)
        self.positions = np.full((self.declared, 3), np.nan)
        for axis, name in enumerate(("sensors.x", "sensors.y", "sensors.z")):
            self.positions[:, axis] = parameters[name] or np.nan
        self._tree = cKDTree(self.positions[:, :2]) if parameters.sensors.x else None
        self._needs_positions = not parameters.state_model
        self._rows = parameters.sensors.rows()
        self._spelled = name_matcher(self.ids)
        self._heard = np.zeros(limits.SENSORS, np.int64)  # The message in which each row last stood.
        self._messages = 0
        sensors = parameters.sensors
        lists = (sensors.gain, sensors.background, sensors.noise)
        self._takes_named = parameters.sensors.accept_new or not self.declared
        # Where sensors differ, one that is known only by a new position may be any of them, so it cannot be used.
        self._takes_unnamed = self._takes_named or not (parameters.map.shape or max(map(len, lists)) > 1)

    def state(self) -> dict[str, Any]:
        joined = self.ids[self.declared :]
        return {"joined": joined, "heard": self._heard[: len(self.ids)].copy(), "messages": self._messages}

    def restore(self, state: dict[str, Any]) -> None:
        for name in state["joined"]:
            self._join(str(name))
        self._heard[: len(self.ids)] = state["heard"]
        self._messages = int(state["messages"])

    def checked(self, readings: Readings) -> Readings | None:
        """The readings as numbers, arrays of numbers and tuples of names; None, with a report, if they disagree."""
        values = _numbers(readings.values)
        values = values if values.ndim == 1 else values.reshape(-1)
        positions = None if readings.positions is None else _numbers(readings.positions)
        time = readings.time
        if not isinstance(time, float):
            times = _numbers(time)
            time = times.item() if times.size == 1 else np.nan
        if problem := self._malformed(readings, len(values), positions):
            self._faults.report("wrong length", problem)
            return None
        return Readings(float(time), values, _names(readings.ids), positions, _names(readings.tags))

    def identified(self, readings: Readings) -> Readings | None:
        """Checked readings of known sensors, each with the layout's own id. The rest are reported and left out."""
        if readings.ids is None and readings.positions is None:
            return replace(readings, ids=tuple(self.ids[: self.declared]))
        if readings.ids is not None and all(type(name) is str and name in self._rows for name in readings.ids):
            return readings
        scan, known = self.locate(readings)
        ids = tuple(self.ids[row] for row in scan.rows)
        tags = None if readings.tags is None else tuple(compress(readings.tags, known))
        return Readings(scan.time, scan.values, ids, scan.positions, tags) if ids else None

    def locate(self, readings: Readings) -> tuple[Scan, Mask]:
        """Checked readings of known sensors as a scan, and which of them it holds. The rest are reported."""
        values = readings.values
        self._messages += 1
        given = full_positions(readings)
        if readings.ids is not None:
            rows = np.fromiter(map(self._rows.get, readings.ids, repeat(-1)), np.intp, len(values))
            self._heard[rows[rows >= 0]] = self._messages  # None of these makes room for one that joins.
            for index in np.flatnonzero(rows < 0):
                rows[index] = self._named(readings.ids[index], given[index])
        else:
            rows = np.arange(len(values)) if readings.positions is None else self._placed(given)
        known = rows >= 0
        rows, values, given = rows[known], values[known], given[known]
        self._heard[rows] = self._messages
        declared = self.positions[rows]
        positions = np.where(
            np.isnan(given) | (np.abs(given - declared) <= _FLOAT32 * np.abs(declared)), declared, given
        )
        positions[:, 2] = np.where(np.isnan(positions[:, 2]), 0.0, positions[:, 2])
        return Scan(readings.time, rows, values, positions, np.ones(len(rows))), known

    def _malformed(self, readings: Readings, m: int, positions: Array | None) -> str:
        most = limits.POINTS_PER_MESSAGE if readings.tags is None else limits.TAGGED_READINGS
        if not 0 < m <= most:
            return f"{m} values in one message; expected 1 to {most}"
        for kind, names in (("ids", readings.ids), ("tags", readings.tags)):
            if names is not None and (isinstance(names, str) or not hasattr(names, "__len__")):
                return f"{kind} must be a sequence with an element for each value, not {names!r:.60}"
            if names is not None and len(names) != m:
                return f"{m} values but {len(names)} {kind}"
        if positions is not None and positions.shape not in ((m, 2), (m, 3)):
            return f"{m} values but positions of shape {positions.shape}"
        if readings.ids is None and readings.positions is None and m != self.declared:
            return f"an array of {m} values; expected {self.declared}, one per sensor of the layout"
        return ""

    def _named(self, name: str | int, position: Array) -> int:
        if (spelled := self._spelled(str(name))) in self._rows:
            return self._rows[spelled]
        placed = bool(np.isfinite(position[:2]).all())
        if self._takes_named and placed and name is not None and len(str(name)) <= limits.ID_LENGTH:
            return self._join(str(name))
        some = ", ".join(self.ids[:5]) + (", …" if len(self.ids) > 5 else "")
        expected = f"expected one of {some}" if some else "give a layout (sensors.file), or positions with the readings"
        hint = " (sensors.accept_new takes new ones)" if placed and some else ""
        self._faults.report("unknown sensor", f"sensor {name!r:.60} is not in the layout; {expected}{hint}")
        return -1

    def _placed(self, given: Array) -> Index:
        """Rows for points without ids: the declared sensor at that place, or else one named after the place."""
        rows, finite = np.full(len(given), -1, np.intp), np.abs(given[:, :2]).max(axis=1) < 1e15
        if self._tree is not None and finite.any():
            distances, nearest = self._tree.query(given[finite, :2], k=[1, 2, 3, 4])
            slack = 1e-3 * np.ptp(self._tree.data, axis=0).max() + 2 * _FLOAT32 * np.abs(self._tree.data).max() + 1e-9
            close = distances <= np.minimum(slack, 2 * distances[:, :1] + 1e-9)
            # Sensors on one mast differ only in height.
            heights = np.nan_to_num(self.positions[nearest.clip(max=self.declared - 1), 2] - given[finite, 2:])
            best = np.where(close, np.hypot(distances, heights), np.inf).argmin(axis=1)
            rows[finite] = np.where(close.any(axis=1), nearest[np.arange(len(best)), best], -1)
        for index in np.flatnonzero(rows < 0):
            name = "({:.8g}, {:.8g}, {:.8g})".format(*given[index])
            if finite[index] and self._takes_unnamed and self._needs_positions:
                rows[index] = self._rows[name] if name in self._rows else self._join(name)
            else:
                self._faults.report("unknown sensor", f"no sensor of the layout is at {name}; give the points an id")
        return rows

    def _join(self, name: str) -> int:
        """A row for a new sensor. Moving sensors without ids never stop joining, so the longest unheard makes room."""
        row = len(self.ids)
        if row < limits.SENSORS:
            self.ids.append(name)
            self.positions = np.vstack([self.positions, np.full(3, np.nan)])
        else:
            row = self.declared + int(self._heard[self.declared :].argmin()) if self.declared < row else -1
            if row < 0 or self._heard[row] == self._messages:
                self._faults.report("too many sensors", f"sensor {name} is past the limit of {limits.SENSORS}")
                return -1
            del self._rows[self.ids[row]]
            self.ids[row] = name
        self._rows[name], self._heard[row] = row, self._messages
        return row


def _names(given: Sequence[Any] | None) -> tuple[Any, ...] | None:
    """Ids or tags as a tuple, with None for each element that can be no name, such as a list."""
    if given is None:
        return None
    names = tuple(given)
    try:
        hash(names)
    except TypeError:
        return tuple(name if isinstance(name, str | bytes | Real) else None for name in names)
    return names


def _numbers(given: Any) -> Array:
    """Anything as an array of floats, with NaN for each element that is no number."""
    try:
        return np.asarray(given, np.float64)
    except (TypeError, ValueError, OverflowError):
        if isinstance(given, str | bytes) or not hasattr(given, "__len__"):
            return np.array(np.nan)
        parts = [_numbers(element) for element in given]
        return np.array(parts) if len({part.shape for part in parts}) == 1 else np.full(len(parts), np.nan)


class Records:
    """Named arrays with a row for each row of the sensor registry. Each argument is what a row of one starts as.

    The names are those of a stored state. An array that such a state lacks stays as it started.
    """

    def __init__(self, **first: Any) -> None:
        vars(self).update({name: np.full((limits.SENSORS, *np.shape(row)), row) for name, row in first.items()})

    def state(self, count: int) -> dict[str, Any]:
        return {name: rows[:count].copy() for name, rows in vars(self).items()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in vars(self).keys() & state.keys():
            vars(self)[name][: len(state[name])] = state[name]

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> np.ndarray: ...
