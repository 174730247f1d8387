"""Whether the positions in a readings file are the sensors', and what they are in metres."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.places import Places, has_places, in_degrees, warn_of_degrees
from kviff_ros.io.formats.readings.rows import Samples, is_long
from kviff_ros.io.sorting import part
from kviff_ros.io.tables import header
from kviff_ros.io.tables.table import Table
from kviff_ros.parameters.parameters import Parameters

JUDGED = 1000  # The first readings, by which the positions are judged.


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

    def usual_step(order: NDArray[np.intp], same: bool) -> float:
        _, numbers, sensors, tags = part(block, order)
        chosen = ((sensors[1:] == sensors[:-1]) == same) & (tags[1:] == tags[:-1])
        steps = np.hypot(*np.diff(numbers[:, 1:3], axis=0).T)[chosen]
        return float(np.median(steps)) if len(steps) else 0.0 if same else math.inf

    tags, sensors = block.tags.astype(str), block.sensors.astype(str)
    return usual_step(np.argsort(tags, kind="stable"), False) > usual_step(np.lexsort((sensors, tags)), True) / 4
