"""A readings file, long or wide."""

import math
from collections.abc import Generator, Iterator, Sequence
from itertools import chain, groupby, islice, pairwise
from pathlib import Path
from statistics import median

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.ordering import Progress, Sample, in_order
from kviff_ros.io.tables import header
from kviff_ros.io.tables.cells import Unreadable, read_name
from kviff_ros.io.tables.table import Table, open_table
from kviff_ros.io.tables.text import name_matcher
from kviff_ros.parameters.parameters import Parameters

_ROLES = {
    "time": header.TIME,
    "sensor": header.SENSOR,
    "value": ("value", "rssi", "rss", "amplitude", "intensity", "reading", "counts"),
    "x": ("x", "sensor x"),
    "y": ("y", "sensor y"),
    "z": ("z", "sensor z"),
    "target": header.TARGET,
}
_LONE = 183 * 86_400.0  # A stamp this many seconds from every other one is a clock's fault, not a pause.


def read_readings(
    path: Path, parameters: Parameters, faults: Faults, columns: str | None = None, progress: Progress | None = None
) -> Generator[Readings, None, None]:
    """The readings in order of time, those of one stamp together and in the layout's order."""
    ids = parameters.sensors.ids
    with open_table(path, _ROLES, "--columns", columns, ids) as table:
        is_long = table.has("sensor") and table.has("value")
        samples = _long(table, parameters, faults) if is_long else _wide(table, ids, faults)
        samples = in_order(samples, progress)
        start = list(islice(samples, 1000))
        if not start:
            raise InputError(f"{path} holds no readings")
        placed = is_long and _has_positions(table, parameters) and _are_apart(table, start, faults)
        yield from _without_lone_stamps(path, _frames(path, chain(start, samples), placed), faults)


def _long(table: Table, parameters: Parameters, faults: Faults) -> Iterator[Sample]:
    ranks = {name: row for row, name in enumerate(parameters.sensors.ids)}
    read_time, read_sensor = table.times(), table.names_in(table.column("sensor"))
    known = name_matcher(ranks)
    axes = ("xyz" if table.has("z") else "xy") if _has_positions(table, parameters) else ""
    numbers = [table.numbers_in(table.column(role)) for role in ("value", *axes)]

    def parse(cells: list[str]) -> Sample:
        time, sensor = read_time(cells), known(read_sensor(cells))
        return Sample(time, ranks.get(sensor, len(ranks)), sensor, *(read(cells) for read in numbers))

    return table.read(parse, faults)


def _wide(table: Table, ids: Sequence[str], faults: Faults) -> Iterator[Sample]:
    read_time = table.times()
    sensors = [
        (rank, name, table.numbers_in(header.Column(index, name, header.stated_mark(table.names[index]))))
        for index, (rank, name) in _sensor_columns(table, ids, faults).items()
    ]

    def parse(cells: list[str]) -> list[Sample]:
        time, samples, problems = read_time(cells), [], []
        for rank, name, read in sensors:
            try:
                samples.append(Sample(time, rank, name, read(cells)))
            except Unreadable as problem:
                problems.append(problem)
        if problems and not samples:
            raise problems[0]
        if problems:
            faults.report("unreadable cell", f"{table.path}, at time {time}: {problems[0]}", len(problems))
        return samples

    empty = 0
    for sample in chain.from_iterable(table.read(parse, faults)):
        if math.isnan(sample.value):  # Passed on, these would make a whole frame of a row that holds one reading.
            empty += 1
        else:
            yield sample
    if empty:
        faults.report("empty cell", f"{table.path} has cells without a reading", empty)


