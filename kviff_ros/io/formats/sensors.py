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
from kviff_ros.core.names import name_matcher
from kviff_ros.io.formats.floors import FLOOR_COLUMNS, floor_speller, read_label
from kviff_ros.io.formats.mistakes import far_sensors
from kviff_ros.io.formats.places import Places, has_places, place_roles, warn_of_degrees
from kviff_ros.io.messages.stream import PER_SENSOR as TOPICS
from kviff_ros.io.tables import header
from kviff_ros.io.tables.cells import Unreadable
from kviff_ros.io.tables.table import Table, open_table
from kviff_ros.parameters.parameters import DECLARATIONS, PER_SENSOR

_PLACES = place_roles("sensor")
_ROLES = {
    "id": ("id", "sensor", "sensor id", "sensorid", "receiver", "name", *header.RECEIVER),
    **_PLACES,
    "x": (*_PLACES["x"], "east", "easting"),
    "y": (*_PLACES["y"], "north", "northing"),
    "z": ("z", "sensor z", "height"),
    **FLOOR_COLUMNS,
}
LAYOUT = tuple(f"sensors.{name}" for name in ("x", "y", "z", "floor", "room"))
_OF_A_NEW_SENSOR = {
    "sensors.delay": 0.0,
    "sensors.z": 0.0,
    **dict.fromkeys((*TOPICS, "sensors.floor", "sensors.room"), ""),
}


def read_sensors(path: Path | str, origin: Sequence[float] = (), faults: Faults | None = None) -> dict[str, Any]:
    """The layout in a file as sensors.ids and whichever of sensors.x, y, z, floor and room it has.

    A file with latitude and longitude also gives site.origin: `origin`, or else the middle of the sensors.
    """
    with open_table(path, _ROLES) as table:
        # Two columns of unknown meaning are more likely positions under other names than notes.
        placed = has_places(table) or len(table.names) - sum(map(table.has, _ROLES)) > 1
        places = Places(table, origin) if placed else None
        rows = _rows(table, places)
    names = ["x", "y"] * placed + [role for role in ("z", "floor", "room") if table.has(role)]
    columns = dict(zip(names, zip(*rows.values(), strict=True), strict=True))
    layout = {"sensors.ids": tuple(rows)}
    layout |= {f"sensors.{name}": each for name, each in columns.items() if set(each) != {""}}
    if places is None:
        return layout
    written = np.column_stack([columns["x"], columns["y"]])
    points = places.metres(written)
    if (unplaced := np.isnan(points[:, 0])).any():
        row = unplaced.argmax()
        raise InputError(f"{path}: for the sensor {list(rows)[row]!r:.60}, {places.why_not(written[row])}")
    if faults is not None and not places.in_degrees:
        warn_of_degrees(path, points, faults)
    site = {"site.origin": places.site.origin} if places.in_degrees and places.site else {}
    return layout | {"sensors.x": tuple(points[:, 0].tolist()), "sensors.y": tuple(points[:, 1].tolist())} | site


