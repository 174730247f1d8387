"""Sensors, readings and truth, written as CSV. Every number has the digits that read back to the same float."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from numbers import Integral
from pathlib import Path
from typing import Any

from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import Truth
from kviff_ros.io.formats.floors import floor_cell
from kviff_ros.io.tables.cells import quoted, write_name
from kviff_ros.parameters.parameters import Parameters


def write_sensors(path: Path, parameters: Parameters) -> None:
    columns = {name: each for name in ("x", "y", "z", "floor", "room") if (each := parameters[f"sensors.{name}"])}
    _write(path, ["id", *columns], zip(parameters.sensors.ids, *columns.values(), strict=True))


def write_readings(path: Path, frames: Iterable[Readings]) -> None:
    """Write readings that have ids, without their positions. If the first have tags, all need them."""
    frames = iter(frames)
    first = list(islice(frames, 1))
    tagged = bool(first) and first[0].tags is not None
    rows = (
        (readings.time, *row)
        for readings in chain(first, frames)
        for row in zip(readings.ids or (), readings.values.tolist(), *[readings.tags or ()] * tagged, strict=True)
    )
    _write(path, ["time", "sensor", "value"] + ["tag"] * tagged, rows)


def write_truth(path: Path, truth: Truth) -> None:
    """Write paths, or stops if every target has only those. What is infinite or not known is an empty cell."""
    stand = bool(truth) and all(each.stops is not None for each in truth.values())
    labels = [label for label in ("floor", "room") if any(getattr(each, label + "s") for each in truth.values())]
    rows = []
    for name, each in truth.items():
        columns = [getattr(each, label + "s") or [""] * len(each.times) for label in labels]
        for row in range(0, len(each.times), 1 + stand):
            times = [time if math.isfinite(time) else "" for time in each.times[row : row + 1 + stand]]
            place = [value if math.isfinite(value) else "" for value in each.positions[row]]
            rows.append([*times, name, *place, *(column[row] for column in columns)])
    if not stand:
        rows.sort(key=lambda row: row[0])
    _write(path, [*(["start", "end"] if stand else ["time"]), "target", "x", "y", *labels], rows)


def _write(path: Path, heading: list[str], rows: Iterable[Sequence[Any]]) -> None:
    spell = [floor_cell if name == "floor" else _cell for name in heading]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(heading) + "\n")
        for row in rows:
            file.write(",".join(cell(value) for cell, value in zip(spell, row, strict=True)) + "\n")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return quoted(write_name(value))
    return str(value) if isinstance(value, Integral) else repr(float(value))