def _sensor_columns(table: Table, ids: Sequence[str], faults: Faults) -> dict[int, tuple[int, str]]:
    """The rank and the id of each column of a wide file that is a sensor's."""
    time = table.column("time").index
    names = {i: name for i, name in enumerate(table.names) if i != time and name not in header.SKIPPED}
    known = name_matcher(ids)
    names = {i: known(read_name(header.without_mark(name)[: limits.ID_LENGTH] or name)) for i, name in names.items()}
    exact = {name: rank for rank, name in enumerate(ids or dict.fromkeys(names.values()))}
    alike = {header.fold(name): name for name in ids if name not in names.values()}
    matched = {i: name if name in exact else alike.get(header.fold(name), "") for i, name in names.items()}
    sensors = {i: (exact[name], name) for i, name in matched.items() if name}
    if not (ids and sensors) and (table.has("sensor") or table.has("value")):
        table.column("value" if table.has("sensor") else "sensor")  # A long file that lacks this column.
    if not sensors:
        example = f" such as {ids[0]!r:.60}" if ids else ""
        raise table.refusal(f"has neither the columns 'sensor' and 'value' nor one named after a sensor{example}")
    if len(set(sensors.values())) < len(sensors):
        raise table.refusal(
            f"has two columns for the sensor {max(sensors.values(), key=[*sensors.values()].count)[1]!r}"
        )
    if len(sensors) > limits.SENSORS:
        raise InputError(f"{table.path} has more sensors than the limit of {limits.SENSORS}")
    if unused := [name for i, name in names.items() if i not in sensors]:
        faults.report("unused column", f"{table.path}: no sensor is called {', '.join(unused):.200}", len(unused))
    return sensors


def _has_positions(table: Table, parameters: Parameters) -> bool:
    """Whether to read x and y. Beside a target's name they are that target's, if the sensors have a layout."""
    if not table.has("x") and not table.has("y"):
        return False
    return not (table.has("target") and parameters.sensors.x) or table.column("x").name == "sensor x"


def _are_apart(table: Table, samples: list[Sample], faults: Faults) -> bool:
    """Whether the positions can be the sensors', and are not one path that every sensor's rows repeat."""
    samples = [sample for sample in samples if math.isfinite(sample.x + sample.y)]

    def steps(ordered: list[Sample], same: bool) -> list[float]:
        pairs = [(a, b) for a, b in pairwise(ordered) if (a.sensor == b.sensor) == same]
        return [math.hypot(a.x - b.x, a.y - b.y) for a, b in pairs] or [0.0 if same else math.inf]

    between, own = steps(samples, False), steps(sorted(samples, key=lambda sample: sample.sensor), True)
    if table.column("x").name == "sensor x" or median(between) > median(own) / 4:
        return True
    faults.report(
        "unused column",
        f"{table.path}: x and y are alike for all sensors, so they are taken for the target's; "
        "if they are the sensors', call them sensor_x and sensor_y in --columns",
    )
    return False


def _frames(path: Path, samples: Iterator[Sample], placed: bool) -> Iterator[Readings]:
    for time, group in groupby(samples, key=lambda sample: sample.time):
        rows = list(islice(group, limits.POINTS_PER_MESSAGE + 1))
        if len(rows) > limits.POINTS_PER_MESSAGE:
            raise InputError(f"{path} has more readings at time {time} than the limit of {limits.POINTS_PER_MESSAGE}")
        positions = np.array([(row.x, row.y, row.z) for row in rows]) if placed else None
        yield Readings(time, np.array([row.value for row in rows]), tuple(row.sensor for row in rows), positions)


def _without_lone_stamps(path: Path, frames: Iterator[Readings], faults: Faults) -> Iterator[Readings]:
    """Sorting moves a stray stamp to an end of the file, where the tracker could not tell it from a pause."""
    before = math.inf
    for frame, following in pairwise(chain(frames, [Readings(math.inf, np.empty(0))])):
        nearest = min(abs(frame.time - before), abs(following.time - frame.time))
        if _LONE < nearest < math.inf:
            message = f"{path}: the time {frame.time} is {nearest / 86_400:.0f} days from any other"
            faults.report("stray stamp", message, len(frame.values))
        else:
            yield frame
        before = frame.time
