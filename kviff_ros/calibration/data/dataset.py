"""A recording as one table: each reading beside where its sensor and the targets were."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from kviff_ros.core.readings import Array

Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Dataset:
    """n finite readings in order of time, from S sensors, of K targets at a time.

    Tags do not disturb each other, so their readings stand one tag after another, on a clock that leaves a long pause
    between two tags, and K is 1.

    Attributes:
        ids: The S sensors, whether or not they have readings.
        scale: linear, db or counts.
        times, values: (n,).
        sensors: (n,) rows of `ids`.
        origins: (n, 3) where the sensor was.
        targets: (n, K, 2) true or inferred positions; NaN for a target that was absent.
        tags: (n,) rows of `names`; 0 for summed readings.
        names: The tags; empty for summed readings.
        layout: (S, 3) the sensors' declared positions, NaN where there is none.
        delays: (S,) the seconds that have been taken off each sensor's stamps, if any.
    """

    ids: tuple[str, ...]
    scale: str
    times: Array
    values: Array
    sensors: Index
    origins: Array
    targets: Array
    tags: Index
    names: tuple[str, ...] = ()
    layout: Array | None = None
    delays: Array | None = None

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: Mask | Index) -> "Dataset":
        columns = ("times", "values", "sensors", "origins", "targets", "tags")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

    def with_heard_tags(self) -> "Dataset":
        """Without the names that no reading has."""
        if not self.names:
            return self
        heard, tags = np.unique(self.tags, return_inverse=True)
        return replace(self, tags=tags, names=tuple(self.names[tag] for tag in heard))

    @property
    def sources(self) -> int:
        """How many transmitters there are, each with a strength of its own."""
        return len(self.names) or self.targets.shape[1]

    @property
    def source_of(self) -> Index:
        """(n, K) the transmitter at each of `targets`."""
        return self.tags[:, None] + np.arange(self.targets.shape[1])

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
        """(S, 3) each sensor's median position; as declared, or else NaN, for one without readings."""
        places = np.full((len(self.ids), 3), np.nan) if self.layout is None else self.layout.copy()
        for sensor, rows in enumerate(self.rows):
            if len(rows):
                places[sensor] = np.median(self.origins[rows], axis=0)
        return places

    @cached_property
    def spacing(self) -> float:
        """The usual distance from a sensor to its second nearest neighbour: the site's own unit of length."""
        places = np.unique(self.places[np.isfinite(self.places[:, 0]), :2], axis=0)
        if len(places) > 1:
            return float(np.median(KDTree(places).query(places, [min(3, len(places))])[0]))
        return float(np.ptp(np.concatenate([self.origins[:, :2], self.walk]), axis=0).max()) / 2 or 1.0

    def tiles(self, side: float) -> Index:
        """(n,) a number for the square of this side in which each reading's first target was."""
        first = self.targets[np.arange(len(self)), self.present.argmax(axis=1)]
        column, row = ((first - first.min(axis=0)) // side).astype(np.int64).T
        return np.unique(row * (column.max() + 1) + column, return_inverse=True)[1]

    @cached_property
    def variety(self) -> float:
        """From how many different places the average sensor heard a target, each a quarter of the spacing wide."""
        offsets = (self.targets - self.origins[:, None, :2])[self.present] // (self.spacing / 4)
        sensors = np.broadcast_to(self.sensors[:, None], self.present.shape)[self.present]
        return len(np.unique(offsets @ [1, 1j * len(self.ids)] + 1j * sensors)) / len(np.unique(sensors))

    def blocks(self, count: int) -> Index:
        """(n,) each reading's stretch, when the walk is cut into `count` with equally many readings."""
        return np.searchsorted(self.times, self.times) * count // len(self)

    def quantiles(self, values: Array, share: float) -> Array:
        """(S,) a quantile of (n,) values for each sensor; the others' median for a sensor without readings."""
        found = np.array([np.quantile(values[rows], share) if len(rows) else np.nan for rows in self.rows])
        return np.where(np.isnan(found), np.nanmedian(found), found)
