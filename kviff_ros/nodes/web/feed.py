"""One tracker's newest messages, paired by their stamps so that the dots and the clouds show the same moment."""

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

STAGES = ("predicted", "kalman")
_KEPT = defaultdict(lambda: 8, truth=200)  # Messages of each topic. The truth runs ahead of a tracker that is behind.
_PATIENCE = 1.0  # Seconds by which the dots may stay behind, so as to go with their clouds.


class Arrival(NamedTuple):
    time: float
    message: Any


class Feed:
    """Nothing is decoded here, since most messages are never looked at."""

    def __init__(self) -> None:
        self._parts: dict[str, dict[float, Arrival]] = defaultdict(dict)
        self._shown: float | None = None

    def add(self, part: str, stamp: float, time: float, message: Any) -> None:
        """A tracker repeats a stamp while nothing is heard. The first arrival then says how old the news is."""
        kept = self._parts[part]
        repeated = stamp == next(reversed(kept), None)
        before = kept.pop(stamp, None)
        kept[stamp] = Arrival(before.time if before and repeated else time, message)
        if len(kept) > _KEPT[part]:
            del kept[next(iter(kept))]

    def forget(self, part: str) -> None:
        self._parts.pop(part, None)

    def newest(self, part: str) -> Arrival | None:
        return next(reversed(self._parts[part].values()), None)

    def moment(self, now: float) -> tuple[float, dict[str, Arrival]] | None:
        """The stamp to show, which never goes back, and each topic's message with that stamp.

        It is the newest of those recent ones for which most clouds have come.
        """
        tables = self._parts["targets"]
        stamps = list(tables)
        if not stamps:
            return None
        stamps = stamps[stamps.index(self._shown) if self._shown in tables else 0 :]
        recent = [stamp for stamp, newer in pairwise(stamps) if tables[newer].time > now - _PATIENCE] + stamps[-1:]
        clouds = [self._parts[part] for part in ("particles", *STAGES)]
        shown = self._shown = max(reversed(recent), key=lambda stamp: sum(stamp in cloud for cloud in clouds))
        return shown, {part: kept[shown] for part, kept in self._parts.items() if shown in kept}
