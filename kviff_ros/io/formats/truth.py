"""A truth file: paths, stops, or tags that never move."""

import math
import pathlib
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.truth import UNNAMED, Path, Truth
from kviff_ros.io.formats.floors import FLOOR_COLUMNS, floor_speller, read_label
from kviff_ros.io.formats.places import Places, has_places, place_roles, warn_of_degrees
from kviff_ros.io.tables import header
from kviff_ros.io.tables.cells import Unreadable, is_missing
from kviff_ros.io.tables.rows import always
from kviff_ros.io.tables.table import Table, open_table
from kviff_ros.io.tables.times import SERIAL_DAYS

MOST_TARGETS = 100_000
_XY = slice(-4, -2)  # A row ends with x, y, the floor and the room.
_PLACES = place_roles("target", "true")
_ROLES = {
    "time": header.TIME,
    "start": ("start", "start time", "time start", "t start", "begin", "from"),
    "end": ("end", "end time", "time end", "t end", "stop", "until", "to"),
    "target": header.TARGET,
    "tag id": ("tag id", "tagid"),
    "address": header.ADDRESS,
    "id": ("id", "name"),
    **_PLACES,
    **FLOOR_COLUMNS,
    "x": (*_PLACES["x"], "east", "easting"),
    "y": (*_PLACES["y"], "north", "northing"),
}


def read_truth(
    path: pathlib.Path | str,
    columns: str | None = None,
    faults: Faults | None = None,
    origin: Sequence[float] = (),
    spelt: Callable[[str], str] | None = None,
) -> Truth:
    """Each target's path, in order of name. Without a target column there is one, called "0".

    Args:
        columns: The columns' names in order, with commas between, in place of a header.
        faults: Counts the rows that are left out. Without it, a row that cannot be read is an error.
        origin: `site.origin`, which a file with latitude and longitude needs.
        spelt: A `floor_speller` that knows the floors of the other files.
    """
    with open_table(path, _ROLES, "--truth-columns", columns) as table:
        role = next((role for role in ("target", "tag id", "address", "id") if table.has(role)), "")
        only_dated = not table.has("time") or table.column("time").name == "date"
        if only_dated and (table.has("start") or table.has("end")):
            clocks: tuple[str, ...] = ("start", "end")
        else:  # id,x,y is more likely a sensors file than tags that never move.
            clocks = ("time",) if table.has("time") or role == "id" else ()
        rows, labels = _rows_by_name(table, role, clocks, origin, faults, spelt or floor_speller())
        if clocks == ("time",):
            walks = {name: _walk(each) for name, each in rows.items()}
            if not role and len(rows[UNNAMED]) > 1.5 * len(walks[UNNAMED]):
                raise table.refusal("has several positions for one time, but no column 'target'")
            return {name: _path(each, labels) for name, each in walks.items()}
        if clocks and not table.column("start").form:
            _refuse_serial_days(table, np.vstack([each[:, :2] for each in rows.values()]))
        paths = {name: _path(_stops(table, name, each, bool(role)), labels) for name, each in rows.items()}
        return {name: replace(each, stops=each.times.reshape(-1, 2)) for name, each in paths.items()}


