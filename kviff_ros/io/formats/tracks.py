"""A tracks file, as CSV or as GeoJSON."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import lru_cache
from itertools import chain, groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.io.sorting import Columns, Spool, in_order, joined, part
from kviff_ros.io.tables.cells import write_name
from kviff_ros.parameters.parameters import Parameters

_TABLES, _ROWS = 64, 4096  # What is gathered before a write, whichever comes first.
_DECIMALS = 8  # Of a degree in GeoJSON: a millimetre.


def check_tracks_path(path: Path, parameters: Parameters) -> None:
    if _is_geojson(path) and not parameters.site.origin:
        raise InputError(f"{path} needs a place on Earth: give the sensors as lat,lon, or --set site.origin=LAT,LON")


@contextmanager
def tracks_writer(path: Path, parameters: Parameters) -> Iterator[Callable[[TargetTable], None]]:
    """Give a function that takes each update's targets. The file is whole once the block has ended well."""
    check_tracks_path(path, parameters)
    site, rooms = LocalFrame(parameters.site.origin) if parameters.site.origin else None, bool(parameters.floor.rooms)
    waiting: list[TargetTable] = []
    with path.open("w", encoding="utf-8", newline="") as file, closing(Spool()) as spool:

        def write() -> None:
            if site and _is_geojson(path):
                times, names, x, y, *_ = _columns(waiting, None, False)
                spool.append([names, times, *site.to_lat_lon(x, y)[::-1]])
            else:
                times, names, *rest = (column.tolist() for column in _columns(waiting, site, rooms))
                file.writelines(",".join(row) + "\n" for row in zip(*map(_cells, (times, names, *rest)), strict=True))
            waiting.clear()

        def add(table: TargetTable) -> None:
            if len(table):
                waiting.append(table)
            if len(waiting) >= _TABLES or sum(map(len, waiting)) >= _ROWS:
                write()

        if not _is_geojson(path):
            file.write("time,target,x,y,var_x,cov_xy,var_y" + ",room,room_probability" * rooms)
            file.write(",lat,lon\n" if site else "\n")
        yield add
        if waiting:
            write()
        if _is_geojson(path):
            _write_features(file, in_order(spool.blocks()))


def _is_geojson(path: Path) -> bool:
    return path.suffix.lower() == ".geojson"


def _columns(tables: Sequence[TargetTable], site: LocalFrame | None, rooms: bool) -> Columns:
    """The file's columns, with each update's rows in order of time."""
    times, positions, covariances = joined([(t.times, t.positions, t.covariances) for t in tables])
    names = chain.from_iterable(map(str, t.ids.tolist()) if t.names is None else t.names for t in tables)
    columns = [times, np.array(list(names), object), *positions.T, *covariances[:, [0, 0, 1], [0, 1, 1]].T]
    if rooms:
        columns.append(np.array([room or "" for t in tables for room in t.rooms or ()], object))
        columns.append(np.concatenate([np.asarray(t.room_probabilities) for t in tables]))
    if site:
        columns += site.to_lat_lon(*positions.T)
    return part(columns, np.lexsort((times, np.repeat(np.arange(len(tables)), [len(t) for t in tables]))))


def _cells(column: list[Any]) -> Iterable[str]:
    """A number has the digits that read back to the same float."""
    return map(_text if isinstance(column[0], str) else repr, column)


@lru_cache(maxsize=16_384)
def _text(name: str) -> str:
    cell = write_name(name)
    return '"' + cell.replace('"', '""') + '"' if set(cell) & set(',"\n\r') else cell


def _write_features(file: TextIO, blocks: Iterable[Columns]) -> None:
    """A line for each target (RFC 7946), from rows of name, time, longitude and latitude in order of name."""

    def pieces() -> Iterator[tuple[str, Array]]:
        for names, *numbers in blocks:
            starts, rows = np.flatnonzero(names[1:] != names[:-1]) + 1, np.column_stack(numbers)
            yield from zip(names[np.append(0, starts)], np.split(rows, starts), strict=True)

    file.write('{"type": "FeatureCollection", "features": [')
    for index, (name, group) in enumerate(groupby(pieces(), itemgetter(0))):
        rows = np.vstack([piece for _, piece in group])
        rows = rows[np.isfinite(rows).all(axis=1)]
        lines = _lines(rows[:, 1:].round(_DECIMALS)) if len(rows) else []
        single = {"type": "LineString", "coordinates": lines[0]} if len(lines) == 1 else None
        geometry = {"type": "MultiLineString", "coordinates": lines} if len(lines) > 1 else single
        feature = {
            "type": "Feature",
            "properties": {"target": name, "times": rows[:, 0].tolist()},
            "geometry": geometry,
        }
        file.write(("," if index else "") + "\n" + json.dumps(feature, ensure_ascii=False))
    file.write("\n]}\n")


def _lines(points: Array) -> list[list[list[float]]]:
    """(n, 2) longitudes and latitudes, cut where they cross the 180th meridian. A line needs two points."""
    lines = [points[:1].tolist()]
    for (lon, lat), (next_lon, next_lat) in pairwise(points.tolist() * (2 if len(points) == 1 else 1)):
        if abs(next_lon - lon) > 180:
            edge, step = (180.0 if lon > 0 else -180.0), 360 - abs(next_lon - lon)
            crossing = round(lat + (next_lat - lat) * (abs(edge - lon) / step if step else 0.0), _DECIMALS)
            lines[-1].append([edge, crossing])
            lines.append([[-edge, crossing]])
        lines[-1].append([next_lon, next_lat])
    return lines
