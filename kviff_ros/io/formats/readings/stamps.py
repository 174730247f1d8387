"""Sorted samples, cut into the readings of each stamp."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, pairwise, repeat
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.readings.rows import Samples
from kviff_ros.io.sorting import Columns, joined, part

MOST_TAGGED = 4_000_000  # Rows of tags that share a stamp: 100,000 tags that 40 sensors hear.
_LONE = 183 * 86_400.0  # A stamp this many seconds from every other one is a clock's fault, not a pause.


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


def _ranked(names: NDArray[np.object_], key: Callable[[str], Any] | None = None) -> NDArray[np.intp]:
    listed = names.tolist()
    rank = {name: place for place, name in enumerate(sorted(set(listed), key=key))}
    return np.fromiter(map(rank.__getitem__, listed), np.intp, len(listed))
