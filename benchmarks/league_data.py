"""What the league's default settings leave out: a floor plan, smoothing, and transmitters whose powers add up."""

import csv
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import results
from sites import FILTERS, coverage, kviff, numbers, read_rows

WALKS = ("straight_02", "straight_05", "rectangular_with_rotation")
SOURCES = {  # the recording that calibrates, and its truth
    "No truth": ("calibration", None),
    "Survey": ("survey", "stops.csv"),
    "Walks": ("calibration", "truth.csv"),
}
_PAUSE = 100.0  # Seconds. The walks that the calibration joins lie minutes apart.


def calibrated(folder: Path, source: str, scratch: Path, *flags: str) -> Path:
    """The parameter file for one of SOURCES."""
    recording, truth = SOURCES[source]
    if truth:
        flags += (f"--truth={folder / recording / truth}",)
    if (folder / "sensors.csv").exists():
        flags += (f"--sensors={folder / 'sensors.csv'}",)
    kviff("calibrate", folder / recording / "readings.csv", "--scale=db", f"--out={scratch / 'params.yaml'}", *flags)
    return scratch / "params.yaml"


def true_places(walk: Path, times: np.ndarray) -> np.ndarray:
    """(times, 2), between the rows of a folder's truth.csv."""
    truth = numbers(read_rows(walk / "truth.csv"), "time", "x", "y")
    known, *axes = truth[truth[:, 0].argsort()].T
    return np.column_stack([np.interp(times, known, axis) for axis in axes])


def scans_of(walk: Path, ids: list[str], period: float) -> tuple[np.ndarray, np.ndarray]:
    """The (T,) periods of a folder's readings that have any, by their last stamps, and (T, m) levels.

    A level is a sensor's last reading in the period, or NaN.
    """
    rows = read_rows(walk / "readings.csv")
    times, values = numbers(rows, "time", "value").T
    periods = np.unique((times - times.min()) // period, return_inverse=True)[1]
    stamps = np.zeros(periods.max() + 1)
    np.maximum.at(stamps, periods, times)
    levels = np.full((len(stamps), len(ids)), np.nan)
    levels[periods, [ids.index(row["sensor"]) for row in rows]] = values
    return stamps, levels


def office(folder: Path, methods: tuple[str, ...], mapped: Callable) -> str:
    cases = [(source, plan) for source in SOURCES for plan in (False, True)]
    rows = [row for some in mapped(partial(_office_rows, folder.resolve(), methods), cases) for row in some]
    return results.table(("Calibrated from", *methods), rows)


def _office_rows(folder: Path, methods: tuple[str, ...], case: tuple[str, bool]) -> list[list[str]]:
    source, plan = case
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        parameters = calibrated(folder, source, scratch, *([f"--floor={folder / 'floor.yaml'}"] if plan else []))
        walks = [(folder / name / "readings.csv", folder / name) for name in WALKS]
        if source == "Survey":
            walks += [(file, folder / "calibration") for file in _split(folder / "calibration/readings.csv", scratch)]
        variants = {", floor plan": (), ", floor plan, smoothed": ("--smooth",)} if plan else {"": ()}
        return [
            [source + label, *(_cell(walks, parameters, *flags, *FILTERS[method]) for method in methods)]
            for label, flags in variants.items()
        ]


def _split(readings: Path, scratch: Path) -> list[Path]:
    """A file for each walk of a recording."""
    rows = read_rows(readings)
    ends = np.flatnonzero(np.abs(np.diff(numbers(rows, "time")[:, 0])) > _PAUSE) + 1
    files = []
    for walk in np.split(np.array(rows), ends):
        files.append(scratch / f"walk_{len(files)}.csv")
        with files[-1].open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([rows[0].keys(), *(row.values() for row in walk)])
    return files


def _cell(walks: list[tuple[Path, Path]], parameters: Path, *flags: str) -> str:
    """The median and mean error over all updates of the walks, and the ellipses' coverage."""
    tracks = parameters.with_name("tracks.csv")
    rows, misses = [], []
    for readings, walk in walks:
        kviff("track", readings, f"--params={parameters}", f"--out={tracks}", *flags)
        found = read_rows(tracks)
        rows += found
        misses.extend(numbers(found, "x", "y") - true_places(walk, numbers(found, "time")[:, 0]))
    errors = np.linalg.norm(misses, axis=1)
    return f"{np.nanmedian(errors):.2f} / {np.nanmean(errors):.2f} ({coverage(rows, np.array(misses)):.0%})"


def summed(folder: Path, mapped: Callable) -> str:
    heading = ("Calibrated from", "Told of two: median error, m", "Counting two: right", "Counting one: right")
    return results.table(heading, mapped(partial(_summed_row, folder), ("No truth", "Walks")))


def _summed_row(folder: Path, source: str) -> list[str]:
    def scorecard(recording: str, count: int) -> dict[str, str]:
        files = f"--params={parameters}", f"--out={scratch}/tracks.csv", f"--truth={folder / recording / 'truth.csv'}"
        printed = kviff("track", folder / recording / "readings.csv", *files, f"--set=targets.count={count}")
        return dict(line.split(": ", 1) for line in printed.splitlines() if ": " in line)

    with tempfile.TemporaryDirectory() as scratch:
        parameters = calibrated(folder, source, Path(scratch))
        told = scorecard("two_transmitters", 2)
        counted = [
            scorecard(recording, 0)["right number of targets"] for recording in ("two_transmitters", "calibration")
        ]
    return [source, f"{results.figure(float(told['median error']))} ({told['truth within the 95% ellipse']})", *counted]
