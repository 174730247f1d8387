"""Readings that have been matched to the layout."""

from collections.abc import Sequence
from dataclasses import dataclass

from kviff_ros.core.readings import Array, Index, Mask


@dataclass(frozen=True, eq=False)
class Scan:
    """m readings: their sensors' (m,) rows in the layout, (m,) values and (m, 3) positions.

    A NaN value is a sensor that spoke but had nothing usable to say. `repeats` is how many readings each value is
    the mean of.

    Readings of tags are sorted by tag. `owners` is then each one's index in `tags`, and `times` has the stamp of each
    tag's newest reading.
    """

    time: float
    rows: Index
    values: Array
    positions: Array
    repeats: Array
    owners: Index | None = None
    tags: Sequence[str] = ()
    times: Array | None = None

    def only(self, chosen: Mask | Index) -> "Scan":
        columns = (self.rows[chosen], self.values[chosen], self.positions[chosen], self.repeats[chosen])
        return Scan(self.time, *columns, None if self.owners is None else self.owners[chosen], self.tags, self.times)
