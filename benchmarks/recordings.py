"""Calibrates on the real recordings, tracks the ones kept for scoring, and prints the figures as Markdown.

python benchmarks/recordings.py DATA [--seeds N]

DATA holds `ble/` and `powder/` as docs/recordings.md describes.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from kviff_ros.calibration.data.gathering import gather
from kviff_ros.calibration.procedure import calibrate
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.truth import Path as TruePath
from kviff_ros.evaluation.scores import Match
from kviff_ros.io.formats.sensors import read_sensors
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.source import read_recording
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker

WALKS = ("straight_02", "straight_05", "rectangular_with_rotation")
Update = tuple[float, Array, Array | None]  # time, (k, 2) positions, (k, 2, 2) covariances
Method = Callable[[Path, int], Iterator[Update]]  # of a recording's folder and a seed


def calibrated(folder: Path, given: dict[str, Any]) -> dict[str, Any]:
    recording = read_recording(folder / "readings.csv", Parameters(given), Faults())
    return calibrate(recording, read_truth(folder / "truth.csv"), given).values


def tracked(values: dict[str, Any], folder: Path, seed: int) -> Iterator[Update]:
    tracker = Tracker(Parameters({**values, "filter.seed": seed}))
    recording = read_recording(folder / "readings.csv", tracker.parameters, tracker.faults)
    for estimate in [estimate for readings in recording for estimate in tracker.feed(readings)] + tracker.flush():
        positions = np.reshape([target.position for target in estimate.targets], (-1, 2))
        yield estimate.time, positions, np.array([target.covariance for target in estimate.targets])


def loudest(values: dict[str, Any], folder: Path, seed: int) -> Iterator[Update]:
    """The positions of as many of the loudest sensors as there are targets, in each period."""
    parameters = Parameters(values)
    recording = read_recording(folder / "readings.csv", parameters, Faults())
    dataset = gather(recording, read_truth(folder / "truth.csv"), parameters, Faults())
    bursts = np.diff(dataset.times, prepend=dataset.times[0]) > parameters["sensors.window"]
    for _, members in groupby(range(len(dataset)), bursts.cumsum().__getitem__):
        rows = sorted(members, key=lambda row: -dataset.values[row])[: parameters["targets.count"]]
        yield dataset.times[rows].max(), dataset.origins[rows, :2], None


def scores(updates: Iterator[Update], folder: Path) -> Array:
    """A row per update with truth: the error, the share of ellipses that held it, and whether the count is right."""
    times, *estimates = zip(*updates, strict=True)
    truth = np.stack([path.at(np.array(times)) for path in read_truth(folder / "truth.csv").values()], axis=1)
    rows = []
    for points, positions, covariances in zip(truth, *estimates, strict=True):
        points = points[np.isfinite(points[:, 0])]
        if len(points) and len(positions):
            match = Match.of(
                positions, np.zeros((len(positions), 2, 2)) if covariances is None else covariances, points
            )
            held = np.nan if covariances is None else match.held.mean()
            rows.append((match.distances.mean(), held, len(positions) == len(points)))
        elif len(points):
            rows.append((np.nan, np.nan, False))
    return np.array(rows, dtype=float)


def table(site: Path, names: tuple[str, ...], given: dict[str, Any], count: int, seeds: int) -> None:
    fitted = calibrated(site / "calibration", given) | {"targets.count": count}
    plain = calibrated(site / "calibration", {**given, "map.gain_db": []}) | {"targets.count": count}
    methods: dict[str, Method] = {
        "The loudest sensor" + "s" * (count > 1): partial(loudest, fitted),
        "`kviff`, no map": partial(tracked, plain),
        "`kviff`": partial(tracked, fitted),
        "`enkf`": partial(tracked, {**fitted, "filter.method": "enkf"}),
        "`pf`": partial(tracked, {**fitted, "filter.method": "pf"}),
        "`kviff`, `targets.count: 0`": partial(tracked, {**fitted, "targets.count": 0}),
    }
    each = [f"`{name}`" for name in names] if len(names) > 1 else []
    columns = [site.name, *each, "Median error, m", "Over seeds", "Truth in 95% ellipse", "Right count"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for label, method in methods.items():
        runs = [[scores(method(site / name, seed), site / name) for name in names] for seed in range(seeds)]
        pooled = [np.concatenate(run) for run in runs]
        medians, together = [np.nanmedian(run[:, 0]) for run in pooled], np.concatenate(pooled)
        cells = [f"{np.nanmedian(np.concatenate(walk)[:, 0]):#.3g}" for walk in zip(*runs, strict=True)][: len(each)]
        cells.append(f"{np.nanmedian(together[:, 0]):#.3g}".rstrip("."))
        cells.append(f"{min(medians):.3g} to {max(medians):.3g}" if min(medians) < max(medians) else "")
        cells.append("" if np.isnan(together[:, 1]).all() else f"{np.nanmean(together[:, 1]):.1%}")
        cells.append(f"{together[:, 2].mean():.1%}" if "targets.count" in label else "")
        print("| " + " | ".join([label, *cells]) + " |", flush=True)
    print()


def routes(ble: Path, given: dict[str, Any]) -> None:
    """Leave each calibration walk out in turn, and split its errors by whether the other walks passed that way."""
    folder = ble / "calibration"
    (path,) = read_truth(folder / "truth.csv").values()
    recording = list(read_recording(folder / "readings.csv", Parameters(given), Faults()))
    walk_of = np.concatenate([[0], np.diff(path.times) > 100]).cumsum()
    print("| One calibration walk left out | On a route walked, m | On a new route, m | Truth in 95% ellipse |")
    print("|---" * 4 + "|")
    for label, more in (("`kviff`, no map", {"map.gain_db": []}), ("`kviff`", {})):
        rows = []
        for walk in range(walk_of[-1] + 1):
            others = TruePath(path.times[walk_of != walk], path.positions[walk_of != walk])
            tracker = Tracker(Parameters(calibrate(recording, {"0": others}, given | more).values))
            first, last = path.times[walk_of == walk][[0, -1]]
            for estimate in (
                e for readings in recording if first <= readings.time <= last for e in tracker.feed(readings)
            ):
                (target,), point = estimate.targets, path.at(np.array([estimate.time]))
                match = Match.of(target.position[None], target.covariance[None], point)
                rows.append((*match.distances, *match.held, np.linalg.norm(others.positions - point, axis=1).min()))
        errors, held, apart = np.transpose(rows)
        walked, new = np.median(errors[apart < 0.5]), np.median(errors[apart >= 0.5])
        print(f"| {label} | {walked:.2f} | {new:.2f} | {held.mean():.1%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="The figures on real recordings, as Markdown tables.")
    parser.add_argument("data", type=Path, help="the folder that holds ble/ and powder/")
    parser.add_argument("--seeds", type=int, default=3, help="filter seeds for each row (default: 3)")
    arguments = parser.parse_args()
    ble, powder = arguments.data / "ble", arguments.data / "powder"
    if not (ble.is_dir() and powder.is_dir()) or arguments.seeds < 1:
        parser.error(f"{arguments.data} must hold ble/ and powder/, and --seeds be at least 1")
    receivers = {"sensors.scale": "db", **read_sensors(ble / "sensors.csv")}
    table(ble, WALKS, receivers, 1, arguments.seeds)
    table(powder, ("two_transmitters",), {"sensors.scale": "db"}, 2, arguments.seeds)
    routes(ble, receivers)


if __name__ == "__main__":
    main()
