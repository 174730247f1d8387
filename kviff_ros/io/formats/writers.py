"""Sensors, readings and truth, written as CSV. Every number has the digits that read back to the same float."""

import csv
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from numbers import Integral
from pathlib import Path
from typing import Any

from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import Truth
from kviff_ros.io.tables.cells import write_name
from kviff_ros.parameters.parameters import Parameters


def write_sensors(path: Path, parameters: Parameters) -> None:
    axes = [axis for axis in "xyz" if parameters[f"sensors.{axis}"]]
    with _rows_of(path, ",".join(["id", *axes])) as write:
        for row in zip(parameters.sensors.ids, *(parameters[f"sensors.{axis}"] for axis in axes), strict=True):
            write(*row)


def write_readings(path: Path, frames: Iterable[Readings]) -> None:
    """Write readings that have ids, without their positions. If the first have tags, all need them."""
    frames = iter(frames)
    first = list(islice(frames, 1))
    tagged = bool(first) and first[0].tags is not None
    with _rows_of(path, "time,sensor,value" + ",tag" * tagged) as write:
        for readings in chain(first, frames):
            tags = [readings.tags or ()] if tagged else []
            for row in zip(readings.ids or (), readings.values.tolist(), *tags, strict=True):
                write(readings.time, *row)


def write_truth(path: Path, truth: Truth) -> None:
    """Write paths, or stops if every target has only those."""
    if truth and all(each.stops is not None for each in truth.values()):
        with _rows_of(path, "start,end,target,x,y") as write:
            for name, each in truth.items():
                for times, place in zip(each.times.reshape(-1, 2), each.positions[::2], strict=True):
                    write(*(time if math.isfinite(time) else "" for time in times), name, *place)
        return
    rows = [(t, name, *point) for name, p in truth.items() for t, point in zip(p.times, p.positions, strict=True)]
    with _rows_of(path, "time,target,x,y") as write:
        for row in sorted(rows, key=lambda row: row[0]):
            write(*row)


@contextmanager
def _rows_of(path: Path, heading: str) -> Iterator[Callable[..., None]]:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(heading + "\n")
        writer = csv.writer(file, lineterminator="\n")
        yield lambda *cells: writer.writerow(map(_cell, cells))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return write_name(value)
    return str(value) if isinstance(value, Integral) else repr(float(value))
