"""The rows of a readings file as blocks of samples, in the file's order."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import name_matcher
from kviff_ros.core.readings import Array
from kviff_ros.io.formats.places import Places, place_roles
from kviff_ros.io.tables import header
from kviff_ros.io.tables.cells import Unreadable, read_name
from kviff_ros.io.tables.columns import Reader, always
from kviff_ros.io.tables.table import Table

ROLES = {
    "time": header.TIME,
    "sensor": header.SENSOR,
    "value": ("value", "rssi", "rss", "amplitude", "intensity", "reading", "counts", "tagrssi", "tag rssi", "state"),
    **place_roles("sensor"),
    "z": ("z", "sensor z"),
    "tag": header.TAG,
}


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
    for times, sensors, tags, *rest in table.read_columns([table.times(), sensor, _tags(table, ids), *numbers], faults):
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
    for times, tags, *rest in table.read_columns([time, tag, *readers], faults, parse):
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
