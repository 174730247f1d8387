"""A tracks file, as CSV or as GeoJSON."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import lru_cache
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import TextIO

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.io.formats.floors import floor_cell, named_floors
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.io.sorting import Columns, Spool, in_order, joined, part
from kviff_ros.io.tables.cells import quoted, write_name
from kviff_ros.parameters.parameters import Parameters

_TABLES, _ROWS = 64, 4096  # What is gathered before a write, whichever comes first.
_DECIMALS = 8  # Of a degree in GeoJSON: a millimetre.
_name_cell = lru_cache(maxsize=16_384)(lambda name: quoted(write_name(name)))
_SPELLINGS = {"target": _name_cell, "room": _name_cell, "floor": lru_cache(floor_cell)}  # A number has all its digits.


def check_tracks_path(path: Path, parameters: Parameters) -> None:
    if _is_geojson(path) and not parameters.site.origin:
        raise InputError(f"{path} needs a place on Earth: give the sensors as lat,lon, or --set site.origin=LAT,LON")


@contextmanager
def tracks_writer(path: Path, parameters: Parameters) -> Iterator[Callable[[TargetTable], None]]:
    """Give a function that takes each update's targets. The file is whole once the block has ended well."""
    check_tracks_path(path, parameters)
    site = LocalFrame(parameters.site.origin) if parameters.site.origin else None
    added = ["strength", "inside"] + ["floor"] * (len(named_floors(parameters)) > 1)
    heading = ["time", "target", "x", "y", "var_x", "cov_xy", "var_y"]
    heading += ["room", "room_probability"] * bool(parameters.floor.rooms) + ["lat", "lon"] * bool(site) + added
    waiting: list[TargetTable] = []
    with path.open("w", encoding="utf-8", newline="") as file, closing(Spool()) as spool:

        def write() -> None:
            columns = _columns(waiting, site)
            if _is_geojson(path):
                spool.append([columns[name] for name in ("target", "time", "lon", "lat", *added)])
            else:
                cells = (map(_SPELLINGS.get(name, repr), columns[name].tolist()) for name in heading)
                file.writelines(",".join(row) + "\n" for row in zip(*cells, strict=True))
            waiting.clear()

        def add(table: TargetTable) -> None:
            if len(table):
                waiting.append(table)
            if len(waiting) >= _TABLES or sum(map(len, waiting)) >= _ROWS:
                write()

        if not _is_geojson(path):
            file.write(",".join(heading) + "\n")
        yield add
        if waiting:
            write()
        if _is_geojson(path):
            _write_features(file, in_order(spool.blocks()), added)


def _is_geojson(path: Path) -> bool:
    return path.suffix.lower() == ".geojson"


def _columns(tables: Sequence[TargetTable], site: LocalFrame | None) -> dict[str, np.ndarray]:
    """Every column that a file may have, with each update's rows in order of time."""
    columns = dict(zip(_columns_of(tables[0]), joined([list(_columns_of(t).values()) for t in tables]), strict=True))
    if site:
        columns["lat"], columns["lon"] = site.to_lat_lon(columns["x"], columns["y"])
    order = np.lexsort((columns["time"], np.repeat(np.arange(len(tables)), [len(table) for table in tables])))
    return {name: column[order] for name, column in columns.items()}


def _columns_of(table: TargetTable) -> dict[str, np.ndarray]:
    targets = list(map(str, table.ids.tolist())) if table.names is None else table.names
    columns: dict[str, np.ndarray] = table.numbers()
    for column, names in (("target", targets), ("room", table.rooms), ("floor", table.floors)):
        columns[column] = np.array([name or "" for name in names or [""] * len(table)], object)
    return columns | ({"room_probability": np.zeros(len(table))} if table.room_probabilities is None else {})


def _write_features(file: TextIO, blocks: Iterable[Columns], added: list[str]) -> None:
    """A line for each target (RFC 7946), from rows of name, time, longitude, latitude and `added` in order of name."""

    def pieces() -> Iterator[tuple[str, Columns]]:
        for names, *rest in blocks:
            bounds = [0, *(np.flatnonzero(names[1:] != names[:-1]) + 1), len(names)]
            yield from ((names[start], part(rest, slice(start, end))) for start, end in pairwise(bounds))

    file.write('{"type": "FeatureCollection", "features": [')
    for index, (name, group) in enumerate(groupby(pieces(), itemgetter(0))):
        columns = joined([piece for _, piece in group])
        times, lon, lat, *rest = part(columns, np.isfinite(columns[1] + columns[2]))
        properties = {key: column.tolist() for key, column in zip(["times", *added], [times, *rest], strict=True)}
        lines = _lines(np.column_stack([lon, lat]).round(_DECIMALS)) if len(times) else []
        single = {"type": "LineString", "coordinates": lines[0]} if len(lines) == 1 else None
        geometry = {"type": "MultiLineString", "coordinates": lines} if len(lines) > 1 else single
        feature = {"type": "Feature", "properties": {"target": name, **properties}, "geometry": geometry}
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
