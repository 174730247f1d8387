"""Gathering readings that trickle in into one update."""

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.scan import Scan

_MOST_PARTS = 1024  # Parts are merged past this many, so a stream with one stamp cannot fill the memory.


class Window:
    """The readings since the last update. Several of one sensor are averaged."""

    def __init__(self, length: float) -> None:
        self._length = length
        self._parts: list[Scan] = []
        self._rows: set[int] = set()
        self._start = 0.0

    def __bool__(self) -> bool:
        return bool(self._parts)

    def ends_before(self, time: float) -> bool:
        # The margin keeps rounding from merging scans that are exactly one window apart.
        return bool(self._parts) and time - self._start > self._length * 0.999

    def holds(self, rows: NDArray[np.intp]) -> bool:
        return len(self._rows) >= len(rows) and self._rows.issuperset(rows.tolist())

    def add(self, scan: Scan) -> None:
        if not self._parts:
            self._start = scan.time
        self._parts.append(scan)
        self._rows.update(scan.rows.tolist())
        if len(self._parts) > _MOST_PARTS:
            self._parts = [_merged(self._parts)]

    def close(self) -> Scan:
        """Empty the window into one scan of its usable readings, stamped with the newest of them."""
        parts, self._parts, self._rows = self._parts, [], set()
        return _merged(parts)


def _merged(parts: list[Scan]) -> Scan:
    usable = [part.only(np.isfinite(part.values)) for part in parts]
    if len(parts) == 1 and len(set(parts[0].rows.tolist())) == len(parts[0].rows):
        return usable[0]
    time = max((part.time for part in usable if len(part.rows)), default=parts[0].time)
    rows, where = np.unique(np.concatenate([part.rows for part in usable]), return_inverse=True)
    columns = np.vstack([np.column_stack([part.values, part.positions]) for part in usable])
    repeats = np.concatenate([part.repeats for part in usable])
    total = np.bincount(where, repeats, len(rows)).astype(np.float64)
    means = np.zeros((len(rows), 4))
    np.add.at(means, where, columns * (repeats / total[where])[:, None])
    return Scan(time, rows, means[:, 0], means[:, 1:], total)
