"""A sensors file, and how it joins the layout that parameters already hold."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.places import Places, place_roles, warn_of_degrees
from kviff_ros.io.messages.decoding import PER_SENSOR
from kviff_ros.io.spelling import name_matcher
from kviff_ros.io.tables.cells import Unreadable
from kviff_ros.io.tables.table import Table, open_table
from kviff_ros.parameters.parameters import DECLARATIONS

_PLACES = place_roles("sensor")
_ROLES = {
    "id": ("id", "sensor", "sensor id", "sensorid", "receiver", "name"),
    **_PLACES,
    "x": (*_PLACES["x"], "east", "easting"),
    "y": (*_PLACES["y"], "north", "northing"),
    "z": ("z", "sensor z", "height"),
}
_FITTED = ("sensors.gain", "sensors.background", "sensors.noise")
_ONE_OR_EACH = (*_FITTED, "sensors.delay")
_OF_A_NEW_SENSOR = {"sensors.delay": 0.0, **dict.fromkeys(PER_SENSOR, "")}


def read_sensors(path: Path | str, origin: Sequence[float] = (), faults: Faults | None = None) -> dict[str, Any]:
    """The layout in a file as sensors.ids, sensors.x, sensors.y and, if it has heights, sensors.z.

    A file with latitude and longitude also gives site.origin: `origin`, or else the middle of the sensors.
    """
    with open_table(path, _ROLES) as table:
        places = Places(table, origin)
        layout = _rows(table, places)
    rows = np.array(list(layout.values()))
    points = places.metres(rows[:, :2])
    if (unplaced := np.isnan(points[:, 0])).any():
        row = unplaced.argmax()
        raise InputError(f"{path}: for the sensor {list(layout)[row]!r:.60}, {places.why_not(rows[row, :2])}")
    if faults is not None and not places.in_degrees:
        warn_of_degrees(path, points, faults)
    axes = {
        f"sensors.{axis}": tuple(each.tolist()) for axis, each in zip("xyz", [*points.T, *rows.T[2:]], strict=False)
    }
    site = {"site.origin": places.site.origin} if places.in_degrees and places.site else {}
    return {"sensors.ids": tuple(layout)} | axes | site


def _rows(table: Table, places: Places) -> dict[str, list[float]]:
    """Each sensor's coordinates as they are written."""
    layout: dict[str, list[float]] = {}
    ids = table.cells_in(table.column("id"))
    axes = [*places.readers, *([table.numbers_in(table.column("z"))] if table.has("z") else [])]

    def parse(cells: list[str]) -> tuple[str, list[float]]:
        name, position = ids.row(cells), [axis.row(cells) for axis in axes]
        position[2:] = [0.0 if math.isnan(height) else height for height in position[2:]]
        if not all(abs(coordinate) <= DECLARATIONS["sensors.x"].high for coordinate in position):
            raise Unreadable(
                f"the sensor {name!r:.60} needs a finite {'lat and lon' if places.in_degrees else 'x and y'}"
            )
        if layout.get(name, position) != position:
            raise Unreadable(f"the sensor {name!r:.60} is listed twice, at different positions")
        return name, position

    for name, position in table.read(parse, None):
        layout[name] = position
        if len(layout) > limits.SENSORS:
            raise InputError(f"{table.path} lists more sensors than the limit of {limits.SENSORS}")
    if not layout:
        raise InputError(f"{table.path} lists no sensors")
    *others, (last, (x, *_)) = layout.items()
    total = sum(place[0] for _, place in others)
    if others and last.casefold() in ("total", "sum") and math.isclose(x, total, rel_tol=1e-6):
        del layout[last]  # A spreadsheet's row of sums.
    return layout


def follows_layout(values: Mapping[str, Any]) -> bool:
    """Whether any of the values is a list with an element for each sensor."""
    return bool(_per_sensor(values) or values.get("map.gain_db"))


def join_layout(values: Mapping[str, Any], layout: Mapping[str, Any], path: Path, faults: Faults) -> dict[str, Any]:
    """Put the layout read from `path` in place of the one in `values`, with every per-sensor value kept by id.

    A sensor that is new gets the median gain, background and noise, a flat map, no delay and no topic of its own.
    """

    def listed(name: str) -> tuple[Any, ...]:
        return DECLARATIONS[name].check(values.get(name))

    old = {name: row for row, name in enumerate(listed("sensors.ids"))}
    lists, layers = _per_sensor(values), listed("map.gain_db")
    rows = {name: row for row, name in enumerate(map(name_matcher(old), layout["sensors.ids"]))}
    if len(rows) < len(layout["sensors.ids"]):
        twice = next(name for row, name in enumerate(layout["sensors.ids"]) if row not in rows.values())
        raise InputError(f"{path} lists the sensor {twice!r:.60} twice, in different spellings")
    ids = list(rows)
    joined = dict(values)
    if old and (lists or layers):
        if not old.keys() & rows.keys():
            raise InputError(
                f"{path} has none of the sensors that the parameters hold values for: "
                f"it has {ids[0]!r:.60} where they have {next(iter(old))!r:.60}"
            )
        if new := [name for name in ids if name not in old]:
            message = f"{path} adds {', '.join(new):.200}, with the median gain, background and noise"
            faults.report("sensor without calibration", message, len(new))
        ids.sort(key=lambda name: old.get(name, len(old)))  # Arrays arrive in the order that the parameters know.
        for name, each in lists.items():
            if len(each) != len(old):
                raise InputError(f"{name} has {len(each)} values but needs {len(old)}: one for each of sensors.ids")
            default = median(each) if name in _FITTED else _OF_A_NEW_SENSOR[name]
            joined[name] = tuple(each[old[i]] if i in old else default for i in ids)
        if layers:
            joined["map.gain_db"] = _layers_of(ids, old, layers)
    heights = dict(zip(old, listed("sensors.z"), strict=False))
    joined["sensors.z"] = tuple(heights.get(i, 0.0) for i in ids) if heights.keys() & rows.keys() else ()
    if "site.origin" in layout:
        if not listed("site.origin") and listed("sensors.x") and (layers or listed("area")):
            message = f"{path} has lat and lon, but the parameters' area and map have no site.origin to tie them to"
            faults.report("no origin", f"{message}; calibrate again, or set site.origin")
        joined["site.origin"] = layout["site.origin"]
    axes = [name for name in ("sensors.x", "sensors.y", "sensors.z") if name in layout]
    return joined | {name: tuple(layout[name][rows[i]] for i in ids) for name in axes} | {"sensors.ids": tuple(ids)}


def _per_sensor(values: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    lists = {name: DECLARATIONS[name].check(values.get(name)) for name in (*_ONE_OR_EACH, *PER_SENSOR)}
    return {name: each for name, each in lists.items() if len(each) > (1 if name in _ONE_OR_EACH else 0)}


def _layers_of(ids: list[str], old: Mapping[str, int], layers: tuple[float, ...]) -> tuple[float, ...]:
    size, rest = divmod(len(layers), len(old))
    if rest or size * len(ids) > limits.MAP_VALUES:
        raise InputError(f"map.gain_db needs a layer for each of sensors.ids, and at most {limits.MAP_VALUES} values")
    flat = (0.0,) * size
    return tuple(v for i in ids for v in (layers[old[i] * size : (old[i] + 1) * size] if i in old else flat))
