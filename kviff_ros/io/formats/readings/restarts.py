"""Finding the rows at which a recording starts again, as when a bag loops or a simulator restarts."""

import math
from collections import deque
from itertools import islice, pairwise

import numpy as np

from kviff_ros.io.formats.readings.rows import Samples

_JUMP = 1.0  # Seconds. A smaller step back is jitter.
_RUN_STAMPS = 10
_MOST_PAIRS = 10_000


class _Stretch:
    """Rows between two jumps back in time. Its ends are taken two stamps in, which a stray stamp cannot move."""

    def __init__(self, first_row: int) -> None:
        self.first_row, self.stamps, self.start = first_row, 0, math.nan
        self.latest: deque[float] = deque([-math.inf], maxlen=3)
        self.pairs: set[tuple[str, str]] = set()

    def add(self, block: Samples, rows: slice) -> None:
        if len(self.pairs) < _MOST_PAIRS:
            self.pairs.update(islice(zip(block.sensors[rows], block.tags[rows], strict=True), _MOST_PAIRS))
        newest = np.maximum.accumulate(np.append(self.latest[-1], block.times[rows]))
        stamps = newest[1:][newest[1:] > newest[:-1]]
        if self.stamps < 3 <= self.stamps + len(stamps):
            self.start = stamps[2 - self.stamps]
        self.stamps += len(stamps)
        self.latest.extend(stamps[-3:].tolist())

    def repeats(self, other: "_Stretch") -> bool:
        """Whether the same sensors hear the same tags through the same time again, which no order of one run does."""
        if min(self.stamps, other.stamps) < _RUN_STAMPS or 2 * len(self.pairs & other.pairs) <= len(self.pairs):
            return False
        spans = self.latest[0] - self.start, other.latest[0] - other.start
        overlap = min(self.latest[0], other.latest[0]) - max(self.start, other.start)
        return self.start <= other.start + min(spans) / 10 and overlap > min(spans) / 2


class Restarts:
    """Sees a file's rows in their order, and tells its runs apart."""

    def __init__(self) -> None:
        self.rows = 0
        self._starts = [0]
        self._before, self._current = _Stretch(0), _Stretch(0)

    def note(self, block: Samples) -> None:
        jumps, newest = [], self._current.latest[-1]
        for row, time in enumerate(block.times.tolist()):
            if time > newest:
                newest = time
            elif time < newest - _JUMP:
                jumps.append(row)
                newest = time
        self._current.add(block, slice(jumps[0] if jumps else None))
        for start, end in pairwise([*jumps, len(block.times)]):
            is_whole = end < len(block.times)
            if is_whole and end - start < _RUN_STAMPS and not self._current.stamps:
                continue  # Shuffled rows make many stretches, none of which is long enough to be a run.
            self._close(self.rows + start)
            if not is_whole or end - start >= _RUN_STAMPS:
                self._current.add(block, slice(start, end))
        self.rows += len(block.times)

    def bounds(self) -> list[int]:
        """The first row of each run, and the number of rows."""
        self._close(self.rows)
        return [*self._starts, self.rows]

    def _close(self, row: int) -> None:
        if self._current.repeats(self._before):
            self._starts.append(self._current.first_row)
        self._before, self._current = self._current, _Stretch(row)
