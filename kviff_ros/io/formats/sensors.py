"""A sensors file, and how it joins the layout that parameters already hold."""

import math
from collections.abc import Mapping
from pathlib import Path
from statistics import median
from typing import Any

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.messages.decoding import PER_SENSOR
from kviff_ros.io.tables.cells import Unreadable
from kviff_ros.io.tables.table import open_table
from kviff_ros.io.tables.text import name_matcher
from kviff_ros.parameters.parameters import DECLARATIONS

_ROLES = {
    "id": ("id", "sensor", "sensor id", "sensorid", "receiver", "name"),
    "x": ("x", "sensor x", "east", "easting"),
    "y": ("y", "sensor y", "north", "northing"),
    "z": ("z", "sensor z", "height"),
}
_FITTED = ("sensors.gain", "sensors.background", "sensors.noise")


def read_sensors(path: Path | str) -> dict[str, Any]:
    """The layout in a file as sensors.ids, sensors.x, sensors.y and, if it has heights, sensors.z."""
    layout: dict[str, list[float]] = {}
    with open_table(path, _ROLES) as table:
        read_id = table.names_in(table.column("id"))
        axes = {axis: table.numbers_in(table.column(axis)) for axis in ("xyz" if table.has("z") else "xy")}

        def parse(cells: list[str]) -> tuple[str, list[float]]:
            name, position = read_id(cells), [read(cells) for read in axes.values()]
            position[2:] = [0.0 if math.isnan(height) else height for height in position[2:]]
            if not all(abs(coordinate) <= DECLARATIONS["sensors.x"].high for coordinate in position):
                raise Unreadable(f"the sensor {name!r:.60} needs a finite x and y")
            if layout.get(name, position) != position:
                raise Unreadable(f"the sensor {name!r:.60} is listed twice, at different positions")
            return name, position

        for name, position in table.read(parse, None):
            layout[name] = position
            if len(layout) > limits.SENSORS:
                raise InputError(f"{path} lists more sensors than the limit of {limits.SENSORS}")
    if not layout:
        raise InputError(f"{path} lists no sensors")
    *others, (last, (x, *_)) = layout.items()
    if (
        others
        and last.casefold() in ("total", "sum")
        and math.isclose(x, sum(place[0] for _, place in others), rel_tol=1e-6)
    ):
        del layout[last]  # A spreadsheet's row of sums.
    columns = zip(*layout.values(), strict=True)
    return {"sensors.ids": tuple(layout)} | {f"sensors.{a}": values for a, values in zip(axes, columns, strict=True)}


def follows_layout(values: Mapping[str, Any]) -> bool:
    """Whether any of the values is a list with an element for each sensor."""
    return bool(_per_sensor(values) or values.get("map.gain_db"))


def join_layout(values: Mapping[str, Any], layout: Mapping[str, Any], path: Path, faults: Faults) -> dict[str, Any]:
    """Put the layout read from `path` in place of the one in `values`, with every per-sensor value kept by id.

    A sensor that is new gets the median gain, background and noise, a flat map and no topic of its own.
    """

    def listed(name: str) -> tuple[Any, ...]:
        return DECLARATIONS[name].check(values.get(name))

    old = {name: row for row, name in enumerate(listed("sensors.ids"))}
    lists, layers = _per_sensor(values), listed("map.gain_db")
    rows = {name: row for row, name in enumerate(map(name_matcher(old), layout["sensors.ids"]))}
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
            default = median(each) if name in _FITTED else ""
            joined[name] = tuple(each[old[i]] if i in old else default for i in ids)
        if layers:
            joined["map.gain_db"] = _layers_of(ids, old, layers)
    heights = dict(zip(old, listed("sensors.z"), strict=False))
    joined["sensors.z"] = tuple(heights.get(i, 0.0) for i in ids) if heights.keys() & rows.keys() else ()
    return (
        joined
        | {name: tuple(each[rows[i]] for i in ids) for name, each in layout.items()}
        | {"sensors.ids": tuple(ids)}
    )


def _per_sensor(values: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    lists = {name: DECLARATIONS[name].check(values.get(name)) for name in (*_FITTED, *PER_SENSOR)}
    return {name: each for name, each in lists.items() if len(each) > (1 if name in _FITTED else 0)}


def _layers_of(ids: list[str], old: Mapping[str, int], layers: tuple[float, ...]) -> tuple[float, ...]:
    size, rest = divmod(len(layers), len(old))
    if rest or size * len(ids) > limits.MAP_VALUES:
        raise InputError(f"map.gain_db needs a layer for each of sensors.ids, and at most {limits.MAP_VALUES} values")
    flat = (0.0,) * size
    return tuple(v for i in ids for v in (layers[old[i] * size : (old[i] + 1) * size] if i in old else flat))
