"""A truth file."""

import math
import pathlib
from array import array
from collections import defaultdict

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.truth import Path, Truth
from kviff_ros.io.tables import header
from kviff_ros.io.tables.table import open_table

MOST_TARGETS = 100_000
_ROLES = {
    "time": header.TIME,
    "target": (*header.TARGET, "id", "name"),
    "x": ("x", "target x", "true x", "east", "easting"),
    "y": ("y", "target y", "true y", "north", "northing"),
}


def read_truth(path: pathlib.Path | str, columns: str | None = None, faults: Faults | None = None) -> Truth:
    """Each target's path, in order of name. Without a target column there is one, called "0".

    Args:
        columns: The columns' names in order, with commas between, in place of a header.
        faults: Counts the rows that are left out. Without it, a row that cannot be read is an error.
    """
    rows: dict[str, array[float]] = defaultdict(lambda: array("d"))
    with open_table(path, _ROLES, "--truth-columns", columns) as table:
        readers = [table.times(), *(table.numbers_in(table.column(axis)) for axis in "xy")]
        read_name = table.names_in(table.column("target")) if table.has("target") else lambda cells: "0"
        for name, row in table.read(lambda cells: (read_name(cells), [read(cells) for read in readers]), faults):
            if math.hypot(*row[1:]) < 1e12:
                rows[name].extend(row)
            elif faults is not None:
                faults.report("truth without a position", f"{path}: {name!r:.60} has no finite x and y at {row[0]}")
            if len(rows) > MOST_TARGETS:
                raise InputError(f"{path} names more targets than the limit of {MOST_TARGETS}")
        if not rows:
            raise InputError(f"{path} holds no positions")
        points = {
            name: np.unique(np.frombuffer(rows[name]).reshape(-1, 3), axis=0) for name in sorted(rows, key=_natural)
        }
        truth = {name: _path(rows) for name, rows in points.items()}
        if not table.has("target") and len(points["0"]) > 1.5 * len(truth["0"].times):
            raise table.refusal("has several positions for one time, but no column 'target'")
    return truth


def _path(rows: Array) -> Path:
    """Average the sorted (time, x, y) rows that share a time, as a clock that only counts seconds leaves them."""
    times, first, counts = np.unique(rows[:, 0], return_index=True, return_counts=True)
    return Path(times, np.add.reduceat(rows[:, 1:], first) / counts[:, None])


def _natural(name: str) -> tuple[int, str]:
    return len(name) if name.isdigit() else 0, name
