"""Puts a file's samples in order of time, run by run, and cuts them into the readings of each stamp."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice, pairwise, repeat
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Index, Readings
from kviff_ros.io.formats.readings import Samples
from kviff_ros.io.sorting import Columns, joined, part

_JUMP = 1.0  # Seconds. A smaller step back is jitter.
_RUN_STAMPS = 10
_MOST_PAIRS = 10_000
MOST_TAGGED = 4_000_000  # Rows of tags that share a stamp: 100,000 tags that 40 sensors hear.
_LONE = 183 * 86_400.0  # A stamp this many seconds from every other one is a clock's fault, not a pause.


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


def whole_stamps(path: Path, blocks: Iterable[Columns], ranks: Mapping[str, int], tagged: bool) -> Iterator[Samples]:
    """Blocks that split no stamp. Its rows go by tag, by the layout and by value, so their order leaves no trace."""
    most = MOST_TAGGED if tagged else limits.POINTS_PER_MESSAGE
    waiting: list[Columns] = []
    rows, time = 0, math.nan  # Of the last stamp so far.
    for block in blocks:
        times = block[0]
        rows = rows * (times[0] == time) + int(np.searchsorted(times, times[0], "right"))
        if rows > most:
            raise InputError(f"{path} has more readings at time {times[0]} than the limit of {most}")
        if cut := int(np.searchsorted(times, times[-1])):
            waiting.append(part(block, slice(cut)))
            rows = len(times) - cut
        if waiting and times[-1] != time:
            yield _ordered(Samples(*joined(waiting)), ranks)
            waiting = []
        waiting.append(part(block, slice(cut, None)))
        time = times[-1]
    if waiting:
        yield _ordered(Samples(*joined(waiting)), ranks)


def readings_of(block: Samples, tagged: bool) -> Iterator[Readings]:
    """A `Readings` for each stamp. A stamp with more rows than one can hold gives several, with each tag in one."""
    sensors, tags = tuple(block.sensors.tolist()), tuple(block.tags.tolist())
    bounds = np.append(np.flatnonzero(np.diff(block.times, prepend=np.nan)), len(tags))
    for stamp in np.flatnonzero(np.diff(bounds) > limits.POINTS_PER_MESSAGE)[::-1]:
        bounds = np.insert(bounds, stamp + 1, list(_cuts(tags, *bounds[stamp : stamp + 2].tolist())))
    # Every row may have a stamp of its own, so the loop over them is left to `map`.
    rows = list(map(slice, bounds[:-1].tolist(), bounds[1:].tolist()))
    values, positions = block.numbers[:, 0].copy(), block.numbers[:, 1:] if block.numbers.shape[1] > 1 else None
    columns: tuple[Any, ...] = values, sensors, positions, tags if tagged else None
    parts = (repeat(None) if column is None else map(column.__getitem__, rows) for column in columns)
    return map(Readings, block.times[bounds[:-1]].tolist(), *parts)


def without_lone_stamps(path: Path, blocks: Iterable[Samples], faults: Faults) -> Iterator[Samples]:
    """Sorting moves a stray stamp to an end of the file, where the tracker could not tell it from a pause."""
    before = math.inf
    for block, following in pairwise(chain((block for block in blocks if len(block.times)), [None])):
        assert block is not None
        stamps, rows = np.unique(block.times, return_inverse=True)
        gaps = np.abs(np.diff(stamps, prepend=before, append=following.times[0] if following else math.inf))
        nearest, before = np.minimum(gaps[:-1], gaps[1:])[rows], stamps[-1]
        if (lone := (nearest > _LONE) & (nearest < math.inf)).any():
            message = f"the time {block.times[lone][0]} is {nearest[lone][0] / 86_400:.0f} days from any other"
            faults.report("stray stamp", f"{path}: {message}", int(lone.sum()))
            block = Samples(*part(block, ~lone))
        yield block


def _cuts(tags: tuple[str, ...], start: int, end: int) -> Iterator[int]:
    while (limit := start + limits.POINTS_PER_MESSAGE) < end:
        first = tags.index(tags[limit], start)
        yield (start := first if first > start else limit)


def _ordered(block: Samples, ranks: Mapping[str, int]) -> Samples:
    if np.diff(block.times).all():
        return block
    sensors = _ranked(block.sensors, lambda name: (ranks.get(name, len(ranks)), name))
    return Samples(*part(block, np.lexsort((*block.numbers.T[::-1], sensors, _ranked(block.tags), block.times))))


def _ranked(names: NDArray[np.object_], key: Callable[[str], Any] | None = None) -> Index:
    listed = names.tolist()
    rank = {name: place for place, name in enumerate(sorted(set(listed), key=key))}
    return np.fromiter(map(rank.__getitem__, listed), np.intp, len(listed))
