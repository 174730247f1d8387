"""A site as the page draws it, to and from the files that the other commands read.

A drawing is plain JSON: lists of `floors`, `sensors`, `rooms` and `stops`. Each thing names its floor, and a site of
one floor calls that "".
"""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kviff_ros.core import truth
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.floors import floor_and_file, floor_speller, named_floors
from kviff_ros.io.formats.parameter_file import inline_sensors, read_parameter_values, write_parameters
from kviff_ros.io.formats.rooms import read_rooms, write_rooms
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.formats.writers import write_sensors, write_truth
from kviff_ros.models.rooms import Room
from kviff_ros.models.site import floor_names
from kviff_ros.nodes.web.pictures import files_by_floor, read_picture
from kviff_ros.parameters.bridge_declarations import MQTT, WEB
from kviff_ros.parameters.parameters import DECLARATIONS, PER_SENSOR, Parameters

PARAMS, SENSORS, ROOMS, STOPS, PICTURES = "params.yaml", "sensors.csv", "rooms.geojson", "stops.csv", "picture-*.yaml"
_COLUMNS = ("x", "y", "z", "floor", "room")
Drawing = dict[str, list[dict[str, Any]]]


@dataclass(frozen=True)
class Contents:
    """What a folder holds.

    Attributes:
        values: Those of params.yaml, as they are written.
        parameters: The tracker's, with the sensors inline.
        sources: The files that were read.
    """

    drawing: Drawing
    values: dict[str, Any]
    parameters: Parameters
    sources: set[Path]


def read_drawing(folder: Path, faults: Faults) -> Contents:
    """A sensors.csv or a rooms.geojson counts even if params.yaml does not name it. No image is opened."""
    values = read_parameter_values(folder / PARAMS, extra=(*MQTT, *WEB)) if (folder / PARAMS).exists() else {}
    found = {name: value for name, value in values.items() if name in DECLARATIONS}
    for name, usual in (("sensors.file", SENSORS), ("floor.rooms", ROOMS)):
        if found.get(name, "") in ("", usual):
            found[name] = usual if (folder / usual).exists() else ""
    p = Parameters(inline_sensors(found, folder, faults))
    spelt = floor_speller(named_floors(p))

    defaults = {"z": 0.0, "floor": "", "room": ""}
    columns = {"id": p.sensors.ids} | {name: p[f"sensors.{name}"] for name in _COLUMNS if p[f"sensors.{name}"]}
    sensors = [defaults | dict(zip(columns, row, strict=False)) for row in zip(*columns.values(), strict=False)]
    if sensors and not p.sensors.x:
        raise InputError(f"{folder / SENSORS} needs the columns x and y")
    rooms: list[dict[str, Any]] = [
        {"name": room.name, "floor": spelt(room.floor), "rings": [_open(ring.tolist()) for ring in room.rings]}
        for room in (read_rooms(folder / p.floor.rooms, p.site.origin, faults) if p.floor.rooms else ())
    ]
    stops = _stops(read_truth(folder / STOPS, None, faults, p.site.origin, spelt)) if (folder / STOPS).exists() else []

    pictured = [floor_and_file(entry)[0] for entry in p.floor.pictures]
    named = [*floor_names(p), *named_floors(p), *pictured, *(thing["floor"] for thing in rooms + stops)]
    names = tuple(filter(None, dict.fromkeys(named)))
    names = names if len(names) > 1 else ("",)
    for thing in sensors + rooms + stops:
        thing["floor"] = thing["floor"] if thing["floor"] in names else names[0]
    pictures = files_by_floor(p.floor.pictures, names)
    floors = [
        {"name": name, "map": plan, "picture": _picture(folder, picture) if picture else None}
        for name, plan, picture in zip(
            names, files_by_floor((*p.floor.maps, p.floor.map), names), pictures, strict=True
        )
    ]
    sources = {folder / file for file in (found["sensors.file"], p.floor.rooms, STOPS, *pictures)}
    return Contents({"floors": floors, "sensors": sensors, "rooms": rooms, "stops": stops}, values, p, sources)


