"""Gathering the readings of many tags into one update."""

import math
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import name_matcher
from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.scan import Scan
from kviff_ros.core.tags import TagSelection
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.parameters.parameters import Parameters

_BATCH = 512  # Readings that are worth an update of their own, if they come in one message from several sensors.
_MOST_WAITING = 2_000_000  # readings, so that a stream with one stamp cannot fill the memory


class TagWindow:
    """Windows lie on a fixed grid of time, so other tags do not decide which of a tag's readings form an update."""

    def __init__(self, parameters: Parameters, registry: SensorRegistry, faults: Faults) -> None:
        self._length, self._registry, self._faults = parameters.sensors.window, registry, faults
        self._selection = TagSelection(parameters.targets.tags, parameters.targets.shard)
        self._listed = name_matcher(self._selection.exact) if self._selection.exact else None
        self._parts: list[Readings] = []
        self._end, self._count = 0.0, 0
        self._whole: Any = None  # The tags of the last window, if that was one message.

    def __bool__(self) -> bool:
        return bool(self._parts)

    def ends_before(self, time: float) -> bool:
        return bool(self._parts) and time > self._end

    def has_room(self, time: float) -> bool:
        """Whether the window is open, and would stay so with one more reading of this time."""
        return 0 < self._count < _MOST_WAITING and time <= self._end

    def add(self, readings: Readings) -> bool:
        """Returns whether the window is complete: the message is a whole scan by itself."""
        if not self._parts:
            # The margin keeps rounding from merging scans that are exactly one window apart.
            steps = math.floor(readings.time / self._length + 1e-3) if self._length > 1e-9 else None
            self._end = readings.time if steps is None else (steps + 1 - 1e-3) * self._length
        self._parts.append(readings)
        self._count += (count := len(readings.values))
        if count < 3 or self._count > _MOST_WAITING:
            return self._count > _MOST_WAITING
        assert readings.tags is not None
        if (
            readings.ids is not None
            and len(set(readings.ids[:_BATCH])) == 1 == len(set(readings.ids[-_BATCH:]))
            and readings.ids[0] == readings.ids[-1]
        ):
            return False  # One receiver's report. The others' are about to come.
        return count >= _BATCH or (len(self._parts) == 1 and self._whole in (None, set(readings.tags)))

    def close(self) -> tuple[Scan, Array]:
        """Empty the window into an unsorted scan of the chosen tags and known sensors, and each reading's stamp."""
        parts, self._parts, self._count = self._parts, [], 0
        readings = parts[0] if len(parts) == 1 else self._joined(parts)
        assert readings.tags is not None
        times = np.repeat([part.time for part in parts], [len(part.values) for part in parts])
        numbers: dict[Any, int] = dict.fromkeys(readings.tags, 0)
        self._whole = set(numbers) if len(parts) == 1 and len(numbers) < _BATCH else set()
        numbers = dict(zip(numbers, range(len(numbers)), strict=True))
        owners = np.fromiter(map(numbers.__getitem__, readings.tags), np.intp, len(times))
        names, renumbered = self._named(list(numbers), np.bincount(owners))
        scan, known = self._registry.locate(readings)
        scan = replace(scan, owners=(owners := renumbered[owners[known]]), tags=names)
        return scan.only(owners >= 0), times[known][owners >= 0]

    def _named(self, tags: list[Any], counts: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The distinct tags to follow as text, and each given one's index among them, or −1."""
        plain = set(map(type, tags)) == {str}
        texts = tags if plain else list(map(_text, tags))
        if self._listed and (listed := list(map(self._listed, texts))) != texts:  # As `targets.tags` spells them.
            plain, texts = False, listed
        lengths = np.fromiter(map(len, texts), np.intp, len(texts))
        chosen = (lengths > 0) & (lengths <= limits.ID_LENGTH)
        if not chosen.all():
            message = f"a tag needs 1 to {limits.ID_LENGTH} characters, unlike {tags[chosen.argmin()]!r:.60}; left out"
            self._faults.report("no tag", message, int(counts[~chosen].sum()))
        if not self._selection.takes_all:
            other = chosen & ~np.fromiter(map(self._selection, texts), bool, len(texts))
            chosen &= ~other
            if other.any():  # Without a name: those who are not followed stay out of the log too.
                self._faults.report(
                    "other tag", "readings of tags outside targets.tags or targets.shard", int(counts[other].sum())
                )
        if plain:
            return texts, np.where(chosen, np.arange(len(texts)), -1)
        names, index = np.unique(np.array(texts, object), return_inverse=True)  # 7 and "7" are one tag.
        return names.tolist(), np.where(chosen, index, -1)

    def _joined(self, parts: list[Readings]) -> Readings:
        """Messages as one. Those that name no sensors are matched first."""
        for index, part in enumerate(parts):
            if part.ids is None:
                scan, known = self._registry.locate(part)
                ids = [self._registry.ids[row] for row in scan.rows]
                parts[index] = Readings(
                    part.time, scan.values, tuple(ids), scan.positions, tuple(np.array(part.tags, object)[known])
                )
        positions = None
        if any(part.positions is not None for part in parts):
            positions = np.concatenate([_with_height(part) for part in parts])
        names: list[Any] = [
            tuple(chain.from_iterable([getattr(part, kind) for part in parts])) for kind in ("ids", "tags")
        ]
        return Readings(parts[-1].time, np.concatenate([part.values for part in parts]), names[0], positions, names[1])


def merged_by_tag(scan: Scan, times: Array) -> Scan:
    """The usable readings in order of tag and sensor, with several of one pair averaged."""
    usable = np.isfinite(scan.values)
    scan, times = scan.only(usable), times[usable]
    assert scan.owners is not None
    if not len(times):
        return scan
    keys = scan.owners * limits.SENSORS + scan.rows
    order = keys.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    first, repeats = order[starts], np.diff(starts, append=len(order)).astype(float)
    values, positions = scan.values[first], scan.positions[first]
    if len(starts) < len(order):
        values, positions = (np.add.reduceat(part[order], starts) for part in (scan.values, scan.positions))
        values, positions = values / repeats, positions / repeats[:, None]
    leads = np.diff(scan.owners[first], prepend=-1) > 0
    tags, newest = (
        np.array(scan.tags, object)[scan.owners[first[leads]]],
        np.maximum.reduceat(times[order], starts[leads]),
    )
    return Scan(
        float(newest.max()), scan.rows[first], values, positions, repeats, leads.cumsum() - 1, tags.tolist(), newest
    )


def _text(tag: Any) -> str:
    """A tag as text. None and NaN, which say that there is none, give the empty one."""
    if isinstance(tag, float | np.floating):
        return "" if not np.isfinite(tag) else str(int(tag) if tag == int(tag) else tag)
    return tag.decode(errors="replace") if isinstance(tag, bytes) else "" if tag is None else str(tag)


def _with_height(readings: Readings) -> Array:
    positions = np.full((len(readings.values), 3), np.nan)
    if readings.positions is not None:
        positions[:, : readings.positions.shape[1]] = readings.positions
    return positions
