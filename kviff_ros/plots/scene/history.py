"""What a picture remembers of the frames so far, in bounded memory."""

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Generic, TypeVar

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from kviff_ros.core import limits
from kviff_ros.core.estimate import TargetTable, ellipses
from kviff_ros.core.readings import Array

PARTICLES = 400  # More dots than this for a target only hide each other.
T = TypeVar("T")
_TRAIL_POINTS, _RETIRED_TRAILS, _UNNAMED_SENSOR_FRAMES = 1000, 24, 100
_RESTART = 1.0  # Seconds back in time.
_TAGS_IN_FULL = 9  # The trails, ellipses and names of more would hide each other.
_CIRCLE = np.column_stack([wave(np.linspace(0, 2 * np.pi, 49)) for wave in (np.cos, np.sin)])


@dataclass(frozen=True, eq=False)
class Moment:
    """What is known at one time about k targets and the m sensors that just reported.

    Attributes:
        table: Of the targets. The truth is matched to tags by name, if it uses any of their names.
        particles: An (n, 2) cloud for each target, or none at all.
        sensor_positions, sensor_values: (m, 2 or 3) and (m,). A sensor keeps its colour until it reports again.
        sensor_ids: Without them, a sensor is known by its position.
        truth: The (2,) true position of each target that is present, by name.
        gone: None if the k targets are all there are. Otherwise earlier ones stay, except those with these ids.
    """

    time: float
    table: TargetTable
    particles: Sequence[Array] | Array = ()
    sensor_positions: Array = field(default_factory=lambda: np.empty((0, 2)))
    sensor_values: Array = field(default_factory=lambda: np.empty(0))
    sensor_ids: Sequence[str] | None = None
    truth: Mapping[str, Array] = field(default_factory=dict)
    gone: Sequence[int] | None = None


class Thinned(Generic[T]):
    """Up to `most` evenly spaced items of a stream of any length, and its latest."""

    def __init__(self, most: int) -> None:
        self._most, self._seen, self._stride = most, 0, 1
        self._kept: list[T] = []
        self._latest: list[T] = []

    @property
    def keeps_next(self) -> bool:
        return self._seen % self._stride == 0

    def add(self, item: T) -> None:
        self._latest = [] if self.keeps_next else [item]
        if self.keeps_next:
            self._kept.append(item)
        self._seen += 1
        if len(self._kept) > self._most:
            self._latest = self._kept[-1:] if len(self._kept) % 2 == 0 else []
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def items(self) -> list[T]:
        return self._kept + self._latest


