"""The targets, their trails and their particles, in the forms that the page reads."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.nodes.common.ellipses import ellipses
from kviff_ros.nodes.common.messages import records

MOST_SHOWN = 20_000  # The most recently heard. More would be megabytes in each answer.
TRAIL_SECONDS = 60.0
MOST_TRAIL_POINTS = 200_000
_LEAP = 8.0  # Seconds by which stamps outrun the clock when a run is played again. No trail leads across that.
_IDS = 2**32  # Each tracker numbers its own targets, so the page's id is this times the tracker plus that number.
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
        numbers = [np.empty((0, 12))]
        names: list[str | None] = []
        rooms: list[str | None] = []
        floors: list[str | None] = []
        for tracker, (table, offset) in tables.items():
            spread = ellipses(table.covariances)
            certainty = np.zeros(len(table)) if table.room_probabilities is None else table.room_probabilities
            inside = np.broadcast_to(table.inside, len(table))
            known = np.nan_to_num(np.column_stack([np.hypot(*table.velocities.T), certainty, inside]), posinf=0.0)
            times = table.times, table.times + offset
            numbers.append(
                np.column_stack([table.ids + tracker * _IDS, table.positions, *times, spread, known, table.ids])
            )
            names += [None] * len(table) if table.names is None else table.names
            rooms += table.rooms or [None] * len(table)
            floors += table.floors or [None] * len(table)
        rows = np.concatenate(numbers)
        finite = np.flatnonzero(np.isfinite(rows).all(axis=1))
        shown = np.sort(finite[np.argsort(-rows[finite, 4], kind="stable")[:MOST_SHOWN]])
        ids, x, y, times, heard, major, minor, angle, speed, certainty, inside, own = rows[shown].T
        rounded = {"x": x, "y": y, "heard": heard, "speed": speed, "roomProbability": certainty}
        rounded |= {"major": major, "minor": minor, "angle": angle, "inside": inside}
        self.count, self.columns = len(rows), {key: c.round(_DECIMALS).tolist() for key, c in rounded.items()}
        self.columns |= {"id": ids.astype(np.int64).tolist(), "room": [rooms[row] for row in shown]}
        self.columns["floor"] = [floors[row] for row in shown]
        self.columns["name"] = [names[row] or f"target {n:.0f}" for row, n in zip(shown, own, strict=True)]
        self._extend_trails(times.tolist(), now)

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
