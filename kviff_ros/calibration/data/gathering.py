"""Joins a recording to its truth, leaving out what cannot be fitted."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, Mask
from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import Path, Truth
from kviff_ros.intake.extent import far_off
from kviff_ros.intake.registry import SensorRegistry
from kviff_ros.parameters.parameters import Parameters

FEWEST_READINGS = 100
MOST_PAIRS = 20_000_000  # readings × targets
_MOST_DB = 600.0


def without_jumps(truth: Truth, faults: Faults) -> Truth:
    """The true paths without fixes that are nowhere near the rest."""
    cleaned = {}
    for name, path in truth.items():
        if (off := far_off(path.positions)).any():
            faults.report("position jump", f"target {name!r:.60} jumps to {path.positions[off][0]}", int(off.sum()))
        if not off.all():
            cleaned[name] = Path(path.times[~off], path.positions[~off])
    return cleaned


def gather(recording: Iterable[Readings], truth: Truth, parameters: Parameters, faults: Faults) -> Dataset:
    """The usable readings at times that the truth covers. The layout's sensors come first, in its order.

    Raises:
        InputError: Too few readings are left, or they cannot be on the scale given.
    """
    if not 0 < len(truth) <= limits.TARGETS:
        raise InputError(f"the truth has {len(truth)} targets; calibration takes 1 to {limits.TARGETS}")
    layout = SensorRegistry(parameters, faults)
    dataset = _tabled(recording, layout, parameters.sensors.scale, MOST_PAIRS // len(truth))
    dataset = _without(dataset, ~np.isfinite(dataset.values), faults, "not a number", "is not a finite number")
    unplaced = np.isnan(dataset.origins[:, 0] + dataset.origins[:, 1])
    dataset = _without(dataset, unplaced, faults, "no position", "has no position: give a file with --sensors")
    astray = far_off(dataset.origins) | ~(np.abs(dataset.origins[:, 2]) < 1e9)
    dataset = _without(dataset, astray, faults, "position jump", "comes from far outside the area")
    dataset = _without(dataset, _off_scale(dataset), faults, "wild reading", f"cannot be on the scale {dataset.scale}")
    dataset = _without(dataset, _stuck(dataset), faults, "stuck sensor", "repeats as if stuck or clipped")
    if len(dataset) < FEWEST_READINGS:
        causes = "".join(f"; {faults.messages[kind]}" for kind, _ in faults.counts.most_common(1))
        raise InputError(f"calibration needs {FEWEST_READINGS} usable readings but has {len(dataset)}{causes}")

    dataset = replace(dataset, targets=np.stack([path.at(dataset.times) for path in truth.values()], axis=1))
    if (known := dataset.present.sum(axis=1) > 0).sum() < FEWEST_READINGS:
        first, last = min(path.times[0] for path in truth.values()), max(path.times[-1] for path in truth.values())
        raise InputError(
            f"only {known.sum()} readings have a true position: the truth runs from {first:.1f} to {last:.1f} s and "
            f"the readings from {dataset.times[0]:.1f} to {dataset.times[-1]:.1f} s; do they share a clock and a zone?"
        )
    dataset = _without(dataset, ~known, faults, "no truth", "is from a time that the truth does not cover")
    return _renumbered(replace(dataset, targets=dataset.targets[:, dataset.present.any(axis=0)]), layout.declared)


def layout_values(dataset: Dataset, parameters: Parameters) -> dict[str, Any]:
    """The layout to write: the one given, and the sensors that the readings placed.

    Where the readings alone place sensors that move, no position is written, so that none can stand in for a
    missing one.
    """
    places, declared = dataset.places.copy(), len(parameters.sensors.x)
    moving = (np.abs(dataset.origins - places[dataset.sensors]) > 1e-3 * np.ptp(dataset.walk, axis=0).max()).any()
    for axis, name in enumerate(("sensors.x", "sensors.y", "sensors.z")):
        places[: max(declared, len(parameters[name])), axis] = parameters[name] or 0.0
    axes = "xyz" if declared or not (moving or np.isnan(places).any()) else "z" * bool(parameters.sensors.z)
    columns = {f"sensors.{axis}": places[:, "xyz".index(axis)].tolist() for axis in axes}
    return {"sensors.ids": list(dataset.ids), **columns}


def _tabled(recording: Iterable[Readings], layout: SensorRegistry, scale: str, most: int) -> Dataset:
    """Every reading of a known sensor, as yet without targets."""
    blocks, count = [np.empty((0, 6))], 0
    for readings in recording:
        if readings.positions is None and not layout.ids:
            raise InputError("the readings do not say where the sensors are; give a file with --sensors")
        if np.isfinite(readings.time) and (frame := layout.match(readings)):
            blocks.append(
                np.column_stack([np.full(len(frame.rows), frame.time), frame.values, frame.rows, frame.positions])
            )
            if (count := count + len(frame.rows)) > most:
                raise InputError(f"calibration takes at most {MOST_PAIRS} readings × targets; give a shorter walk")
    table = np.concatenate(blocks)
    table = table[np.lexsort((table[:, 2], table[:, 0]))]
    targets = np.empty((len(table), 0, 2))
    return Dataset(
        tuple(layout.ids), scale, table[:, 0], table[:, 1], table[:, 2].astype(np.intp), table[:, 3:], targets
    )


def _without(dataset: Dataset, bad: Mask, faults: Faults, kind: str, reason: str) -> Dataset:
    if bad.any():
        first = bad.argmax()
        message = f"the reading {dataset.values[first]:g} of sensor {dataset.ids[dataset.sensors[first]]} {reason}"
        faults.report(kind, message, int(bad.sum()))
    return dataset.take(~bad)


def _off_scale(dataset: Dataset) -> Mask:
    bad = np.abs(dataset.values) > (_MOST_DB if dataset.scale == "db" else 1e60)
    bad |= (dataset.values < 0) & (dataset.scale == "counts")
    if bad.sum() > len(dataset) / 4:
        raise InputError(
            f"readings such as {dataset.values[bad][0]:g} cannot be {dataset.scale}; choose another --scale"
        )
    return bad


def _stuck(dataset: Dataset) -> Mask:
    """Runs of one value that are too long for chance. A sensor that is always so is kept, and fitted as dead."""
    stuck = np.zeros(len(dataset), bool)
    changes = [(rows, np.diff(dataset.values[rows]) != 0) for rows in dataset.rows if len(rows) > 1]
    if dataset.scale == "counts" or not changes:
        return stuck
    chance = float(np.clip(np.median([1 - changed.mean() for _, changed in changes]), 0.01, 0.99))
    for rows, changed in changes:
        runs = np.concatenate([[0], changed.cumsum()])
        long = np.bincount(runs)[runs] > 1 + np.log(1e-5) / np.log(chance)
        stuck[rows] = long & (long.mean() < 0.8)
    return stuck


def _renumbered(dataset: Dataset, declared: int) -> Dataset:
    """Drop the sensors that are in no layout and gave nothing, and number those that are known only by their place."""
    counts = np.bincount(dataset.sensors, minlength=len(dataset.ids))
    unnamed = np.array([row >= declared and name.startswith("(") for row, name in enumerate(dataset.ids)])
    if (unnamed & (counts < 10)).sum() > max(len(counts) / 2, 20):
        raise InputError("the clouds' points have no id and do not stay in place; sensors that move need an id")
    kept = np.flatnonzero((counts >= np.where(unnamed, 10, 1)) | (np.arange(len(counts)) < declared))
    free = (str(number) for number in range(2 * len(counts)) if str(number) not in dataset.ids)
    dataset = dataset.take(np.isin(dataset.sensors, kept))
    ids = tuple(next(free) if unnamed[row] else dataset.ids[row] for row in kept)
    return replace(dataset, ids=ids, sensors=np.searchsorted(kept, dataset.sensors))
