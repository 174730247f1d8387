"""What the columns of a readings file hold: samples, long or wide, with their tags and their sensors' positions."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import TagSpellings, name_matcher
from kviff_ros.core.readings import Array, Index
from kviff_ros.io.formats.places import Places, has_places, in_degrees, place_roles, warn_of_degrees
from kviff_ros.io.sorting import part
from kviff_ros.io.tables import header
from kviff_ros.io.tables.cells import Unreadable, read_name
from kviff_ros.io.tables.rows import Reader, always
from kviff_ros.io.tables.table import Table
from kviff_ros.parameters.parameters import Parameters

ROLES = {
    "time": header.TIME,
    "sensor": header.SENSOR,
    "value": ("value", "rssi", "rss", "amplitude", "intensity", "reading", "counts", "tagrssi", "tag rssi", "state"),
    **place_roles("sensor"),
    "z": ("z", "sensor z"),
    "tag": header.TAG,
}
JUDGED = 1000  # The first readings, by which the positions are judged.


class Samples(NamedTuple):
    """n readings. `numbers` is (n, 1) values, or (n, 4) with a place as written and a height. No tag is ""."""

    times: Array
    numbers: Array
    sensors: NDArray[np.object_]
    tags: NDArray[np.object_]


def is_long(table: Table) -> bool:
    return table.has("sensor") and table.has("value")


def tag_column(table: Table, ids: Sequence[str]) -> header.Column | None:
    """In a wide file, a column that is named after a sensor is that sensor's. Of several, the best name wins."""
    sensors = set() if is_long(table) else set(map(header.fold, ids))
    columns = [column for column in table.columns("tag") if header.fold(table.names[column.index]) not in sensors]
    return min(columns, key=lambda column: header.TAG.index(column.name), default=None)


def long_rows(table: Table, ids: Sequence[str], places: Places | None, faults: Faults) -> Iterator[Samples]:
    known = name_matcher(ids)
    sensor = table.cells_in(table.column("sensor"), lambda cell: known(read_name(cell)))
    numbers = [table.numbers_in(table.column("value"))]
    if places is not None:
        numbers += [*places.readers, table.numbers_in(table.column("z")) if table.has("z") else always(math.nan)]
    for times, sensors, tags, *rest in table.rows.blocks([table.times(), sensor, _tags(table, ids), *numbers], faults):
        yield Samples(np.asarray(times), np.column_stack(rest), np.array(sensors, object), np.array(tags, object))


def wide_rows(table: Table, ids: Sequence[str], faults: Faults) -> Iterator[Samples]:
    time, tag = table.times(), _tags(table, ids)
    columns = _sensor_columns(table, ids, faults)
    sensors = np.array(list(columns.values()), object)
    readers = [
        table.numbers_in(header.Column(index, name, header.stated_mark(table.names[index])))
        for index, name in columns.items()
    ]
    unreadable = 0

    def parse(cells: list[str]) -> list[Any]:
        nonlocal unreadable
        row, problems = [time.row(cells), tag.row(cells)], []
        for reader in readers:
            try:
                row.append(reader.row(cells))
            except Unreadable as problem:
                row.append(math.nan)
                problems.append(problem)
        if len(problems) == len(readers):
            raise problems[0]
        if problems:
            faults.report("unreadable cell", f"{table.path}, at time {row[0]}: {problems[0]}", len(problems))
            unreadable += len(problems)
        return row

    absent = 0
    for times, tags, *rest in table.rows.blocks([time, tag, *readers], faults, parse):
        values = np.column_stack(rest)
        # Passed on, empty cells would make a whole scan of a row that holds one reading.
        row, column = np.nonzero(~np.isnan(values))
        absent += values.size - len(row)
        yield Samples(np.asarray(times)[row], values[row, column, None], sensors[column], np.array(tags, object)[row])
    if absent > unreadable:
        faults.report("empty cell", f"{table.path} has cells without a reading", absent - unreadable)


def _tags(table: Table, ids: Sequence[str]) -> Reader:
    column = tag_column(table, ids)
    return table.cells_in(column, lambda cell: cell and read_name(cell)) if column else always("")


