"""A calibration walk as one table: each reading beside where its sensor and the targets were."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.readings import Array

Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Dataset:
    """n finite readings in order of time, from S sensors, of K targets.

    Attributes:
        ids: The S sensors, whether or not they have readings.
        scale: linear, db or counts.
        times, values: (n,).
        sensors: (n,) rows of `ids`.
        origins: (n, 3) where the sensor was.
        targets: (n, K, 2) true positions; NaN for a target that was absent.
    """

    ids: tuple[str, ...]
    scale: str
    times: Array
    values: Array
    sensors: Index
    origins: Array
    targets: Array

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: Mask | Index) -> "Dataset":
        columns = ("times", "values", "sensors", "origins", "targets")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

    @cached_property
    def present(self) -> Mask:
        """(n, K) which targets were there."""
        return np.isfinite(self.targets[..., 0])

    @cached_property
    def squared_ranges(self) -> Array:
        """(n, K) squared distances over the floor, without heights; 0 for an absent target."""
        return np.nan_to_num(((self.targets - self.origins[:, None, :2]) ** 2).sum(axis=2))

    @cached_property
    def rows(self) -> list[Index]:
        """Each sensor's rows."""
        ends = np.bincount(self.sensors, minlength=len(self.ids)).cumsum()
        return np.split(np.argsort(self.sensors, kind="stable"), ends[:-1])

    @cached_property
    def walk(self) -> Array:
        """(w, 2) every true position."""
        return self.targets[self.present]

    @cached_property
    def places(self) -> Array:
        """(S, 3) each sensor's median position; NaN for one without readings."""
        return np.array([np.median(self.origins[rows], axis=0) if len(rows) else [np.nan] * 3 for rows in self.rows])

    def blocks(self, count: int) -> Index:
        """(n,) each reading's stretch, when the walk is cut into `count` with equally many readings."""
        return np.searchsorted(self.times, self.times) * count // len(self)

    def quantiles(self, values: Array, share: float) -> Array:
        """(S,) a quantile of (n,) values for each sensor; the others' median for a sensor without readings."""
        found = np.array([np.quantile(values[rows], share) if len(rows) else np.nan for rows in self.rows])
        return np.where(np.isnan(found), np.nanmedian(found), found)
