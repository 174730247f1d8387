"""A truth file: paths, stops, or tags that never move."""

import math
import pathlib
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.truth import Path, Truth
from kviff_ros.io.formats.places import Places, place_roles, warn_of_degrees
from kviff_ros.io.tables import header
from kviff_ros.io.tables.cells import Unreadable, is_missing
from kviff_ros.io.tables.table import Table, open_table

MOST_TARGETS = 100_000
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
    "x": (*_PLACES["x"], "east", "easting"),
    "y": (*_PLACES["y"], "north", "northing"),
}


def read_truth(
    path: pathlib.Path | str, columns: str | None = None, faults: Faults | None = None, origin: Sequence[float] = ()
) -> Truth:
    """Each target's path, in order of name. Without a target column there is one, called "0".

    Args:
        columns: The columns' names in order, with commas between, in place of a header.
        faults: Counts the rows that are left out. Without it, a row that cannot be read is an error.
        origin: `site.origin`, which a file with latitude and longitude needs.
    """
    with open_table(path, _ROLES, "--truth-columns", columns) as table:
        role = next((role for role in ("target", "tag id", "address", "id") if table.has(role)), "")
        only_dated = not table.has("time") or table.column("time").name == "date"
        if only_dated and (table.has("start") or table.has("end")):
            clocks: tuple[str, ...] = ("start", "end")
        else:  # id,x,y is more likely a sensors file than tags that never move.
            clocks = ("time",) if table.has("time") or role == "id" else ()
        rows = _rows_by_name(table, role, clocks, origin, faults)
        if clocks != ("time",):
            return {name: _stops(table, name, each, bool(role)) for name, each in rows.items()}
        truth = {name: _path(each) for name, each in rows.items()}
        if not role and len(rows["0"]) > 1.5 * len(truth["0"].times):
            raise table.refusal("has several positions for one time, but no column 'target'")
    return truth


def _rows_by_name(
    table: Table, role: str, clocks: tuple[str, ...], origin: Sequence[float], faults: Faults | None
) -> dict[str, Array]:
    """Each target's distinct rows in order: the times in the columns `clocks`, then x and y."""
    times, places = [table.times(clock) for clock in clocks], Places(table, origin)
    if places.in_degrees and not origin:
        raise InputError(
            f"{table.path} has lat and lon, but the sensors do not; set site.origin to the latitude and longitude of "
            "their x = y = 0"
        )
    others = [*places.readers, *([table.cells_in(table.column(role))] if role else [])]
    ends = [table.column(clock).index for clock in clocks]

    def stop(cells: list[str]) -> list[float | str]:
        always = all(is_missing(cells[index]) for index in ends)
        start, end = (-math.inf, math.inf) if always else (time.row(cells) for time in times)
        if end < start:
            raise Unreadable("the stop ends before it starts")
        return [start, end, *(reader.row(cells) for reader in others)]

    blocks: Iterator[Sequence[Any]]
    if len(clocks) == 2:
        blocks = ([[cell] for cell in row] for row in table.read(stop, faults))
    else:
        blocks = table.read_columns([*times, *others], faults)
    rows: dict[str, array[float]] = defaultdict(lambda: array("d"))
    width, first_problem = len(clocks) + 2, ""
    for block in blocks:
        numbers, names = np.column_stack(block[:width]), block[width] if role else ["0"] * len(block[0])
        written = numbers[:, -2:].copy()
        numbers[:, -2:] = places.metres(written)
        placed = (np.abs(numbers[:, -2:]) < 1e12).all(axis=1)
        for name, row, is_placed in zip(names, numbers.tolist(), placed.tolist(), strict=True):
            if is_placed:
                rows[name].extend(row)
        if not placed.all():
            problem = f"for {names[placed.argmin()]!r:.60}, {places.why_not(written[placed.argmin()])}"
            first_problem = first_problem or f": {problem}"
            if faults is not None:
                faults.report("truth without a position", f"{table.path}: {problem}", int((~placed).sum()))
        if len(rows) > MOST_TARGETS:
            raise InputError(f"{table.path} names more targets than the limit of {MOST_TARGETS}")
    if not rows:
        raise InputError(f"{table.path} holds no positions{first_problem}")
    found = {
        name: np.unique(np.frombuffer(rows[name]).reshape(-1, width), axis=0) for name in sorted(rows, key=_natural)
    }
    if faults is not None and origin and not places.in_degrees:
        # A short path in metres can look like degrees, so they must also be those of the site.
        points = np.vstack([each[:, -2:] for each in found.values()])
        if np.abs(np.sort(np.median(points, axis=0)) - np.sort(origin)).max() < 1:
            warn_of_degrees(table.path, points, faults)
    return found


def _path(rows: Array) -> Path:
    """Average the sorted (time, x, y) rows that share a time, as a clock that only counts seconds leaves them."""
    times, first, counts = np.unique(rows[:, 0], return_index=True, return_counts=True)
    return Path(times, np.add.reduceat(rows[:, 1:], first) / counts[:, None])


def _stops(table: Table, name: str, rows: Array, named: bool) -> Path:
    """From sorted (start, end, x, y) rows, or the one (x, y) of a tag that never moves."""
    if rows.shape[1] == 2:
        if len(rows) > 1:
            raise table.refusal(f"has several positions for {name!r:.60}, but no column 'time', nor 'start' and 'end'")
        return Path.of_stops(np.array([[-np.inf, np.inf]]), rows)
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
    return Path.of_stops(*np.hsplit(np.array(stops), 2))


def _natural(name: str) -> tuple[int, str]:
    return len(name) if name.isdigit() else 0, name
