"""Which tags are live, and where each one's state is kept."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Index
from kviff_ros.core.tags import stable_hash

_ENTRY = np.dtype(
    [("id", np.int64), ("key", np.int64), ("first", float), ("last", float), ("slot", np.intp), ("name", object)]
)
_FREE = (-1, 0, np.inf, np.inf, 0, None)
_CROWD = 100  # tags


def grown(rows: NDArray, least: int, fill: object = 0) -> NDArray:
    """An array with room for at least so many rows."""
    if len(rows) >= least:
        return rows
    more = np.empty((max(least - len(rows), len(rows) // 2), *rows.shape[1:]), rows.dtype)
    more[:] = fill
    return np.concatenate([rows, more])


def columns(table: np.ndarray) -> dict[str, Any]:
    """A copy of records as plain arrays, for a state."""
    return {name: table[name].copy() for name in table.dtype.names or ()}


def records(state: dict[str, Any], kind: np.dtype) -> np.ndarray:
    """The records that `columns` gave."""
    names = kind.names or ()
    table = np.zeros(state[names[-1]].shape, kind)
    for name in names:
        table[name] = state[name]
    return table


class Turn(NamedTuple):
    """The K tags of an update: their indices in the scan, their entries, the seconds since their last update, and
    which of them have no state yet."""

    taken: Index
    entries: np.ndarray
    dts: Array
    born: NDArray[np.bool_]


class TrackTable:
    """In a crowd, a tag is passing until it is heard again, `again` seconds or more after its first reading.

    A passing tag has a name and an id, but no slot: its `slot` is 0, which nothing reads back. So addresses that are
    heard once cost a few hundred bytes, and at the limit they are the ones to go.

    Attributes:
        entries: A record per tag. `key` is where its random draws go on.
        slots: One more than the highest slot in use.
    """

    def __init__(self, timeout: float, again: float, first_id: int, faults: Faults) -> None:
        self._timeout, self._again, self._faults = timeout, again, faults
        self.next_id, self.slots = first_id, 1
        self.entries = np.empty(0, _ENTRY)
        self._index: dict[str, int] = {}
        self._free_slots: list[int] = []
        self._gone: list[int] = []
        self._oldest = np.inf  # No tag was last heard before this.

    @property
    def followed(self) -> int:
        """How many tags have a slot."""
        return self.slots - 1 - len(self._free_slots)

    def turn(self, names: Sequence[str], times: Array) -> Turn:
        """Note that these tags were heard at these times."""
        found = self._find(names, times)
        taken = np.flatnonzero(found >= 0)
        dts, born = self._heard(found[taken], times[taken])
        return Turn(taken, self.entries[found[taken]], dts.clip(max=1e6), born)

    def _find(self, names: Sequence[str], times: Array) -> Index:
        """Each tag's entry, new if need be; −1 for one that the limit leaves no room for."""
        now = float(times.max())
        if now - self._oldest > self._timeout:
            self._remove(np.flatnonzero(self.entries["last"] < now - self._timeout))
            self._oldest = float(self.entries["last"].min(initial=np.inf))
        self._oldest = min(self._oldest, float(times.min()))
        found = np.fromiter(map(self._index.get, names, repeat(-1)), np.intp, len(names))
        if len(new := np.flatnonzero(found < 0)):
            self._make_room(len(new), found)
            new, refused = np.split(new, [limits.TAGS - len(self._index)])
            found[new] = self._add(np.array(names, object)[new], times[new])
            if len(refused):
                message = f"the tag {names[refused[0]]!r:.60} is past the limit of {limits.TAGS} live tags; left out"
                self._faults.report(
                    "too many tags", message + ". targets.tags or targets.shard takes fewer", len(refused)
                )
        return found

    def _heard(self, found: Index, times: Array) -> tuple[Array, NDArray[np.bool_]]:
        entries = self.entries
        born, dts = entries["slot"][found] == 0, (times - entries["last"][found]).clip(0)
        entries["last"][found] += dts
        entries["key"][found] = (entries["key"][found] * 1664525 + 1013904223) % 2**32  # Numerical Recipes' generator
        crowd = self.followed + np.count_nonzero(born) > _CROWD
        staying = found[born & (times - entries["first"][found] >= self._again * crowd)]
        reused = [self._free_slots.pop() for _ in range(min(len(staying), len(self._free_slots)))]
        fresh = range(self.slots, self.slots + len(staying) - len(reused))
        entries["slot"][staying], self.slots = [*reused, *fresh], fresh.stop
        return dts, born

    def state(self) -> dict[str, Any]:
        live = self.entries[self.entries["id"] >= 0]
        return {**columns(live[["id", "key", "first", "last", "slot"]]), "name": live["name"].astype(str)}

    def restore(self, state: dict[str, Any]) -> None:
        self.entries = records(state, _ENTRY)
        self.entries["name"] = names = state["name"].tolist()
        self._index = dict(zip(names, range(len(names)), strict=True))
        self.slots, self._oldest = int(self.entries["slot"].max(initial=0)) + 1, -np.inf
        self._free_slots = np.setdiff1d(np.arange(1, self.slots), self.entries["slot"])[::-1].tolist()

    def take_gone(self) -> tuple[int, ...]:
        gone, self._gone = tuple(self._gone), []
        return gone

    def _add(self, names: NDArray[np.object_], times: Array) -> Index:
        self.entries = entries = grown(self.entries, len(self._index) + len(names), _FREE)
        new = np.flatnonzero(entries["id"] < 0)[: len(names)]
        entries["id"][new], entries["name"][new] = self.next_id + np.arange(len(new)), names
        entries["key"][new] = list(map(stable_hash, names))
        entries["first"][new] = entries["last"][new] = times
        self._index.update(zip(names, new.tolist(), strict=True))
        self.next_id += len(new)
        return new

    def _make_room(self, count: int, kept: Index) -> None:
        if (missing := len(self._index) + count - limits.TAGS) > 0:
            passing = np.setdiff1d(np.flatnonzero((self.entries["slot"] == 0) & (self.entries["id"] >= 0)), kept)
            # A hundredth more than is needed, so that not every update has to sort.
            oldest = passing[np.argsort(self.entries["last"][passing])[: missing + limits.TAGS // 100]]
            self._remove(oldest)
            if len(oldest):
                message = f"at the limit of {limits.TAGS} live tags, the oldest that were heard only once are forgotten"
                self._faults.report("passing tags", message, len(oldest))

    def _remove(self, chosen: Index) -> None:
        removed = self.entries[chosen]
        for name in removed["name"]:
            del self._index[name]
        self._gone += removed["id"].tolist()
        # The lowest are given out first, so that the table of particles can shrink again.
        self._free_slots = sorted([*self._free_slots, *removed["slot"][removed["slot"] > 0].tolist()], reverse=True)
        highest = int(np.delete(self.entries["slot"], chosen).max(initial=0))
        self._free_slots, self.slots = [slot for slot in self._free_slots if slot < highest], highest + 1
        self.entries[chosen] = _FREE
