"""Rows put in order of time, in a fixed amount of memory however many there are."""

import math
import sqlite3
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import pairwise
from typing import NamedTuple

Progress = Callable[[int, int], None]
"""Told how many items are done, and how many there are."""

_JUMP = 1.0  # Seconds. A smaller step back is jitter.
_RUN_STAMPS = 10


class Sample(NamedTuple):
    """One reading. `rank` is the sensor's row in the layout, and the position is NaN where none is given."""

    time: float
    rank: int
    sensor: str
    value: float
    x: float = math.nan
    y: float = math.nan
    z: float = math.nan


def in_order(samples: Iterable[Sample], progress: Progress | None = None) -> Iterator[Sample]:
    """Sort by every field, so that the order given leaves no trace. Runs that each start the clock again stay apart.

    SQLite does the work, in a temporary file that it deletes even if the process is killed.
    """
    runs = _Runs()
    try:
        with closing(sqlite3.connect("", check_same_thread=False)) as store:
            store.executescript(
                "PRAGMA temp_store = FILE; PRAGMA journal_mode = OFF; PRAGMA cache_size = -1024;"
                "CREATE TABLE samples (time, rank, sensor, value, x, y, z);"
            )
            store.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, ?, ?, ?)", map(runs.note, samples))
            query = "SELECT * FROM samples WHERE rowid > ? AND rowid <= ? ORDER BY 1, 2, 3, 4, 5, 6, 7"
            for start, end in pairwise(runs.bounds()):
                for done, row in enumerate(store.execute(query, (start, end)), start + 1):
                    if progress is not None:
                        progress(done, runs.rows)
                    yield Sample._make(math.nan if cell is None else cell for cell in row)  # SQLite's NaN is NULL.
    except sqlite3.OperationalError as error:
        raise OSError(f"cannot sort the readings in the temporary folder, which TMPDIR names: {error}") from None


class _Stretch:
    """Rows between two jumps back in time. Its ends are taken two stamps in, which a stray stamp cannot move."""

    def __init__(self, first_row: int) -> None:
        self.first_row, self.stamps, self.start = first_row, 0, math.nan
        self.latest: deque[float] = deque([-math.inf], maxlen=3)
        self.sensors: set[str] = set()

    def add(self, sample: Sample) -> None:
        if len(self.sensors) < 10_000:
            self.sensors.add(sample.sensor)
        if sample.time > self.latest[-1]:
            self.latest.append(sample.time)
            self.stamps += 1
            if self.stamps == 3:
                self.start = sample.time

    def repeats(self, other: "_Stretch") -> bool:
        """Whether the same sensors go through the same time again from its start, which no sorting of one run does."""
        if min(self.stamps, other.stamps) < _RUN_STAMPS or 2 * len(self.sensors & other.sensors) <= len(self.sensors):
            return False
        spans = self.latest[0] - self.start, other.latest[0] - other.start
        overlap = min(self.latest[0], other.latest[0]) - max(self.start, other.start)
        return self.start <= other.start + min(spans) / 10 and overlap > min(spans) / 2


class _Runs:
    """Finds the rows at which a recording starts again, as when a bag loops or a simulator restarts."""

    def __init__(self) -> None:
        self.rows = 0
        self._starts = [0]
        self._before, self._current = _Stretch(0), _Stretch(0)

    def note(self, sample: Sample) -> Sample:
        if sample.time < self._current.latest[-1] - _JUMP:
            self._close()
        self._current.add(sample)
        self.rows += 1
        return sample

    def bounds(self) -> list[int]:
        self._close()
        return [*self._starts, self.rows]

    def _close(self) -> None:
        if self._current.repeats(self._before):
            self._starts.append(self._current.first_row)
        self._before, self._current = self._current, _Stretch(self.rows)
