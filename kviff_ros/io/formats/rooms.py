"""Rooms as GeoJSON: features that each have a name and a Polygon or MultiPolygon."""

import json
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.io.formats.floors import FLOOR_COLUMNS
from kviff_ros.io.tables.text import open_text
from kviff_ros.models.rooms import MOST_ROOMS, Room

MOST_CHARACTERS = 32_000_000
_NAME_KEYS = ("name", "room", "label", "title", "id")
_NEAR = 1.0  # degrees from site.origin within which coordinates are taken for longitude and latitude
_TINY = 0.05  # No site is this small in metres, and few are larger in degrees.


def read_rooms(path: Path | str, origin: Sequence[float] = (), faults: Faults | None = None) -> list[Room]:
    """Coordinates are x, y, or longitude, latitude if they lie around `origin`, which is `site.origin`."""
    with open_text(path) as file:
        text = file.read(MOST_CHARACTERS + 1)
    try:
        rooms = []
        for number, feature in enumerate(_features(text), 1):
            rooms += (polygons := _rooms_of(feature, number))
            if faults is not None and not polygons:
                faults.report("not a room", f"{path}: feature {number} is no polygon; ignored")
        if not 0 < len(rooms) <= MOST_ROOMS:
            raise InputError(f"it must hold from 1 to {MOST_ROOMS:,} polygons, not {len(rooms):,}")
        return _in_metres(rooms, origin)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_rooms(rooms: Sequence[Room], path: Path) -> None:
    def feature(room: Room) -> str:
        polygon = {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()] for ring in room.rings]}
        properties = {"name": room.name} | ({"floor": room.floor} if room.floor else {})
        return json.dumps({"type": "Feature", "properties": properties, "geometry": polygon})

    features = ",\n".join(map(feature, rooms))
    path.write_text(f'{{"type": "FeatureCollection", "features": [\n{features}\n]}}\n', encoding="utf-8")


def _features(text: str) -> list[Any]:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"it is longer than the limit of {MOST_CHARACTERS:,} characters")
    try:
        whole = json.loads(text.rstrip("\x1a\0"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON: {error}") from None
    features = whole.get("features", [whole]) if isinstance(whole, dict) else whole
    if not (isinstance(features, list) and all(isinstance(one, dict) and "geometry" in one for one in features)):
        raise InputError("rooms are a GeoJSON FeatureCollection, in which each feature has a geometry and a name")
    return features


def _rooms_of(feature: dict[str, Any], number: int) -> list[Room]:
    geometry = feature["geometry"]
    if not isinstance(geometry, dict) or geometry.get("type") not in ("Polygon", "MultiPolygon"):
        return []
    name = _property(feature, _NAME_KEYS, number) or _property({"properties": feature}, ["id"], number)
    if not name:
        raise InputError(f'feature {number} has no name; give it "properties": {{"name": "kitchen"}}')
    floor = _property(feature, FLOOR_COLUMNS["floor"], number)
    coordinates = geometry.get("coordinates")
    try:
        polygons: Any = [coordinates] if geometry["type"] == "Polygon" else coordinates
        rooms = [Room(name, [_ring(points) for points in rings], floor) for rings in polygons]
        if rooms and all(room.area > 0 for room in rooms):
            return rooms
    except (ValueError, TypeError, LookupError, OverflowError):
        pass
    raise InputError(f"the coordinates of {name} must be rings that enclose an area, as [[[x, y], [x, y], [x, y], …]]")


def _property(feature: dict[str, Any], keys: Sequence[str], number: int) -> str:
    """The first of these properties that a feature has, as text."""
    properties = feature.get("properties")
    given = {key.lower(): value for key, value in properties.items()} if isinstance(properties, dict) else {}
    for value in map(given.get, keys):
        if isinstance(value, str | int | float) and (name := " ".join(str(value).split())):
            if len(name) > limits.ID_LENGTH or {"Cc", "Cs"} & set(map(unicodedata.category, name)):
                raise InputError(f"the name of feature {number} must be up to {limits.ID_LENGTH} printable characters")
            return name
    return ""


def _ring(points: Any) -> Array:
    ring = np.array([(point[0], point[1]) for point in points if isinstance(point, list)], float)
    if not (3 <= len(ring) == len(points) and ring.ndim == 2 and (np.abs(ring) < 1e12).all()):
        raise ValueError
    return ring


def _in_metres(rooms: list[Room], origin: Sequence[float]) -> list[Room]:
    corners = np.concatenate([ring for room in rooms for ring in room.rings])
    if origin and _around(corners[:, ::-1], origin):
        from kviff_ros.io.geodesy import LocalFrame

        site = LocalFrame(origin)
        return [replace(r, rings=[np.column_stack(site.to_xy(*ring.T[::-1])) for ring in r.rings]) for r in rooms]
    if origin and _around(corners, origin):
        raise InputError("GeoJSON has the longitude first, but these coordinates start with the latitude")
    if np.ptp(corners, axis=0).max() < _TINY < np.abs(corners).max():
        remedy = "far from site.origin" if origin else "which need site.origin"
        raise InputError(f"the coordinates look like degrees, {remedy}")
    return rooms


def _around(places: Array, origin: Sequence[float]) -> bool:
    return bool((np.abs((places - origin + 180) % 360 - 180) < _NEAR).all() and np.abs(places).max() <= 360)
