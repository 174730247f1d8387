"""What the tag column of a readings file comes to: tags, one target, or no tags at all."""

from collections.abc import Iterable, Iterator

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.readings.rows import Samples, tag_column
from kviff_ros.io.sorting import part
from kviff_ros.io.spelling import TagSpellings
from kviff_ros.io.tables import header
from kviff_ros.io.tables.table import Table
from kviff_ros.parameters.parameters import Parameters


class TagColumn:
    """Sees every row through `respelled`, after which `is_used` tells whether the readings have tags."""

    def __init__(self, table: Table, parameters: Parameters, faults: Faults) -> None:
        self._table, self._targets, self._faults = table, parameters.targets, faults
        self._column = tag_column(table, parameters.sensors.ids)
        self._spellings = TagSpellings(parameters.targets.tags, faults)
        self._names: set[str] = set()  # Two at most are needed.
        # A column `mac` or `device` may be the receiver's, so long as it only ever goes with one sensor.
        self._pairs: set[tuple[str, str]] | None = (
            set() if self._column and self._column.name in header.ADDRESS else None
        )

    def respelled(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        for block in blocks:
            if self._column:
                block = block._replace(tags=np.array(self._spellings.of(block.tags.tolist()), object))
                if len(self._names) < 2:
                    self._names.update(filter(None, block.tags))
            if self._pairs is not None:
                self._pairs.update(zip(block.sensors, block.tags, strict=True))
                distinct = min(len({pair[side] for pair in self._pairs}) for side in (0, 1))
                self._pairs = self._pairs if distinct == len(self._pairs) <= limits.SENSORS else None
            yield block

    def is_used(self) -> bool:
        """A file that names one tag is one target, unless the parameters ask for tags. Call it once."""
        if self._column is None or not self._names:
            return False
        name, targets = self._table.names[self._column.index], self._targets
        if self._pairs and len(self._pairs) > 2 and targets.mode != "tagged":
            message = f"{name} has one name for each sensor, so it is taken for the receiver's and not for a tag"
            self._faults.report("unused column", f"{self._table.path}: {message}; if it is a tag, call it tag")
            return False
        used = len(self._names) > 1 or targets.mode == "tagged" or bool(targets.tags or targets.shard)
        if used and (others := [c.name for c in self._table.columns("tag") if c != self._column]):
            message = f"the tags are taken from {name}, not {' or '.join(others)}; to choose, call a column tag"
            self._faults.report("unused column", f"{self._table.path}: {message}", len(others))
        return used

    def named_only(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        """Leave out the readings whose tag is missing, which belong to nobody unless all are summed."""
        for block in blocks:
            if self._targets.mode != "summed" and (unnamed := block.tags == "").any():
                message = f"{self._table.path}: a reading at time {block.times[unnamed][0]} has no tag; left out"
                self._faults.report("no tag", message, int(unnamed.sum()))
                block = Samples(*part(block, ~unnamed))
            yield block
