"""A recording as one table: each reading beside where its sensor and the targets were."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from kviff_ros.core.readings import Array, Index, Mask
from kviff_ros.models.scale import Scale


@dataclass(frozen=True, eq=False)
class Dataset:
    """n finite readings in order of time, from S sensors, of K targets at a time.

    Tags do not disturb each other, so their readings stand one tag after another, on a clock that leaves a long pause
    between two tags, and K is 1.

    Attributes:
        ids: The S sensors, whether or not they have readings.
        times, stamps, values: (n,). The stamps are as they were read.
        sensors: (n,) rows of `ids`.
        origins: (n, 3) where the sensor was.
        targets: (n, K, 2) true positions; NaN for a target that was absent, or whose place is not known.
        floors, rooms: (n,) the true ones' names; empty where they are not known.
        tags: (n,) rows of `names`; 0 for summed readings.
        names: The tags; empty for summed readings.
        layout: (S, 3) the sensors' declared positions, NaN where there is none.
        delays: (S,) the seconds that have been taken off each sensor's stamps, if any.
    """

    ids: tuple[str, ...]
    scale: Scale
    times: Array
    stamps: Array
    values: Array
    sensors: Index
    origins: Array
    targets: Array
    floors: NDArray[np.str_]
    rooms: NDArray[np.str_]
    tags: Index
    names: tuple[str, ...] = ()
    layout: Array | None = None
    delays: Array | None = None

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: Mask | Index) -> "Dataset":
        columns = ("times", "stamps", "values", "sensors", "origins", "targets", "floors", "rooms", "tags")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

    def with_heard_tags(self) -> "Dataset":
        """Without the names that no reading has."""
        if not self.names:
            return self
        heard, tags = np.unique(self.tags, return_inverse=True)
        return replace(self, tags=tags, names=tuple(self.names[tag] for tag in heard))

    @cached_property
    def present(self) -> Mask:
        """(n, K) which targets were there."""
        return np.isfinite(self.targets[..., 0])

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
        if len(places) > 2:  # Sensors that share a mast are no neighbours, so the site's size bounds it too.
            even = np.hypot(*np.ptp(np.quantile(places, [0.1, 0.9], axis=0), axis=0)) / np.sqrt(len(places)) / 1.5
            return max(float(np.median(KDTree(places).query(places, [3])[0])), float(even))
        return float(np.ptp(np.concatenate([self.origins[:, :2], self.walk]), axis=0).max()) / 2 or 1.0

    @cached_property
    def sensors_move(self) -> bool:
        return bool((np.abs(self.origins - self.places[self.sensors]) > 2e-3 * self.spacing).any())

    @cached_property
    def links(self) -> tuple[Index, Mask]:
        """The rows link after link, where a link is one sensor and one tag; and which of them continue a link."""
        order = np.concatenate(self.rows)
        return order, np.append(False, (np.diff(self.sensors[order]) == 0) & (np.diff(self.tags[order]) == 0))

    @cached_property
    def turns(self) -> Array:
        """(n,) the time in which a sensor reports the reading's tag once. Longer gaps hold missed packets."""
        order, continues = self.links
        gaps = np.diff(self.times[order], prepend=0)
        timed = continues & (gaps > 0)
        gaps, tags = gaps[timed], self.tags[order][timed]
        counts = np.bincount(tags, minlength=self.tags.max() + 1)
        lower = np.append(gaps[np.lexsort((gaps, tags))], 1.0)[counts.cumsum() - counts + counts * 3 // 10]
        return np.where(counts > 0, lower, np.median(lower))[self.tags]

    @cached_property
    def ticks(self) -> Index:
        """(n,) the number of each reading's turn. Sensors that report in a burst share one, whatever their jitter."""
        steps = np.diff(self.times, prepend=self.times[0]) / self.turns
        counted, elapsed = np.rint(steps).cumsum(), steps.cumsum()
        brief = steps < 10
        in_bursts = np.rint(steps[brief]).sum() > 0.8 * steps[brief].sum()
        return (counted if in_bursts else elapsed).astype(np.intp)

    def quantiles(self, values: Array, share: float) -> Array:
        """(S,) a quantile of (n,) values for each sensor; the others' median for a sensor without readings."""
        found = np.array([np.quantile(values[rows], share) if len(rows) else np.nan for rows in self.rows])
        return np.where(np.isnan(found), np.nanmedian(found), found)


def rounded(values: Any, digits: int = 5) -> Any:
    """Plain floats with few digits, for a file that people read."""
    return [rounded(value, digits) for value in values] if np.ndim(values) else float(f"{values:.{digits}g}")
