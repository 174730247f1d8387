"""Rooms as GeoJSON: features that each have a name and a Polygon or MultiPolygon."""

import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.io.formats.floors import FLOOR_COLUMNS
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.io.tables.text import read_text
from kviff_ros.models.rooms import MOST_ROOMS, Room

MOST_CHARACTERS = 32_000_000
_NAME_KEYS = ("name", "room", "label", "title")
_MERCATOR = re.compile(r"\b(3857|900913|102100)$")  # The codes of Web Mercator.
_EQUATOR = 6_378_137.0  # The radius of its sphere.
_NEAR = 1.0  # degrees from site.origin within which coordinates are taken for longitude and latitude
_TINY = 0.05  # No site is this small in metres, and few are larger in degrees.


def read_rooms(
    path: Path | str, origin: Sequence[float] = (), faults: Faults | None = None, sensors: Array | None = None
) -> list[Room]:
    """Coordinates are x, y. If they lie around `origin`, which is `site.origin`, they may be degrees or Web Mercator.

    Args:
        sensors: The (n, 2) places that the rooms are expected near.
    """
    text = read_text(path, MOST_CHARACTERS)
    faults = faults or Faults()
    try:
        features, crs = _features(text)
        rooms = _named_rooms(features, path, faults)
        if not 0 < len(rooms) <= MOST_ROOMS:
            raise InputError(f"it must hold from 1 to {MOST_ROOMS:,} named polygons, not {len(rooms):,}")
        rooms = _in_metres(rooms, origin, bool(_MERCATOR.search(crs)))
        if sensors is not None and len(sensors):
            drawn, placed = Area.around(_corners(rooms)), Area.around(sensors)
            if (gap := np.hypot(*(drawn.centre - placed.centre))) > drawn.diagonal + placed.diagonal:
                if crs:
                    remedy = "export them in EPSG:4326 and set site.origin, or in the sensors' x and y"
                    raise InputError(f"its crs is {crs:.60}, which puts the rooms far from the sensors; {remedy}")
                faults.report("rooms far off", f"{path}: the rooms lie {gap:.0f} from the sensors; do they share x, y?")
        return rooms
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_rooms(rooms: Sequence[Room], path: Path) -> None:
    def feature(room: Room) -> str:
        polygon = {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()] for ring in room.rings]}
        properties = {"name": room.name} | ({"floor": room.floor} if room.floor else {})
        return json.dumps({"type": "Feature", "properties": properties, "geometry": polygon})

    features = ",\n".join(map(feature, rooms))
    path.write_text(f'{{"type": "FeatureCollection", "features": [\n{features}\n]}}\n', encoding="utf-8")


def _features(text: str) -> tuple[list[Any], str]:
    """The features, and the name of the coordinate system if the file has one, as GeoJSON did before RFC 7946."""
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON: {error}") from None
    features = whole.get("features", [whole]) if isinstance(whole, dict) else whole
    if not (isinstance(features, list) and all(isinstance(one, dict) and "geometry" in one for one in features)):
        raise InputError("rooms are a GeoJSON FeatureCollection, in which each feature has a geometry and a name")
    crs = whole.get("crs") if isinstance(whole, dict) else None
    return features, _property(crs, ("name", "code"), 0) if isinstance(crs, dict) else ""


def _named_rooms(features: list[Any], path: Path | str, faults: Faults) -> list[Room]:
    """An id serves as a name only in a file without names. Beside them, it is the row number of a wall or a desk."""
    polygons = {
        number: feature
        for number, feature in enumerate(features, 1)
        if isinstance(feature["geometry"], dict) and feature["geometry"].get("type") in ("Polygon", "MultiPolygon")
    }
    names = {number: _property(feature, _NAME_KEYS, number) for number, feature in polygons.items()}
    if not any(names.values()):
        names = {n: _property(f, ["id"], n) or _property({"properties": f}, ["id"], n) for n, f in polygons.items()}
    if names and not any(names.values()):
        raise InputError(f'feature {min(names)} has no name; give it "properties": {{"name": "kitchen"}}')
    for number in range(1, len(features) + 1):
        if not names.get(number):
            problem = "has no name" if number in names else "is no polygon"
            faults.report("not a room", f"{path}: feature {number} {problem}; left out")
    return [room for number, name in names.items() if name for room in _rooms_of(polygons[number], name, number)]


def _rooms_of(feature: dict[str, Any], name: str, number: int) -> list[Room]:
    geometry = feature["geometry"]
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


def _corners(rooms: list[Room]) -> Array:
    return np.concatenate([ring for room in rooms for ring in room.rings])


def _lat_lon(points: Array, mercator: bool) -> Array:
    if not mercator:
        return points[:, ::-1]
    east, north = (points / _EQUATOR).clip(-10, 10).T
    return np.degrees(np.column_stack([np.arctan(np.sinh(north)), east]))


def _in_metres(rooms: list[Room], origin: Sequence[float], mercator: bool) -> list[Room]:
    corners = _corners(rooms)
    if origin and _around(_lat_lon(corners, mercator), origin):
        to_xy = LocalFrame(origin).to_xy
        return [
            replace(room, rings=[np.column_stack(to_xy(*_lat_lon(ring, mercator).T)) for ring in room.rings])
            for room in rooms
        ]
    if origin and _around(corners, origin):
        raise InputError("GeoJSON has the longitude first, but these coordinates start with the latitude")
    if np.ptp(corners, axis=0).max() < _TINY < np.abs(corners).max():
        remedy = "far from site.origin" if origin else "which need site.origin"
        raise InputError(f"the coordinates look like degrees, {remedy}")
    return rooms


def _around(places: Array, origin: Sequence[float]) -> bool:
    return bool((np.abs((places - origin + 180) % 360 - 180) < _NEAR).all() and np.abs(places).max() <= 360)
