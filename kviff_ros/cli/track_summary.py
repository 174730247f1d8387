"""What `kviff track` says once it is done."""

import math
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from kviff_ros.cli.console import print_faults, say
from kviff_ros.cli.scorecard import Scorecard
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.tags import TagSelection
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.scene.history import Moment

if TYPE_CHECKING:
    from kviff_ros.tracking.tracker import Tracker

_MOST_TAGS = 200_000  # Names that are held to be counted, so that passers-by cannot fill the memory.
_NAMED = 10


class Summary:
    """Watches the readings go in and the updates come out."""

    def __init__(self, parameters: Parameters) -> None:
        self._targets = parameters.targets
        self._heard: set[str | int] = set()
        self._tracked: set[str] = set()
        self.updates, self._first, self._last = 0, math.inf, -math.inf

    def watched(self, recording: Iterable[Readings]) -> Iterator[Readings]:
        heard = self._heard
        for readings in recording:
            if readings.tags and len(heard) < _MOST_TAGS:
                heard.update(readings.tags)
            yield readings

    def add(self, update: Moment) -> None:
        names = update.table.names
        self.updates += 1 if names is None else len(names)
        self._first, self._last = min(self._first, update.time), max(self._last, update.time)
        if names and len(self._tracked) < _MOST_TAGS:
            self._tracked.update(names)

    def nothing_usable(self, path: Path, faults: Faults) -> InputError:
        if (ignored := self._ignored()) and len(ignored) == len(self._tags()):
            return InputError(f"targets.tags and targets.shard leave none of the tags in {path}: {_listed(ignored)}")
        causes = "; ".join(faults.messages[kind] for kind, _ in faults.counts.most_common(2))
        return InputError(f"{path} holds no reading that can be used" + (f": {causes}" if causes else ""))

    def tell(self, tracker: "Tracker", out: Path) -> None:
        status, tags = tracker.status(), self._tags()
        print_faults(tracker.faults)
        lists: dict[str, Collection[str]] = {}
        if tracker.tagged:
            lists["tags ignored, as targets.tags or targets.shard says"] = ignored = self._ignored()
            if len(tags) < _MOST_TAGS:
                lists["tags without a usable reading"] = tags - ignored - self._tracked
                lists["listed tags that were never heard"] = TagSelection(self._targets.tags).exact - tags
        elif len(tags) > 1:
            lists["tags merged into one signal"] = tags
        for heading, names in lists.items():
            if names:
                say(f"{heading} ({len(names)}): {_listed(names)}")
        faulty = [sensor for sensor in status.faulty if sensor not in status.relearnt]
        troubles = {
            "faulty sensors": faulty,
            "sensors relearnt": status.relearnt,
            "sensors silent at the end": status.silent,
        }
        for heading, sensors in troubles.items():
            if sensors:
                say(f"{heading}: {', '.join(sensors):.1000}")
        count = len(self._tracked)
        whose = f" of {'over ' * (count >= _MOST_TAGS)}{count} tag{'s' * (count != 1)}" if tracker.tagged else ""
        say(f"Wrote {self.updates} updates{whose} to {out} (device {status.device}, kernel {status.kernel}).")

    def tell_scores(self, scores: Scorecard, truth: Path) -> None:
        if scores.overlaps:
            print("\n".join(scores.lines(counting=self._targets.count == 0)))
        elif self._tracked and not scores.named:
            say(f"{truth} names none of the tags, so nothing is scored; they are called {_listed(self._tracked)}")
        else:
            say(
                f"{truth} runs from {scores.span[0]:.1f} to {scores.span[1]:.1f} s but the readings from "
                f"{self._first:.1f} to {self._last:.1f} s, so nothing is scored; do they share a clock and a time zone?"
            )

    def _tags(self) -> set[str]:
        return set(map(str, self._heard)) - {""}

    def _ignored(self) -> set[str]:
        follows = TagSelection(self._targets.tags, self._targets.shard)
        return set() if follows.takes_all else {tag for tag in self._tags() if not follows(tag)}


def _listed(names: Collection[str]) -> str:
    return ", ".join(f"{name:.60}" for name in sorted(names)[:_NAMED]) + (", …" if len(names) > _NAMED else "")
