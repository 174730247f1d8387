"""A real site as a folder, `kviff` run on it from the command line, and the measure that every method is held to."""

import contextlib
import csv
import io
import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kviff_ros.cli.main import main

FILTERS = {
    "`kviff`": (),
    "Flow off": ("--set=filter.flow_steps=0",),
    "`pf`": ("--set=filter.method=pf",),
    "`enkf`": ("--set=filter.method=enkf",),
}
SLACK = 1e-3  # Seconds by which a row may follow a moment and still count for it, since files round their stamps.
CHI2_95 = 5.991
Row = dict[str, str]


class Failed(Exception):
    """A command ended with an error, which this repeats."""


def kviff(*arguments: object) -> str:
    """Run a command, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as errors:
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit:  # A flag was refused.
            status = 2
    if status:
        raise Failed(errors.getvalue().strip().splitlines()[-1])
    return out.getvalue()


def read_rows(path: Path) -> list[Row]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def numbers(rows: list[Row], *columns: str) -> np.ndarray:
    """(rows, columns), with NaN for what a row lacks."""
    return np.array([[row.get(name) or "nan" for name in columns] for row in rows], float).reshape(-1, len(columns))


def names(rows: list[Row], column: str) -> np.ndarray:
    return np.array([row.get(column, "") for row in rows])


def coverage(rows: list[Row], misses: np.ndarray) -> float:
    """The share of a tracks file's rows whose 95% ellipse holds the truth. A row without an ellipse does not."""
    var_x, cov_xy, var_y = numbers(rows, "var_x", "cov_xy", "var_y").T
    x, y = misses.T
    squared = (var_y * x**2 - 2 * cov_xy * x * y + var_x * y**2) / (var_x * var_y - cov_xy**2)
    return float(np.mean(squared <= CHI2_95))


class Recording:
    """A folder with readings.csv and perhaps truth.csv or stops.csv.

    Attributes:
        heard: Each tag's rows in order of time. Readings without tags are those of the tag "".
        moments: The tag and time at which each answer is due: one in every `period` of the truth.
        truth: The truth's row for each moment.
    """

    def __init__(self, folder: Path, period: float) -> None:
        self.readings = folder / "readings.csv"
        self.truth_file = next(filter(Path.exists, [folder / "truth.csv", folder / "stops.csv"]), None)
        self.period = period
        self.heard: dict[str, list[Row]] = defaultdict(list)
        for row in sorted(read_rows(self.readings), key=lambda row: float(row["time"])):
            self.heard[row.get("tag", "")].append(row)
        self.tagged = "" not in self.heard
        due: dict[tuple[str, float], Row] = {}
        taken = set()
        for row in read_rows(self.truth_file) if self.truth_file else []:
            tag = row.get("target", "") if self.tagged else ""
            if "time" not in row:
                due |= {(tag, time): row for time in np.arange(float(row["end"]), float(row["start"]), -period)}
            elif (slot := (tag, float(row["time"]) // period)) not in taken:
                taken.add(slot)
                due[tag, float(row["time"])] = row
        self.moments = sorted(moment for moment in due if moment[0] in self.heard)
        self.truth = [due[moment] for moment in self.moments]
        self.places = numbers(self.truth, "x", "y")
        self.rooms = names(self.truth, "room")

    def answers(self, tracks: Path) -> list[Row]:
        """The newest row of a tracks file at each moment, or an empty one if its tag has none yet."""
        rows = defaultdict(list)
        for row in read_rows(tracks):
            rows[row["target"] if self.tagged else ""].append(row)
        times = {tag: numbers(rows[tag], "time")[:, 0] for tag in self.heard}
        counts = [(tag, np.searchsorted(times[tag], time + SLACK)) for tag, time in self.moments]
        return [rows[tag][count - 1] if count else {} for tag, count in counts]


@dataclass(frozen=True)
class Score:
    """The mean distance or the share of wrong rooms, the ellipses' coverage, and the share of right floors."""

    error: float
    coverage: float | None
    floors: float | None


class Site:
    """A folder with site.json, calibration/, scored/, and any of sensors.csv and rooms.geojson."""

    def __init__(self, folder: Path) -> None:
        about = json.loads((folder / "site.json").read_text(encoding="utf-8"))
        self.name = folder.name
        self.scale = about["scale"]
        self.by_room = about["score"] == "room"
        self.calibration = Recording(folder / "calibration", about["period"])
        self.scored = Recording(folder / "scored", about["period"])
        self._sensors_file = folder / "sensors.csv"
        self.sensors = read_rows(self._sensors_file) if self._sensors_file.exists() else []
        rooms = folder.resolve() / "rooms.geojson"
        self._flags = [f"--set=floor.rooms={rooms}"] if rooms.exists() else []

    def can_calibrate(self, with_truth: bool) -> bool:
        return bool(self.calibration.truth_file if with_truth else self.sensors)

    def calibrate(self, with_truth: bool, parameters: Path) -> None:
        flags = [f"--scale={self.scale}", f"--out={parameters}", *self._flags]
        if self.sensors:
            flags.append(f"--sensors={self._sensors_file}")
        if with_truth:
            flags.append(f"--truth={self.calibration.truth_file}")
        kviff("calibrate", self.calibration.readings, *flags)

    def track(self, parameters: Path, *flags: str) -> Score:
        """A tag that has no position yet is taken to be in the middle of the site, in no room."""
        tracks = parameters.with_name("tracks.csv")
        if self.scored.tagged:
            flags += ("--set=targets.mode=tagged",)
        kviff("track", self.scored.readings, f"--params={parameters}", f"--out={tracks}", *self._flags, *flags)
        answers = self.scored.answers(tracks)
        middle = (numbers(self.sensors, "x", "y") if self.sensors else self.calibration.places).mean(axis=0)
        places = numbers(answers, "x", "y")
        places = np.where(np.isnan(places), middle, places)
        floors = names(self.scored.truth, "floor")
        return Score(
            self.error(places, names(answers, "room")),
            None if self.by_room else coverage(answers, places - self.scored.places),
            float(np.mean(names(answers, "floor") == floors)) if len(set(floors)) > 1 else None,
        )

    def error(self, places: np.ndarray, rooms: np.ndarray | None) -> float:
        if self.by_room:
            return float(np.mean(rooms != self.scored.rooms))
        return float(np.linalg.norm(places - self.scored.places, axis=1).mean())
