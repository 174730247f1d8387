"""The targets, their trails and their particles, in the forms that the page reads."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable, ellipses
from kviff_ros.nodes.common.messages import records

MOST_SHOWN = 20_000  # The most recently heard. More would be megabytes in each answer.
TRAIL_SECONDS = 60.0
MOST_TRAIL_POINTS = 200_000
_LEAP = 8.0  # Seconds by which stamps outrun the clock when a run is played again. No trail leads across that.
_IDS = 2**32  # Each tracker numbers its own targets, so the page's id is this times the tracker plus that number.
_NUMBERS = ("x", "y", "heard", "speed", "roomProbability", "major", "minor", "angle", "inside")
_DECIMALS = 4  # A tenth of a millimetre, where the unit is the metre.


class Targets:
    """The newest table of each tracker, and where each target has been.

    Attributes:
        count: All targets, shown or not.
        columns: One list per field. `heard` is in the seconds of `now`.
        step: The number of the newest step of the trails.
    """

    def __init__(self) -> None:
        self.count = self.step = self._points = 0
        self.columns: dict[str, list[Any]] = {}
        self._last: dict[int, tuple[tuple[str, str | None], float, float]] = {}
        self._steps: deque[tuple[int, float, list[list[float]]]] = deque()
        self.update({}, 0.0)

    def update(self, tables: Mapping[int, tuple[TargetTable, float]], now: float) -> None:
        """Take each tracker's table, with what has to be added to its times to count them as `now` does."""
        parts = [_columns(tracker, *pair) for tracker, pair in (tables or {0: (TargetTable.empty(), 0.0)}).items()]
        rows = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        finite = np.flatnonzero(np.isfinite([rows[key] for key in _NUMBERS]).all(axis=0))
        shown = np.sort(finite[np.argsort(-rows["heard"][finite], kind="stable")[:MOST_SHOWN]])
        self.count = len(rows["id"])
        self.columns = {key: rows[key][shown].round(_DECIMALS).tolist() for key in _NUMBERS}
        self.columns |= {key: rows[key][shown].tolist() for key in ("id", "name", "room", "floor")}
        self._extend_trails(rows["time"][shown].tolist(), now)

    def trails(self, since: int, now: float) -> list[tuple[float, list[list[float]]]]:
        """The steps after one that the page has: when, and [id, x, y, 1 if the trail starts there] of each move."""
        return [(when, moves) for step, when, moves in self._steps if step > since and when > now - TRAIL_SECONDS]

    def _extend_trails(self, times: list[float], now: float) -> None:
        before, self._last, moves = self._last, {}, []
        columns = (self.columns[key] for key in ("id", "name", "floor", "x", "y", "heard"))
        for target, name, floor, x, y, heard, time in zip(*columns, times, strict=True):
            self._last[target] = (name, floor), time, time - heard
            old, old_time, old_lead = before.get(target, (None, np.inf, 0.0))
            starts = (name, floor) != old or time < old_time or time - heard > old_lead + _LEAP
            if starts or time > old_time:
                moves.append([target, x, y, int(starts)])
        if moves:
            self.step, self._points = self.step + 1, self._points + len(moves)
            self._steps.append((self.step, round(now, 2), moves))
        while self._steps and (self._points > MOST_TRAIL_POINTS or self._steps[0][1] < now - TRAIL_SECONDS):
            self._points -= len(self._steps.popleft()[2])


def _columns(tracker: int, table: TargetTable, offset: float) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = table.numbers() | {"heard": table.times + offset}
    columns["id"] = table.ids + tracker * _IDS
    columns["major"], columns["minor"], columns["angle"] = ellipses(table.covariances).T
    optional = np.hypot(*table.velocities.T), columns["room_probability"], columns["inside"]
    columns["speed"], columns["roomProbability"], columns["inside"] = np.nan_to_num(optional, posinf=0.0)
    none = [None] * len(table)
    names = [name or f"target {number}" for name, number in zip(table.names or none, table.ids, strict=True)]
    texts = {"name": names, "room": table.rooms or none, "floor": table.floors or none}
    return columns | {key: np.array(each, object) for key, each in texts.items()}


def particle_bytes(tracker: int, cloud: Any, ids: list[float] | None = None) -> bytes:
    """x, y and the page's id of each particle, or of those of some targets, as little-endian doubles.

    Raises:
        InputError: The cloud is of another kind.
    """
    points = records(cloud)
    if not {"x", "y", "target"} <= set(points.dtype.names or ()):
        raise InputError("the cloud is not a tracker's ~/particles")
    rows = np.column_stack([points["x"], points["y"], points["target"].astype(float) + tracker * _IDS])
    return (rows if ids is None else rows[np.isin(rows[:, 2], ids)]).astype("<f8").tobytes()
