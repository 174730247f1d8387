"""Leaves out the readings that cannot be fitted, and counts them."""

from dataclasses import replace

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Mask
from kviff_ros.intake.reading_gate import Fillers
from kviff_ros.intake.sensors.extent import far_off
from kviff_ros.io.clocks import estimate_delays
from kviff_ros.io.messages.arrivals import describe_offsets

_LONG_RUN = 40  # readings
_MOST_DB = 600.0  # 10^60 either way: no sensor's unit is that odd


def on_one_clock(dataset: Dataset, faults: Faults) -> Dataset:
    """With the stamps of the sensors whose clocks are off set right."""
    delays = estimate_delays(dataset.times, dataset.sensors, len(dataset.ids))
    if not delays.any():
        return dataset
    late = {name: delay for name, delay in zip(dataset.ids, delays.tolist(), strict=True) if delay}
    faults.report("clock offset", f"{describe_offsets(late)}; corrected, and written as sensors.delay", len(late))
    times = dataset.times - delays[dataset.sensors]
    return replace(dataset, times=times, delays=delays).take(np.lexsort((dataset.sensors, times)))


def cleaned(dataset: Dataset, placed: bool, faults: Faults) -> Dataset:
    """`placed` readings need their sensor's position. Raises InputError if they cannot be on the scale given."""
    dataset = without(dataset, ~np.isfinite(dataset.values), faults, "not a number", "is not a finite number")
    dataset = without(
        dataset, Fillers(dataset.scale.name).find(dataset.values), faults, "filler", 'stands for "not heard"'
    )
    if placed:
        unplaced = np.isnan(dataset.origins[:, 0] + dataset.origins[:, 1])
        dataset = without(dataset, unplaced, faults, "no position", "has no position: give a file with --sensors")
        astray = far_off(dataset.origins) | ~(np.abs(dataset.origins[:, 2]) < 1e9)
        dataset = without(dataset, astray, faults, "position jump", "comes from far outside the area")
    dataset = without(
        dataset, _off_scale(dataset), faults, "wild reading", f"cannot be on the scale {dataset.scale.name}"
    )
    return without(dataset, _stuck(dataset), faults, "stuck sensor", "repeats as if stuck or clipped")


def without(dataset: Dataset, bad: Mask, faults: Faults, kind: str, reason: str) -> Dataset:
    if bad.any():
        first = bad.argmax()
        message = f"the reading {dataset.values[first]:g} of sensor {dataset.ids[dataset.sensors[first]]} {reason}"
        faults.report(kind, message, int(bad.sum()))
    return dataset.take(~bad)


def _off_scale(dataset: Dataset) -> Mask:
    bad = np.abs(dataset.values) > (_MOST_DB if dataset.scale.name == "db" else 1e60)
    bad |= (dataset.values < 0) & dataset.scale.poisson
    if bad.sum() > len(dataset) / 4:
        raise InputError(
            f"readings such as {dataset.values[bad][0]:g} cannot be {dataset.scale.name}; choose another --scale"
        )
    return bad


def _stuck(dataset: Dataset) -> Mask:
    """Runs of one value that are too long for chance. A sensor that is always so is kept, and fitted as dead."""
    stuck = np.zeros(len(dataset), bool)
    changes = [(rows, np.diff(dataset.values[rows]) != 0) for rows in dataset.rows if len(rows) > 1]
    if dataset.scale.poisson or not changes:
        return stuck
    chance = float(np.clip(np.median([1 - changed.mean() for _, changed in changes]), 0.01, 0.99))
    # Whole decibels of a tag at rest repeat far more often than those of one that moves.
    longest = max(1 + np.log(1e-5) / np.log(chance), _LONG_RUN * (chance > 0.01))
    for rows, changed in changes:
        runs = np.concatenate([[0], changed.cumsum()])
        long = np.bincount(runs)[runs] > longest
        stuck[rows] = long & (long.mean() < 0.8)
    return stuck
