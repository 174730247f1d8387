"""One real walk, spoiled in the ways that users' logs are."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np


def spoiled(readings: Path, truth: Path, folder: Path) -> Iterator[tuple[str, str, Path, Path]]:
    """Write each fault's files into a folder, and yield its name, its description, its readings and its truth."""
    with readings.open(encoding="utf-8") as file:
        stamps, names, values = zip(*list(csv.reader(file))[1:], strict=True)
    time, sensor, value = np.array(stamps, float), np.array(names), np.array(values, float)
    rank = np.unique(sensor, return_inverse=True)[1]
    clean = {"time": time, "sensor": sensor, "value": value}
    awake = (time - time[0]) % 10 < 0.6
    colons = np.array([re.sub("(..)(?=.)", r"\1:", name.upper()) for name in names])
    faults = {
        "clean": ("The walk as recorded", {}),
        "weaker": ("A tag 8 dB weaker", {"value": value - 8}),
        "stronger": ("A tag 8 dB stronger", {"value": value + 8}),
        "new_receivers": ("Three receivers hear 12 dB less", {"value": value - 12 * (rank < 3)}),
        "sleepy": ("The tag speaks once in 10 s", {name: column[awake] for name, column in clean.items()}),
        "filler": ("−200 in place of all below −80 dBm", {"value": np.where(value < -80, -200, value)}),
        "clock_20s": ("Three clocks 20 s late", {"time": time + 20 * (rank < 3)}),
        "clock_1h": ("One clock an hour late", {"time": time + 3600 * (rank == 0)}),
        "mac_spelling": ("Addresses in capitals, with colons", {"sensor": colons}),
        "unsigned": ("dBm as an unsigned byte", {"value": value + 256}),
        "positive": ("dBm without its sign", {"value": -value}),
    }
    for name, (description, changes) in faults.items():
        yield name, description, _written(folder / f"{name}.csv", clean | changes), truth

    path = np.loadtxt(truth, delimiter=",", skiprows=1)
    turn = time[0] + time[-1]
    places = {"time": path[:, 0], "x": path[:, 2], "y": path[:, 3]}
    files = [_written(folder / f"two_{i}.csv", _both_ways(table, turn)) for i, table in enumerate((clean, places))]
    yield "two_tags", "A second tag walks it backwards", *files


def _both_ways(table: dict[str, np.ndarray], turn: float) -> dict[str, np.ndarray]:
    both = {name: np.tile(column, 2) for name, column in table.items()}
    both["time"] = np.append(table["time"], turn - table["time"])
    both["tag" if "sensor" in table else "target"] = np.repeat(["there", "back"], len(table["time"]))
    order = both["time"].argsort(kind="stable")
    return {name: column[order] for name, column in both.items()}


def _written(path: Path, table: dict[str, np.ndarray]) -> Path:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(table), *zip(*(column.tolist() for column in table.values()), strict=True)])
    return path
