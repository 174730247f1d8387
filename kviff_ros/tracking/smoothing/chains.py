"""The rows of many estimates as one chain of updates per target."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.estimate import Estimate

Index = NDArray[np.intp]


class Chains:
    """The R rows of some estimates, table after table.

    Attributes:
        successors: (R,) the row of the same target's next update, or −1.
        dts, mobility: (R,) the time to that update, and the share of the motion model's movement on the way.
    """

    def __init__(self, estimates: Sequence[Estimate]) -> None:
        ids, times = (np.concatenate([getattr(e.table, name) for e in estimates]) for name in ("ids", "times"))
        mobility = np.concatenate([np.ones(len(e.table)) if e.mobility is None else e.mobility for e in estimates])
        order = np.argsort(ids, kind="stable")
        goes_on = np.append((np.diff(ids[order]) == 0) & (np.diff(times[order]) >= 0), False)
        self.successors, self._depths = np.full(len(ids), -1), np.zeros(len(ids), np.intp)
        self.successors[order[goes_on]] = order[1:][goes_on[:-1]]
        ends, places = np.flatnonzero(~goes_on), np.arange(len(ids))
        self._depths[order] = ends[np.searchsorted(ends, places)] - places
        self.dts, self.mobility = times[self.successors] - times, mobility[self.successors]

    def backwards(self, most: int) -> Iterator[tuple[int, Index]]:
        """Batches of up to `most` rows that are equally many updates from their chains' ends, with that number.

        Every row that has a successor comes after it.
        """
        order = np.argsort(self._depths, kind="stable")
        levels = np.split(order, np.cumsum(np.bincount(self._depths))[:-1])
        for depth, rows in enumerate(levels[1:], 1):
            yield from ((depth, rows[start : start + most]) for start in range(0, len(rows), most))