def _sensor_columns(table: Table, ids: Sequence[str], faults: Faults) -> dict[int, str]:
    """The id of each column of a wide file that is a sensor's."""
    others = [column.index for column in (table.column("time"), tag_column(table, ids)) if column]
    names = {i: name for i, name in enumerate(table.names) if i not in others and name not in header.SKIPPED}
    known = name_matcher(ids)
    names = {i: known(read_name(header.without_mark(name)[: limits.ID_LENGTH] or name)) for i, name in names.items()}
    exact = set(ids or names.values())
    alike = {header.fold(name): name for name in ids if name not in names.values()}
    matched = {i: name if name in exact else alike.get(header.fold(name), "") for i, name in names.items()}
    sensors = {i: name for i, name in matched.items() if name}
    if not (ids and sensors) and (table.has("sensor") or table.has("value")):
        table.column("value" if table.has("sensor") else "sensor")  # A long file that lacks this column.
    if not sensors:
        example = f" such as {ids[0]!r:.60}" if ids else ""
        raise table.refusal(f"has neither the columns 'sensor' and 'value' nor one named after a sensor{example}")
    if len(set(sensors.values())) < len(sensors):
        raise table.refusal(f"has two columns for the sensor {max(sensors.values(), key=[*sensors.values()].count)!r}")
    if len(sensors) > limits.SENSORS:
        raise InputError(f"{table.path} has more sensors than the limit of {limits.SENSORS}")
    if unused := [name for i, name in names.items() if i not in sensors]:
        faults.report("unused column", f"{table.path}: no sensor is called {', '.join(unused):.200}", len(unused))
    return sensors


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


def sensor_places(table: Table, parameters: Parameters, faults: Faults) -> Places | None:
    """The columns to read positions from. Beside a target's name they are that target's, if there is a layout."""
    if not is_long(table) or not has_places(table):
        return None
    if parameters.sensors.x:
        named = any(column.name in header.TARGET for column in table.columns("tag"))
        if named and not _are_called_the_sensors(table):
            return None
        if in_degrees(table) and not parameters.site.origin:
            message = "lat and lon are not used, since the sensors have x and y and site.origin does not say where"
            faults.report("unused column", f"{table.path}: {message}", 2)
            return None
    if in_degrees(table) and not parameters.site.origin and not table.path.is_file():
        raise InputError(f"{table.path} has lat and lon, and is a pipe that cannot be read ahead; set site.origin")
    return Places(table, parameters.site.origin)


def placed(table: Table, places: Places, blocks: Iterator[Samples], faults: Faults) -> Iterator[Samples]:
    """Sorted blocks with their positions in metres, or without them if they are a target's."""
    if (first := next(blocks, None)) is None:
        return
    start = Samples(*part(first, slice(JUDGED)))
    if not _are_called_the_sensors(table) and not _are_apart(start):
        x, y = ("lat", "lon") if places.in_degrees else "xy"
        message = f"{x} and {y} are alike for all sensors, so they are taken for the target's; "
        message += f"if they are the sensors', call them sensor_{x} and sensor_{y} in --columns"
        faults.report("unused column", f"{table.path}: {message}")
        yield from (block._replace(numbers=block.numbers[:, :1]) for block in chain([first], blocks))
    elif places.in_degrees:
        yield from _in_metres(table, places, chain([first], blocks), faults)
    else:
        warn_of_degrees(table.path, start.numbers[:, 1:3], faults)
        yield from chain([first], blocks)


def _in_metres(table: Table, places: Places, blocks: Iterable[Samples], faults: Faults) -> Iterator[Samples]:
    for block in blocks:
        written = block.numbers[:, 1:3].copy()
        block.numbers[:, 1:3] = places.metres(written)
        lost = np.isnan(block.numbers[:, 1]) & ~np.isnan(written).any(axis=1)  # An empty place is the layout's.
        if lost.any():
            row = lost.argmax()
            message = f"for sensor {block.sensors[row]} at time {block.times[row]}, {places.why_not(written[row])}"
            faults.report("bad fix", f"{table.path}: {message}; left out", int(lost.sum()))
        yield Samples(*part(block, ~lost))


def _are_called_the_sensors(table: Table) -> bool:
    return table.column("lat" if in_degrees(table) else "x").name.startswith("sensor")


@np.errstate(over="ignore", invalid="ignore")
def _are_apart(block: Samples) -> bool:
    """Whether the positions can be the sensors', and are not one path for each tag that every sensor's rows repeat."""
    block = Samples(*part(block, np.isfinite(block.numbers[:, 1:3]).all(axis=1)))

    def usual_step(order: Index, same: bool) -> float:
        _, numbers, sensors, tags = part(block, order)
        chosen = ((sensors[1:] == sensors[:-1]) == same) & (tags[1:] == tags[:-1])
        steps = np.hypot(*np.diff(numbers[:, 1:3], axis=0).T)[chosen]
        return float(np.median(steps)) if len(steps) else 0.0 if same else math.inf

    tags, sensors = block.tags.astype(str), block.sensors.astype(str)
    return usual_step(np.argsort(tags, kind="stable"), False) > usual_step(np.lexsort((sensors, tags)), True) / 4
