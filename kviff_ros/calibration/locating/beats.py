"""When the targets rest, and how fast their readings change otherwise: both told from the readings alone."""

from dataclasses import dataclass

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, Index, Mask
from kviff_ros.core.readings import Array

_PAUSE = 100  # periods of silence after which a run of readings ends
_RESTS = (2048, 1024, 512, 256, 128, 64, 32)  # Periods. Over fewer, noise hides a walk.
_STEADY = 1.4  # At rest, the means of a stretch's quarters vary less than this many times as much as noise explains.
_LONGEST = 64  # periods in a step
_STILL = 1.3  # Readings whose mean square change has grown less than this since one period still show one place.


@dataclass(frozen=True, eq=False)
class Beats:
    """n readings in time as each tag's own rhythm counts it.

    Attributes:
        runs, counts: (n,) which unbroken run of one tag's readings each is in, and how many periods into it.
        links: (n,) a number for each pair of a run and a sensor.
        ranks: (n,) each reading's place among its sensor's, from 0 to 1: free of units and of wild values.
        order: The rows link after link, each in order of time.
    """

    runs: Index
    counts: Index
    links: Index
    ranks: Array
    order: Index

    @classmethod
    def of(cls, dataset: Dataset) -> "Beats":
        periods, ranks = _periods(dataset)[dataset.tags], np.empty(len(dataset))
        fresh = np.append(True, (np.diff(dataset.times) > _PAUSE * periods[1:]) | (np.diff(dataset.tags) != 0))
        runs = fresh.cumsum() - 1
        counts = np.rint((dataset.times - dataset.times[fresh][runs]) / periods).astype(np.intp)
        for rows in dataset.rows:
            ranks[rows] = np.searchsorted(np.sort(dataset.values[rows]), dataset.values[rows]) / max(len(rows), 1)
        links = runs * len(dataset.ids) + dataset.sensors
        return cls(runs, counts, links, ranks, np.argsort(links, kind="stable"))

    def rests(self) -> Index:
        """(n,) a number for each stretch in which the readings stay level, the longest found first; −1 elsewhere."""
        rests = np.full(len(self.runs), -1)
        for length in _RESTS:
            rows = self.order[rests[self.order] < 0]
            if not len(rows) or self.counts.max() < length / 2:
                continue
            ranks, quarters = self.ranks[rows], self.counts[rows] * 4 // length
            stretch = np.unique(self.runs[rows] * (quarters.max() + 1) + quarters // 4, return_inverse=True)[1]
            new_link = np.append(True, (np.diff(self.links[rows]) != 0) | (np.diff(stretch) != 0))
            new_quarter = new_link | np.append(True, np.diff(quarters) != 0)
            link_means, quarter_means = (_means(ranks, new.cumsum() - 1) for new in (new_link, new_quarter))
            jumps = np.where(new_link, 0, np.diff(ranks, prepend=0) ** 2 / 2)
            noise = np.bincount(stretch, jumps) / np.bincount(stretch, ~new_link).clip(1)
            freedom = np.bincount(stretch, new_quarter & ~new_link)
            level = np.bincount(stretch, (quarter_means - link_means) ** 2) <= _STEADY * noise * freedom
            level &= freedom >= 1.5 * np.bincount(stretch, new_link)  # The stretch is mostly filled.
            rests[rows] = np.where(level[stretch], rests.max() + 1 + stretch, -1)
        return rests

    def periods_in_a_step(self, moving: Mask) -> int:
        rows = self.order[moving[self.order]]
        ranks, links = self.ranks[rows], self.links[rows]

        def change(lag: int) -> float:
            same = links[lag:] == links[:-lag]
            return float(np.mean((ranks[lag:] - ranks[:-lag])[same] ** 2)) if same.sum() > len(rows) / 2 else np.inf

        periods, first = 1, change(1)
        while periods < _LONGEST and change(2 * periods) < _STILL * first:
            periods *= 2
        return periods


def _means(values: Array, groups: Index) -> Array:
    return (np.bincount(groups, values) / np.bincount(groups))[groups]


def _periods(dataset: Dataset) -> Array:
    """Each tag's median time between two readings of one sensor."""
    order = np.concatenate(dataset.rows)
    gaps, tags = np.diff(dataset.times[order]), dataset.tags[order]
    same = (np.diff(dataset.sensors[order]) == 0) & (np.diff(tags) == 0) & (gaps > 0)
    gaps, tags = gaps[same], tags[1:][same]
    counts = np.bincount(tags, minlength=dataset.tags.max() + 1)
    middles = np.append(gaps[np.lexsort((gaps, tags))], 1.0)[counts.cumsum() - counts + counts // 2]
    return np.where(counts > 0, middles, 1.0)