@dataclass(frozen=True, eq=False)
class Cloud:
    """A present target: its (2,) mean, (n, 2) particles, 95% ellipse as a closed line, and its true position or NaN."""

    position: Array
    particles: Array
    ellipse: Array
    truth: Array


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that one picture shows. Times count from the first frame.

    Attributes:
        clouds: The targets that are shown in full.
        crowd: Rows of x, y and the true x, y of all others.
        names: The tags of the clouds.
        trails: Rows of time, x, y, error and the ellipse's longer radius, for the clouds and some retired ones.
        medians: Rows like those of a trail, with the medians over all that a frame held, while there is a crowd.
        true_trails: Rows of time, x, y.
        truth: (n, 2) of the true targets that are present, but for those of the crowd.
        sensors: Rows of x, y and the latest value.
    """

    time: float
    clouds: dict[int, Cloud]
    crowd: Array
    names: dict[int, str]
    trails: dict[int, Array]
    medians: Array
    true_trails: list[Array]
    truth: Array
    sensors: Array


class History:
    """Takes frames and gives snapshots. A trail spans the whole run, with fewer points a second as that grows."""

    def __init__(self) -> None:
        self._start_over(0.0)

    def _start_over(self, time: float) -> None:
        self._start, self._time, self._count = time, 0.0, 0
        self._named = False  # The truth names the tags.
        self._present: dict[int, list[float]] = {}
        self._clouds: dict[int, Cloud] = {}
        self._names: dict[int, str] = {}
        self._trails: dict[int, Thinned[tuple[float, ...]]] = {}
        self._medians: Thinned[tuple[float, ...]] = Thinned(_TRAIL_POINTS)
        self._true_trails: dict[str, Thinned[tuple[float, ...]]] = {}
        self._truth = np.empty((0, 2))
        self._sensors: dict[Hashable, tuple[float, float, float, int]] = {}
        self._heard_once: set[int] = set()

    def add(self, frame: Moment) -> None:
        if not self._count or frame.time < self._start + self._time - _RESTART:
            self._start_over(frame.time)
        self._time, self._count = frame.time - self._start, self._count + 1
        ids, positions, names = frame.table.ids.tolist(), frame.table.positions, frame.table.names
        for target in self._present.keys() - ids if frame.gone is None else frame.gone:
            for kept in (self._present, self._clouds, self._names):
                kept.pop(target, None)
        self._named = self._named or not frame.truth.keys().isdisjoint(() if names is None else names)
        true = _matched_truth(frame, self._named)
        axes = ellipses(np.nan_to_num(frame.table.covariances, posinf=0.0, neginf=0.0))
        errors = np.linalg.norm(positions - true, axis=1)
        rows = np.column_stack([np.full(len(ids), self._time), positions, errors, axes[:, 0]])
        for row, target in enumerate(ids):
            if names is None or self._is_shown(target, names[row]):
                points = np.array(frame.particles[row][:PARTICLES, :2] if len(frame.particles) else np.empty((0, 2)))
                place = positions[row].copy()  # A view would keep the whole frame.
                self._clouds[target] = Cloud(place, points, place + _outline(*axes[row]), true[row].copy())
                _extend(self._trails, target, tuple(rows[row]))
        self._present.update(zip(ids, np.column_stack([positions, true]).tolist(), strict=True))
        if len(self._present) > len(self._clouds) and ids:
            self._medians.add(tuple(np.ma.median(np.ma.masked_invalid(rows), axis=0).filled(np.nan)))
        _forget(self._trails, len(self._clouds) + _RETIRED_TRAILS, self._clouds)
        self._add_truth(frame)
        self._add_sensors(frame)

    def snapshot(self) -> Snapshot:
        return Snapshot(
            self._time,
            dict(self._clouds),
            np.reshape([row for target, row in self._present.items() if target not in self._clouds], (-1, 4)),
            dict(self._names),
            {target: np.array(trail.items()) for target, trail in self._trails.items()},
            np.reshape(self._medians.items(), (-1, 5)),
            [np.array(trail.items()) for trail in self._true_trails.values()],
            self._truth,
            np.array([row[:3] for row in self._sensors.values()]).reshape(-1, 3),
        )

    def _is_shown(self, target: int, name: str) -> bool:
        """The first tags are shown in full, but one that was heard only once gives way to one that is heard again."""
        again = target in self._present
        self._heard_once.discard(target)
        if target not in self._names and again and self._heard_once and len(self._names) >= _TAGS_IN_FULL:
            passer_by = self._heard_once.pop()
            for kept in (self._clouds, self._names, self._trails):
                kept.pop(passer_by, None)
        if target not in self._names and len(self._names) < _TAGS_IN_FULL:
            self._names[target] = name
            self._heard_once = (self._heard_once & self._names.keys()) | (set() if again else {target})
        return target in self._names

    def _add_truth(self, frame: Moment) -> None:
        truth = frame.truth
        if self._named or len(truth) > limits.TARGETS:
            truth = {name: truth[name] for name in self._names.values() if name in truth}
        for name, position in truth.items():
            _extend(self._true_trails, name, (self._time, *position))
        _forget(self._true_trails, max(len(truth), len(self._names)) + _RETIRED_TRAILS, self._names.values())
        self._truth = _finite([cloud.truth for cloud in self._clouds.values()] if self._named else truth.values())

    def _add_sensors(self, frame: Moment) -> None:
        places = [(x, y) for x, y, *_ in np.asarray(frame.sensor_positions).tolist()]
        for key, (x, y), value in zip(frame.sensor_ids or places, places, frame.sensor_values, strict=False):
            if np.isfinite(x + y):
                self._sensors.pop(key, None)
                self._sensors[key] = (x, y, value, self._count)
        _forget(self._sensors, limits.SENSORS)
        if frame.sensor_ids is None:  # A moving sensor without an id would stay at every place that it has been.
            recent = self._count - _UNNAMED_SENSOR_FRAMES
            self._sensors = {key: row for key, row in self._sensors.items() if row[3] > recent}


def _extend(trails: dict[T, Thinned[tuple[float, ...]]], key: T, row: tuple[float, ...]) -> None:
    """Add a row, and move the trail to the end, so that the front holds those that have rested longest."""
    trails[key] = trails.pop(key) if key in trails else Thinned(_TRAIL_POINTS)
    trails[key].add(row)


def _forget(items: dict, most: int, spared: Container = ()) -> None:
    for key in list(islice((key for key in items if key not in spared), max(len(items) - most, 0))):
        del items[key]


def _outline(major: float, minor: float, angle: float) -> Array:
    """An ellipse around 0, as a closed line."""
    cos, sin = np.cos(angle), np.sin(angle)
    return _CIRCLE * (major, minor) @ np.array([[cos, sin], [-sin, cos]])


def _finite(points: Iterable[Array]) -> Array:
    stacked = np.array(list(points), dtype=float).reshape(-1, 2)
    return stacked[np.isfinite(stacked).all(axis=1)]


def _matched_truth(frame: Moment, by_name: bool) -> Array:
    """Each target's true position, by name or under the best matching, or NaN."""
    if by_name and frame.table.names is not None:
        return np.reshape([frame.truth.get(name, (np.nan, np.nan)) for name in frame.table.names], (-1, 2))
    positions, truth = frame.table.positions, _finite(frame.truth.values())
    matched = np.full(positions.shape, np.nan)
    rows, columns = linear_sum_assignment(np.nan_to_num(cdist(positions, truth), nan=1e300, posinf=1e300))
    matched[rows] = truth[columns]
    return matched