def _rows(table: Table, places: Places | None) -> dict[str, list[Any]]:
    """Each sensor's coordinates as they are written, then its floor and its room."""
    layout: dict[str, list[Any]] = {}
    ids = table.cells_in(table.column("id"))
    height = table.numbers_in(table.column("z")) if table.has("z") else None
    spelt = floor_speller()
    reads = {"floor": lambda cell: spelt(read_label(cell)), "room": read_label}
    labels = [table.optional(role, read) for role, read in reads.items() if table.has(role)]

    def parse(cells: list[str]) -> tuple[str, list[Any]]:
        name = ids.row(cells)
        place = [axis.row(cells) for axis in places.readers] if places else []
        if height:
            place.append(0.0 if math.isnan(z := height.row(cells)) else z)
        if not all(abs(coordinate) <= DECLARATIONS["sensors.x"].high for coordinate in place):
            axes = "lat and lon" if places and places.in_degrees else "x and y"
            raise Unreadable(f"the sensor {name!r:.60} needs a finite {axes}")
        place += [label.row(cells) for label in labels]
        if layout.get(name, place) != place:
            raise Unreadable(f"the sensor {name!r:.60} is listed twice, at different positions")
        return name, place

    for name, place in table.rows.each(parse, None):
        layout[name] = place
        if len(layout) > limits.SENSORS:
            raise InputError(f"{table.path} lists more sensors than the limit of {limits.SENSORS}")
    if not layout:
        raise InputError(f"{table.path} lists no sensors")
    *others, last = layout
    may_be_sums = places and others and last.casefold() in ("total", "sum")
    if may_be_sums and math.isclose(layout[last][0], sum(layout[name][0] for name in others), rel_tol=1e-6):
        del layout[last]  # A spreadsheet's row of sums.
    return layout


def follows_layout(values: Mapping[str, Any]) -> bool:
    """Whether any of the values is a list with an element for each sensor."""
    return bool(_per_sensor(values) or values.get("map.gain_db"))


def join_layout(values: Mapping[str, Any], layout: Mapping[str, Any], path: Path, faults: Faults) -> dict[str, Any]:
    """Put the layout read from `path` in place of the one in `values`, with every per-sensor value kept by id.

    A sensor that is new gets the median of what is fitted, a flat map, no delay and no topic of its own.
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
    if "sensors.x" in layout and "site.origin" not in layout and not listed("area"):
        message, unit = far_sensors(layout["sensors.ids"], np.column_stack([layout["sensors.x"], layout["sensors.y"]]))
        if unit:  # It would stretch the area in which targets are looked for.
            raise InputError(f"{path}: {message}. If it really is there, say where the targets are with --set area=…")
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
            default = _OF_A_NEW_SENSOR[name] if name in _OF_A_NEW_SENSOR else median(each)
            joined[name] = tuple(each[old[i]] if i in old else default for i in ids)
        if layers:
            joined["map.gain_db"] = _layers_of(ids, old, layers)
    for name in LAYOUT:  # What the file does not say of a sensor stays as it was.
        before = dict(zip(old, listed(name), strict=False))
        if name in layout:
            joined[name] = tuple(layout[name][rows[i]] for i in ids)
        elif before.keys() & rows.keys():
            if name not in _OF_A_NEW_SENSOR and (new := [i for i in ids if i not in before]):
                raise InputError(f"{path} has no x and y, and the parameters do not say where {new[0]!r:.60} is")
            joined[name] = tuple(before.get(i, _OF_A_NEW_SENSOR.get(name)) for i in ids)
        elif before or name == "sensors.z":
            joined[name] = ()
    if "site.origin" in layout:
        if not listed("site.origin") and listed("sensors.x") and (layers or listed("area")):
            message = f"{path} has lat and lon, but the parameters' area and map have no site.origin to tie them to"
            faults.report("no origin", f"{message}; calibrate again, or set site.origin")
        joined["site.origin"] = layout["site.origin"]
    return joined | {"sensors.ids": tuple(ids)}


def _per_sensor(values: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    lists = {name: DECLARATIONS[name].check(values.get(name)) for name in (*PER_SENSOR, *TOPICS)}
    return {name: each for name, each in lists.items() if len(each) > (1 if name in PER_SENSOR else 0)}


def _layers_of(ids: list[str], old: Mapping[str, int], layers: tuple[float, ...]) -> tuple[float, ...]:
    size, rest = divmod(len(layers), len(old))
    if rest or size * len(ids) > limits.MAP_VALUES:
        raise InputError(f"map.gain_db needs a layer for each of sensors.ids, and at most {limits.MAP_VALUES} values")
    flat = (0.0,) * size
    return tuple(v for i in ids for v in (layers[old[i] * size : (old[i] + 1) * size] if i in old else flat))
