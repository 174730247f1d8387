"""Gathering readings that trickle in into one update."""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.scan import Scan
from kviff_ros.core.tags import tag_text

_MARGIN = 1e-3  # The share of a window that keeps rounding from merging scans exactly one window apart.
_BATCH = 512  # Readings of tags that are worth an update of their own, if several sensors give them in one message.
_MOST_MESSAGES = 200_000  # This and the next keep a stream with one stamp from filling the memory.
_MOST_READINGS = 2_000_000


class Window:
    """The messages since the last update, which all name their sensors. They cost next to nothing until it closes.

    A window starts with its first message. Those of tags lie on a fixed grid of time instead, so that other tags do
    not decide which of a tag's readings form an update.

    Attributes:
        messages: In order of arrival.
    """

    def __init__(self, length: float) -> None:
        self.messages: list[Readings] = []
        self._length = length
        self._end = 0.0
        self._count = 0
        self._sensors: set[Any] = set()  # Those that have given a summed reading.
        self._last_tags: set[str] | None = None  # The tags of the last window, if that was one small message.

    def ends_before(self, time: float) -> bool:
        return bool(self.messages) and time > self._end

    def has_room(self, time: float) -> bool:
        """Whether the window is open, and would stay so with one more message of this time."""
        return 0 < len(self.messages) < _MOST_MESSAGES and time <= self._end

    def add(self, readings: Readings) -> None:
        if not self.messages:
            start = readings.time
            if readings.tags is not None and self._length > 1e-9:
                start = math.floor(start / self._length + _MARGIN) * self._length
            self._end = start + (1 - _MARGIN) * self._length
        self.messages.append(readings)
        self._count += len(readings.values)
        if readings.tags is None:
            self._sensors.update(readings.ids)  # type: ignore[arg-type]

    def is_complete(self, expected: Collection[str]) -> bool:
        """Whether the `expected` sensors have all given a summed reading, or a message of tags is a scan by itself."""
        last = self.messages[-1]
        if self._count > _MOST_READINGS or len(self.messages) > _MOST_MESSAGES:
            return True
        if last.tags is None:
            return self._sensors.issuperset(expected)
        assert last.ids is not None
        if len(last.ids) < (3 if len(self.messages) == 1 else _BATCH):
            return False
        if len({*last.ids[:_BATCH], *last.ids[-_BATCH:]}) == 1:
            return False  # It is one receiver's report, and the others' are about to come.
        return len(last.ids) >= _BATCH or self._last_tags in (None, set(map(tag_text, set(last.tags))))

    def close(self) -> tuple[Readings, Array]:
        """Empty the window into one message, and each reading's stamp."""
        messages, self.messages = self.messages, []
        alone = len(messages) == 1 and self._count < _BATCH and messages[0].tags is not None
        self._last_tags = set(map(tag_text, set(messages[0].tags))) if alone else set()  # type: ignore[arg-type]
        self._count = 0
        self._sensors = set()
        times = np.repeat([one.time for one in messages], [len(one.values) for one in messages])
        return _joined(messages), times

    def state(self) -> dict[str, Any]:
        last_tags = None if self._last_tags is None else sorted(self._last_tags)
        return {"messages": stored(self.messages), "last_tags": last_tags}

    def restore(self, state: dict[str, Any]) -> None:
        self._last_tags = None if state["last_tags"] is None else set(state["last_tags"])
        for readings in unstored(state["messages"]):
            self.add(readings)


def _merged(scan: Scan, times: Array) -> Scan:
    """Readings and their stamps in order of tag and sensor, with several of one tag at one sensor averaged."""
    keys = scan.rows if scan.owners is None else scan.owners * limits.SENSORS + scan.rows
    time = float(times.max())
    if not (keys[1:] > keys[:-1]).all():
        order = keys.argsort(kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        repeats = np.diff(starts, append=len(order)).astype(float)
        # Counting from the first of each keeps the mean of equal values exact.
        columns = np.column_stack([scan.values, scan.positions])[order]
        departures = columns - np.repeat(columns[starts], repeats.astype(int), axis=0)
        means = columns[starts] + np.add.reduceat(departures, starts) / repeats[:, None]
        scan = replace(scan.only(order[starts]), values=means[:, 0].copy(), positions=means[:, 1:], repeats=repeats)
        times = np.maximum.reduceat(times[order], starts)
    if scan.owners is None:
        return replace(scan, time=time)
    leads = np.diff(scan.owners, prepend=-1) > 0
    tags = np.array(scan.tags, object)[scan.owners[leads]].tolist()
    newest = np.maximum.reduceat(times, np.flatnonzero(leads))
    return replace(scan, time=time, owners=leads.cumsum() - 1, tags=tags, times=newest)


def scans_of(scan: Scan, times: Array, length: float) -> list[Scan]:
    """A window's readings and their stamps as scans, oldest first.

    Readings that arrive late fall into a later window. Of one tag, only those within `length` may form an update.
    """
    owners = scan.owners
    if owners is None or np.ptp(times) <= length:
        return [_merged(scan, times)]
    newest = np.full(owners.max() + 1, -np.inf)
    np.maximum.at(newest, owners, times)
    age = np.floor((newest[owners] - times) / max(length, 1e-9))
    order = np.lexsort((age, owners))
    steps = np.cumsum(np.diff(age[order], prepend=0) != 0)
    rank = steps - steps[np.searchsorted(owners[order], owners[order])]  # It is 0 for each tag's newest readings.
    oldest_first = np.argsort(-rank, kind="stable")
    parts = np.split(order[oldest_first], np.flatnonzero(np.diff(rank[oldest_first])) + 1)
    return [_merged(scan.only(part), times[part]) for part in parts]


def stored(messages: list[Readings]) -> dict[str, Any] | None:
    """Messages that name their sensors, as part of a state."""
    if not messages:
        return None
    whole = _joined(messages)
    assert whole.ids is not None
    return {
        "times": np.array([one.time for one in messages]),
        "sizes": np.array([len(one.values) for one in messages]),
        "values": whole.values.copy(),
        "positions": full_positions(whole),
        "ids": [int(name) if isinstance(name, int | np.integer) else str(name) for name in whole.ids],
        "tags": None if whole.tags is None else list(map(tag_text, whole.tags)),
    }


def unstored(state: dict[str, Any] | None) -> list[Readings]:
    if state is None:
        return []
    messages = []
    for time, end, size in zip(state["times"].tolist(), state["sizes"].cumsum(), state["sizes"], strict=True):
        part = np.arange(end - size, end)
        ids = tuple(state["ids"][index] for index in part)
        tags = None if state["tags"] is None else tuple(state["tags"][index] for index in part)
        messages.append(Readings(time, state["values"][part], ids, state["positions"][part], tags))
    return messages


def _joined(messages: list[Readings]) -> Readings:
    if len(messages) == 1:
        return messages[0]
    parts: list[Any] = messages
    values = np.concatenate([one.values for one in parts])
    ids = tuple(chain.from_iterable([one.ids for one in parts]))
    tags = None if parts[0].tags is None else tuple(chain.from_iterable([one.tags for one in parts]))
    placed = any(one.positions is not None for one in parts)
    positions = np.concatenate(list(map(full_positions, parts))) if placed else None
    return Readings(parts[-1].time, values, ids, positions, tags)


def full_positions(readings: Readings) -> Array:
    """(m, 3), with NaN for what the message does not give."""
    positions = np.full((len(readings.values), 3), np.nan)
    if readings.positions is not None:
        positions[:, : readings.positions.shape[1]] = readings.positions
    return positions
