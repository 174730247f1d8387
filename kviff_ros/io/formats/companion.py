"""The `config.yaml` of ESPresense Companion."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from kviff_ros.core.errors import InputError
from kviff_ros.core.names import firmware_spelling
from kviff_ros.io.tables.text import read_text
from kviff_ros.models.rooms import Room
from kviff_ros.parameters.bridge_declarations import PASSWORD_VARIABLE

_MOST_CHARACTERS = 1_000_000
_CARRIED = 1.0  # The height of a tag above its floor, in metres.
_SETTINGS = {
    "host": "host",
    "port": "port",
    "ssl": "tls",
    "username": "username",
    "discovery_topic": "discovery_prefix",
}
_READ = ("mqtt", "gps", "floors", "nodes", "devices", "away_timeout")


@dataclass
class Imported:
    """Parameters with the layout inline, the rooms, and a sentence for each thing that was left out or changed."""

    values: dict[str, Any] = field(default_factory=lambda: {"sensors.scale": "db", "targets.mode": "tagged"})
    rooms: list[Room] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_companion(path: Path) -> Imported:
    """Coordinates stay as they are. Like Companion's, a sensor's z counts from one level for all floors."""
    text = read_text(path, _MOST_CHARACTERS)
    site = Imported()
    try:
        config = yaml.load(text, yaml.BaseLoader)  # Every scalar stays text, as the id 0101 must.
        if not (isinstance(config, dict) and _entries(config, "nodes")):
            raise InputError("it lists no `nodes`, so it is not a configuration of ESPresense Companion")
        _read_nodes(config, _read_floors(config, site), site)
        _read_settings(config, site)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)  # The error's own text quotes the line, which may be a password.
        raise InputError(f"{path}{f', line {mark.line + 1}' if mark else ''}: this is not YAML") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return site


def _read_floors(config: dict[str, Any], site: Imported) -> dict[str, tuple[float, float]]:
    """Take in the rooms and the area. Returns each floor's lowest and highest z, which are NaN without bounds."""
    heights = {}
    corners = []
    for floor in _entries(config, "floors"):
        name = _id(floor)
        bounds = [_point(point, f"the bounds of {name}") for point in _list(floor, "bounds")]
        heights[name] = (bounds[0][2], bounds[-1][2]) if bounds else (math.nan, math.nan)
        corners += bounds
        for entry in _entries(floor, "rooms"):
            title = _text(entry, "name") or _id(entry)
            points = [_point(point, f"the room {title}")[:2] for point in _list(entry, "points")]
            closed = len(points) > 1 and points[0] == points[-1]
            room = Room(title, [np.array(points[:-1] if closed else points)], name)
            if len(points) > 2 and room.area > 0:
                site.rooms.append(room)
            else:
                site.notes.append(f"the room {title} encloses no area, and is left out")
    if corners and not np.isnan(list(heights.values())).any():
        heights = dict(sorted(heights.items(), key=lambda pair: pair[1]))
        site.values["area"] = [*np.min(corners, axis=0)[:2], *np.max(corners, axis=0)[:2]]
        site.values["targets.height"] = min(heights.values())[0] + _CARRIED
    site.values["floor.names"] = list(heights)
    return heights


def _read_nodes(config: dict[str, Any], heights: dict[str, tuple[float, float]], site: Imported) -> None:
    rows: dict[str, list[Any]] = {}
    for node in _entries(config, "nodes"):
        name = _id(node).lower()
        switched_off = [key for key in ("enabled", "stationary") if _text(node, key).lower() in ("false", "no", "off")]
        if switched_off or not _list(node, "point"):
            reason = f"is not {switched_off[0]}" if switched_off else "has no point"
            site.notes.append(f"the node {_text(node, 'name') or name} ({name}) {reason}, and is left out")
        elif name in rows:
            raise InputError(f"two nodes are both {name} in the topics; give each an id of its own")
        else:
            point = _point(node["point"], f"the node {name}")
            rows[name] = [*point, _floor_of(name, point[2], _list(node, "floors"), heights, site)]
    if not rows:
        raise InputError("none of its nodes is enabled, stationary and has a point")
    x, y, z, floors = zip(*rows.values(), strict=True)
    layout = {"ids": tuple(rows), "x": x, "y": y, "z": z, "floor": floors if heights else ()}
    site.values |= {f"sensors.{name}": column for name, column in layout.items()}