def naming_values(drawing: Drawing) -> dict[str, Any]:
    """The parameters that name the floors and the files. Those that are empty are not to be written."""
    floors = drawing["floors"]
    prefixes = [f"{floor['name']}=" if len(floors) > 1 else "" for floor in floors]
    maps = tuple(prefix + floor["map"] for prefix, floor in zip(prefixes, floors, strict=True) if floor["map"])
    return {
        "sensors.file": SENSORS if drawing["sensors"] else "",
        "floor.rooms": ROOMS if drawing["rooms"] else "",
        "floor.names": tuple(floor["name"] for floor in floors) if len(floors) > 1 else (),
        "floor.map": maps[0] if maps and len(floors) == 1 else "",
        "floor.maps": maps if len(floors) > 1 else (),
        "floor.pictures": tuple(prefixes[n] + _picture_file(n) for n, floor in enumerate(floors) if floor["picture"]),
    }


def without_calibration(values: dict[str, Any]) -> dict[str, Any]:
    """The values but those that hold only for the sensors and the floors that they were fitted to."""
    fitted = ("map.", "sensors.ids", "sensors.x", "sensors.y")
    each = [name for name in PER_SENSOR if len(values.get(name, ())) > 1]
    return {name: value for name, value in values.items() if not (name.startswith(fitted) or name in each)}


def write_drawing(folder: Path, drawing: Drawing, values: dict[str, Any]) -> None:
    """Write the files into an empty folder. What is not drawn has none."""
    if not drawing["floors"]:
        raise InputError("a site has at least one floor")
    if sensors := drawing["sensors"]:
        columns = {f"sensors.{name}": [sensor[name] for sensor in sensors] for name in _COLUMNS}
        layout = {name: column for name, column in columns.items() if set(column) != {""}}
        write_sensors(folder / SENSORS, Parameters(layout | {"sensors.ids": [sensor["id"] for sensor in sensors]}))
    if rooms := drawing["rooms"]:
        outlines = [
            Room(room["name"], [np.array(ring, float) for ring in room["rings"]], room["floor"]) for room in rooms
        ]
        write_rooms(outlines, folder / ROOMS)
    if stops := drawing["stops"]:
        targets = dict.fromkeys(stop["target"] for stop in stops)
        write_truth(
            folder / STOPS, {name: _path([stop for stop in stops if stop["target"] == name]) for name in targets}
        )
    for number, floor in enumerate(drawing["floors"]):
        if picture := floor["picture"]:
            fields = {"image": picture["image"], "resolution": float(picture["pixel"])}
            fields |= {"origin": [float(value) for value in picture["origin"]]}
            fields |= {"guessed": True} if picture["guessed"] else {}
            lines = [f"{name}: {json.dumps(value, ensure_ascii=False)}\n" for name, value in fields.items()]
            (folder / _picture_file(number)).write_text("".join(lines), encoding="utf-8")
    naming = naming_values(drawing)
    replaced = (*naming, "sensors.z", "sensors.floor", "sensors.room")
    kept = {name: value for name, value in values.items() if name not in replaced}
    if not any(name.startswith("signal.") for name in kept):
        kept.setdefault("sensors.scale", "db")
    write_parameters(folder / PARAMS, kept | {name: value for name, value in naming.items() if value})


def _picture_file(floor: int) -> str:
    return PICTURES.replace("*", str(floor))


def _picture(folder: Path, file: str) -> dict[str, Any]:
    picture = read_picture(folder / file)
    return picture | {"image": os.path.relpath(picture["image"], folder)}


def _open(ring: list[list[float]]) -> list[list[float]]:
    return ring[:-1] if ring[0] == ring[-1] else ring


def _stops(paths: truth.Truth) -> list[dict[str, Any]]:
    """In order of time. What is not known, or is infinite, is None."""
    stops = []
    for target, path in paths.items():
        if path.stops is None:
            raise InputError(f"{STOPS} holds a walk; stops have the columns start,end,target,x,y")
        for row in range(0, len(path.times), 2):
            numbers = zip(("start", "end", "x", "y"), [*path.times[row : row + 2], *path.positions[row]], strict=True)
            stop: dict[str, Any] = {name: float(value) if math.isfinite(value) else None for name, value in numbers}
            labels = {"floor": path.floors[row] if path.floors else "", "room": path.rooms[row] if path.rooms else ""}
            stops.append(stop | labels | {"target": target})
    return sorted(stops, key=lambda stop: stop["start"] or 0.0)


def _path(stops: list[dict[str, Any]]) -> truth.Path:
    times = np.array([(stop["start"], stop["end"]) for stop in stops], float)
    places = np.array([(stop["x"], stop["y"]) for stop in stops], float)
    floors, rooms = (tuple(stop[label] for stop in stops for _ in range(2)) for label in ("floor", "room"))
    labels = (names if any(names) else None for names in (floors, rooms))
    return truth.Path(times.ravel(), places.repeat(2, axis=0), times, *labels)
