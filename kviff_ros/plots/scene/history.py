"""What a picture remembers of the frames so far, in bounded memory."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from kviff_ros.core import limits
from kviff_ros.core.readings import Array
from kviff_ros.evaluation.scores import CHI2_95
from kviff_ros.plots.scene.moment import PARTICLES, Moment

T = TypeVar("T")
_TRAIL_POINTS, _RETIRED_TRAILS, _UNNAMED_SENSOR_FRAMES = 1000, 24, 100
_RESTART = 1.0  # Seconds back in time.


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
        trails: Rows of time, x, y, error and the ellipse's longer radius, for present and some retired targets.
        true_trails: Rows of time, x, y.
        truth: (n, 2) of the true targets that are present.
        sensors: Rows of x, y and the latest value.
    """

    time: float
    clouds: dict[int, Cloud]
    trails: dict[int, Array]
    true_trails: list[Array]
    truth: Array
    sensors: Array


class History:
    """Takes frames and gives snapshots. A trail spans the whole run, with fewer points a second as that grows."""

    def __init__(self) -> None:
        self._frame: Moment | None = None
        self._start, self._count = 0.0, 0
        self._start_over(0.0)

    def add(self, frame: Moment) -> None:
        if self._frame is None or frame.time < self._frame.time - _RESTART:
            self._start_over(frame.time)
        self._frame, self._count = frame, self._count + 1
        time = frame.time - self._start
        errors = np.linalg.norm(frame.positions - _matched_truth(frame), axis=1) if len(frame.ids) else ()
        for target, position, covariance, error in zip(
            frame.ids, frame.positions, frame.covariances, errors, strict=True
        ):
            radius = float(np.linalg.norm(_radii(covariance)[:, 1]))
            _extend(self._trails, target, (time, *position, error, radius))
        for name, position in frame.truth.items():
            _extend(self._true_trails, name, (time, *position))
        _forget(self._trails, len(frame.ids) + _RETIRED_TRAILS)
        _forget(self._true_trails, len(frame.truth) + _RETIRED_TRAILS)
        self._add_sensors(frame)

    def snapshot(self) -> Snapshot:
        frame = self._frame or Moment(0.0)
        particles = frame.particles if len(frame.particles) == len(frame.ids) else [np.empty((0, 2))] * len(frame.ids)
        turn = np.linspace(0, 2 * np.pi, 49)
        circle = np.stack([np.cos(turn), np.sin(turn)], axis=1)
        clouds = {
            target: Cloud(position, np.array(points[:PARTICLES, :2]), position + circle @ _radii(covariance).T, true)
            for target, position, covariance, points, true in zip(
                frame.ids, frame.positions, frame.covariances, particles, _matched_truth(frame), strict=True
            )
        }
        return Snapshot(
            frame.time - self._start,
            clouds,
            {target: np.array(trail.items()) for target, trail in self._trails.items()},
            [np.array(trail.items()) for trail in self._true_trails.values()],
            _true_points(frame),
            np.array([row[:3] for row in self._sensors.values()]).reshape(-1, 3),
        )

    def _start_over(self, time: float) -> None:
        self._start, self._count = time, 0
        self._trails: dict[int, Thinned[tuple[float, ...]]] = {}
        self._true_trails: dict[str, Thinned[tuple[float, ...]]] = {}
        self._sensors: dict[Hashable, tuple[float, float, float, int]] = {}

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


def _forget(items: dict, most: int) -> None:
    while len(items) > most:
        del items[next(iter(items))]


def _radii(covariance: Array) -> Array:
    """The 95% ellipse's shorter and longer half axis, as columns."""
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0))
    return directions * np.sqrt(CHI2_95 * variances.clip(0))


def _true_points(frame: Moment) -> Array:
    points = np.array(list(frame.truth.values()), dtype=float).reshape(-1, 2)
    return points[np.isfinite(points).all(axis=1)]


def _matched_truth(frame: Moment) -> Array:
    """Each target's true position under the best matching, or NaN."""
    positions, truth = np.reshape(frame.positions, (-1, 2)), _true_points(frame)
    matched = np.full(positions.shape, np.nan)
    rows, columns = linear_sum_assignment(np.nan_to_num(cdist(positions, truth), nan=1e300, posinf=1e300))
    matched[rows] = truth[columns]
    return matched