def _floor_of(name: str, z: float, listed: list[Any], heights: dict[str, tuple[float, float]], site: Imported) -> str:
    """Companion lists the floors that a node serves, by default all. It stands on the one that its height is in."""
    if not heights:
        return ""
    by_case = {floor.lower(): floor for floor in heights}
    served = [by_case[floor.lower()] for floor in listed if isinstance(floor, str) and floor.lower() in by_case]
    if len(served) < len(listed):
        site.notes.append(f"the node {name} names a floor that `floors` does not list")
    # A node at the very height where two floors meet stands on the upper one.
    floor = min(
        served or heights, key=lambda each: (max(heights[each][0] - z, z - heights[each][1], 0), z >= heights[each][1])
    )
    if len(served or heights) > 1:
        site.notes.append(f"the node {name} serves several floors; by its height it is put on {floor}")
    elif z < heights[floor][0] or z > heights[floor][1]:
        site.notes.append(f"the node {name} has z = {z:g}, outside the bounds of its floor {floor}; check its height")
    return floor


def _read_settings(config: dict[str, Any], site: Imported) -> None:
    mqtt, gps = (each if isinstance(each := config.get(key), dict) else {} for key in ("mqtt", "gps"))
    site.values |= {f"mqtt.{ours}": value for theirs, ours in _SETTINGS.items() if (value := _text(mqtt, theirs))}
    if not _text(mqtt, "host"):
        site.notes.append("there is no mqtt.host; name the broker with kviff live --mqtt HOST")
    if _text(mqtt, "password"):
        site.notes.append(f"the MQTT password is not copied; put it in the variable {PASSWORD_VARIABLE}")
    if _text(gps, "latitude") and _text(gps, "longitude"):
        *origin, rotation = _point([_text(gps, key) or "0" for key in ("latitude", "longitude", "rotation")], "gps")
        if rotation % 360:
            site.notes.append("gps is left out: it has a rotation, and site.origin needs y to point north")
        else:
            site.values["site.origin"] = origin
    if timeout := _text(config, "away_timeout"):
        site.values["targets.timeout"] = timeout
    devices = _entries(config, "devices")
    site.values["targets.tags"] = [_text(device, "id") for device in devices if _text(device, "id")]
    if names := [_text(device, "name") for device in devices if not _text(device, "id")]:
        remedy = "add their ids to targets.tags" if site.values["targets.tags"] else "every tag is followed"
        site.notes.append(f"devices chosen by name ({', '.join(names):.200}) are not carried over; {remedy}")
    if unused := [key for key in config if key not in _READ]:
        site.notes.append(f"these have no counterpart, and are not carried over: {', '.join(unused):.400}")


def _id(entry: dict[str, Any]) -> str:
    if not (name := _text(entry, "id") or firmware_spelling(_text(entry, "name"))):
        raise InputError(f"the entry named {_text(entry, 'name')!r:.60} needs an id")
    return name


def _text(entry: dict[str, Any], key: str) -> str:
    if not isinstance(value := entry.get(key, ""), str):
        raise InputError(f"`{key}` must be a single value")
    return "" if value in ("~", "null") else " ".join(value.split())


def _list(entry: dict[str, Any], key: str) -> list[Any]:
    if isinstance(value := entry.get(key), list):
        return value
    if isinstance(value, dict) or _text(entry, key):
        raise InputError(f"`{key}` must be a list")
    return []


def _entries(entry: dict[str, Any], key: str) -> list[dict[str, Any]]:
    if not all(isinstance(each, dict) for each in _list(entry, key)):
        raise InputError(f"each entry of `{key}` must have fields such as `name:`")
    return _list(entry, key)


def _point(texts: Any, whose: str) -> list[float]:
    """x, y and z, which is 0 if it is left out."""
    try:
        point = [float(text) for text in texts] if isinstance(texts, list) else []
    except (TypeError, ValueError):
        point = []
    if len(point) not in (2, 3) or not all(abs(value) < 1e9 for value in point):
        raise InputError(f"{whose} needs numbers, as in [x, y, z]")
    return [*point, 0.0][:3]
