"""What comes out of the tracker."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import repeat
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.readings import Array

if TYPE_CHECKING:
    from torch import Tensor

CHI2_95 = 5.991464547107979  # A 2D Gaussian has 95% of its mass within this squared Mahalanobis distance.


@dataclass(frozen=True, eq=False)
class Target:
    """One target, in the sensors' coordinates.

    Attributes:
        id: Counts up from 0, and is never used for another target.
        position: (2,) mean.
        covariance: (2, 2) of the position.
        velocity: (2,) mean; the motion model's own velocity where the state holds none.
        velocity_covariance: (2, 2).
        strength: The emitted amplitude as a multiple of `signal.amplitude`.
        name: Its tag, or None.
        time: The stamp of its newest reading.
        room, room_probability: The most probable of `floor.rooms`; None outside all of them, and off the site.
        floor: The most probable floor, on a site with several; otherwise None.
        inside: The chance that it is on the site at all.
    """

    id: int
    position: Array
    covariance: Array
    velocity: Array
    velocity_covariance: Array
    strength: float
    name: str | None
    time: float
    room: str | None
    room_probability: float | None
    floor: str | None
    inside: float


@dataclass(frozen=True, eq=False)
class TargetTable:
    """The fields of K `Target`s as columns, for code that handles thousands. None or a number holds for all."""

    ids: NDArray[np.int64]
    positions: Array
    covariances: Array
    velocities: Array
    velocity_covariances: Array
    strengths: Array
    names: Sequence[str] | None
    times: Array
    rooms: Sequence[str | None] | None = None
    room_probabilities: Array | None = None
    floors: Sequence[str] | None = None
    inside: Array | float = 1.0

    @classmethod
    def of(
        cls, ids: Any, means: Array, covariances: Array, times: Any, names: Sequence[str] | None = None
    ) -> "TargetTable":
        """From (K, 5) means of x, y, vx, vy and the strength, and the covariances of at least the first four."""
        position, velocity = (means[:, :2], covariances[:, :2, :2]), (means[:, 2:4], covariances[:, 2:4, 2:4])
        return cls(np.array(ids, np.int64), *position, *velocity, means[:, 4], names, np.full(len(means), times))

    @classmethod
    def empty(cls) -> "TargetTable":
        return cls.of([], np.empty((0, 5)), np.empty((0, 4, 4)), 0.0, [])

    def __len__(self) -> int:
        return len(self.ids)

    def numbers(self) -> dict[str, Array]:
        """Each (K,) column of numbers, by the name that it has in files and messages. NaN is not known."""
        in_room = np.nan if self.room_probabilities is None else self.room_probabilities
        return {
            "time": self.times,
            "x": self.positions[:, 0],
            "y": self.positions[:, 1],
            "var_x": self.covariances[:, 0, 0],
            "cov_xy": self.covariances[:, 0, 1],
            "var_y": self.covariances[:, 1, 1],
            "vx": self.velocities[:, 0],
            "vy": self.velocities[:, 1],
            "strength": self.strengths,
            "inside": np.full(len(self), self.inside),
            "room_probability": np.full(len(self), in_room),
        }

    def rows(self) -> tuple[Target, ...]:
        return tuple(map(Target, *(_cells(getattr(self, column.name)) for column in fields(self))))


def _cells(column: Any) -> Iterable[Any]:
    """A column's values, as plain Python numbers where each is a single one."""
    if column is None or isinstance(column, float):
        return repeat(column)
    return column.tolist() if getattr(column, "ndim", 0) == 1 else column


class Evidence(NamedTuple):
    """What K tags' sensors said, as (fields, K, sensors, 1) tables of `likelihood.Heard` and `likelihood.Missed`."""

    heard: Any
    missed: Any


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of one update.

    Attributes:
        time: The stamp of the newest reading used.
        table: `targets` as columns.
        state: The whole mean state, target after target.
        ess: The share of particles that carried weight, from 0 to 1.
        fit: The mean squared residual in units of the noise: about 1 when the model explains the readings.
        searching: The readings do not fit the targets, or one was just found again somewhere else.
        ensemble, origin: (N, K, s) equally weighted states on the filter's device: x and y counted from the (2,)
            `origin`, then the rest of the motion model's state. Nothing changes them later.
        surprise: (m,) each reading's distance from what the others and the prediction imply, in standard deviations.
        sensor_ids, sensor_positions, sensor_values: The m readings used; positions are (m, 3).
        novelty: (m,) the share of each reading that does not repeat earlier ones. None is 1 for all.
        sources: (m, 2) the position of each reading's target, where readings have one each.
        evidence: Of tags, the readings and the silences in the form that the likelihood takes, for a smoother.
        gone: The ids of the tags that have timed out since the last estimate.
        mobility: (K,) the share of the motion model's movement that each target was given since its last update: 0
            for one at rest. None is 1 for all.
        floors: (N, K) the number of each particle's floor, on a site with several.
        stages: While `Tracker.keeps_stages` is set, the (N, K, 2) positions that the update went through, counted from
            `origin`: "predicted", and "kalman" where a Kalman step started the flow. Otherwise empty.
    """

    time: float
    table: TargetTable
    state: Array
    ess: float
    fit: float
    searching: bool
    ensemble: "Tensor"
    surprise: Array
    sensor_ids: tuple[str, ...] = ()
    sensor_positions: Array = field(default_factory=lambda: np.empty((0, 3)))
    sensor_values: Array = field(default_factory=lambda: np.empty(0))
    origin: Array = field(default_factory=lambda: np.zeros(2))
    novelty: Array | None = None
    sources: Array | None = None
    evidence: Evidence | None = None
    gone: tuple[int, ...] = ()
    mobility: Array | None = None
    floors: "Tensor | None" = None
    stages: dict[str, "Tensor"] = field(default_factory=dict)

    @cached_property
    def targets(self) -> tuple[Target, ...]:
        """In order of id. Of tags, those that this update heard."""
        return self.table.rows()

    def particles(self, most: int | None = None) -> Array:
        """Fetch up to `most` particles of each target from the filter's device, as (targets, particles, 2)."""
        return self.ensemble[:most, :, :2].transpose(0, 1).cpu().numpy() + self.origin


def ellipses(covariances: Array) -> Array:
    """The 95% ellipses of (K, 2, 2), as (K, 3): the longer semi-axis, the shorter, and the angle of the longer."""
    var_x, cov_xy, _, var_y = covariances.reshape(-1, 4).T
    mean, spread = (var_x + var_y) / 2, np.hypot((var_x - var_y) / 2, cov_xy)
    major, minor = np.sqrt(CHI2_95 * np.maximum([mean + spread, mean - spread], 0.0))
    return np.column_stack([major, minor, np.arctan2(2 * cov_xy, var_x - var_y) / 2])