def _rows_by_name(
    table: Table,
    role: str,
    clocks: tuple[str, ...],
    origin: Sequence[float],
    faults: Faults | None,
    spelt: Callable[[str], str],
) -> tuple[dict[str, Array], list[str]]:
    """Each target's distinct rows in order, and the labels that they refer to by number.

    A row has the times in the columns `clocks`, x, y, the floor and the room. Where only the room is known, x and y
    are infinite, so that such rows compare equal.
    """
    times = [table.times(clock) for clock in clocks]
    places = Places(table, origin) if has_places(table) or not table.has("room") else None
    if places and places.in_degrees and not origin:
        raise InputError(
            f"{table.path} has lat and lon, but the sensors do not; set site.origin to the latitude and longitude of "
            "their x = y = 0"
        )
    labels = {"": 0}
    others = [
        *(places.readers if places else [always(math.nan)] * 2),
        table.optional("floor", lambda cell: labels.setdefault(spelt(read_label(cell)), len(labels))),
        table.optional("room", lambda cell: labels.setdefault(read_label(cell), len(labels))),
        table.cells_in(table.column(role)) if role else always(UNNAMED),
    ]
    ends = [table.column(clock).index for clock in clocks]

    def stop(cells: list[str]) -> list[float | str]:
        for_ever = all(is_missing(cells[index]) for index in ends)
        start, end = (-math.inf, math.inf) if for_ever else (time.row(cells) for time in times)
        if end < start:
            raise Unreadable("the stop ends before it starts")
        return [start, end, *(reader.row(cells) for reader in others)]

    blocks: Iterator[Sequence[Any]]
    if len(clocks) == 2:
        blocks = ([[cell] for cell in row] for row in table.rows.each(stop, faults))
    else:
        blocks = table.rows.blocks([*times, *others], faults)
    rows: dict[str, array[float]] = defaultdict(lambda: array("d"))
    first_problem = ""
    for *columns, names in blocks:
        numbers = np.column_stack(columns)
        written = numbers[:, _XY].copy()
        if places:
            numbers[:, _XY] = places.metres(written)
        in_room = np.isnan(written).all(axis=1) & (numbers[:, -1] > 0)
        placed = in_room | (np.abs(numbers[:, _XY]) < 1e12).all(axis=1)
        numbers[in_room, _XY] = math.inf
        for name, row in compress(zip(names, numbers.tolist(), strict=True), placed):
            rows[name].extend(row)
        if not placed.all():
            reason = places.why_not(written[placed.argmin()]) if places else "there is no room"
            problem = f"for {names[placed.argmin()]!r:.60}, {reason}"
            first_problem = first_problem or f": {problem}"
            if faults is not None:
                faults.report("truth without a position", f"{table.path}: {problem}", int((~placed).sum()))
        if len(rows) > MOST_TARGETS:
            raise InputError(f"{table.path} names more targets than the limit of {MOST_TARGETS}")
    if not rows:
        raise InputError(f"{table.path} holds no positions{first_problem}")
    width = len(clocks) + 4
    found = {
        name: np.unique(np.frombuffer(rows[name]).reshape(-1, width), axis=0) for name in sorted(rows, key=_natural)
    }
    if faults is not None and origin and places and not places.in_degrees:
        # A short path in metres can look like degrees, so they must also be those of the site.
        points = np.vstack([each[:, _XY] for each in found.values()])
        if np.abs(np.sort(np.median(points, axis=0)) - np.sort(origin)).max() < 1:
            warn_of_degrees(table.path, points, faults)
    return found, list(labels)


def _refuse_serial_days(table: Table, stops: Array) -> None:
    """Stops of a few seconds, at just those seconds that are the days of our time to a spreadsheet, are days."""
    stops = stops[np.isfinite(stops[:, 0])]
    if len(stops) and SERIAL_DAYS[0] < stops.min() and stops.max() < SERIAL_DAYS[1] and np.median(np.diff(stops)) < 5:
        choice = "a spreadsheet's days (start:excel,end:excel) or seconds (start:s,end:s)"
        raise table.refusal(f"has times such as {stops[0, 0]}: {choice}")


def _path(rows: Array, labels: list[str]) -> Path:
    """From rows of time, x, y, floor and room."""
    floors, rooms = (tuple(labels[int(n)] for n in column) if column.any() else None for column in rows[:, -2:].T)
    return Path(rows[:, 0].copy(), np.where(np.isinf(rows[:, _XY]), np.nan, rows[:, _XY]), None, floors, rooms)


def _walk(rows: Array) -> Array:
    """Average the places of the sorted rows that share a time, as a clock that only counts seconds leaves them."""
    _, first, counts = np.unique(rows[:, 0], return_index=True, return_counts=True)
    walk = rows[first]
    walk[:, _XY] = np.add.reduceat(rows[:, _XY], first) / counts[:, None]
    return walk


def _stops(table: Table, name: str, rows: Array, named: bool) -> Array:
    """A row for each end of each stop, from sorted stops or from the one place of a tag that never moves."""
    if rows.shape[1] == 4:
        if len(rows) > 1:
            raise table.refusal(f"has several positions for {name!r:.60}, but no column 'time', nor 'start' and 'end'")
        rows = np.array([[-np.inf, np.inf, *rows[0]]])
    stops = [rows[0].tolist()]
    for start, end, *place in rows[1:].tolist():
        if start >= stops[-1][1]:
            stops.append([start, end, *place])
        elif place == stops[-1][2:]:
            stops[-1][1] = max(stops[-1][1], end)
        elif named:
            raise InputError(f"{table.path}: {name!r:.60} has two stops at different places at the time {start}")
        else:
            raise table.refusal(f"has two stops at different places at the time {start}, but no column 'target'")
    return np.array([[time, *place] for start, end, *place in stops for time in (start, end)])


def _natural(name: str) -> tuple[int, str]:
    return len(name) if name.isdigit() else 0, name
