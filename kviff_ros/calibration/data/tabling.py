"""A stream of readings as one table."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.tags import TagSelection
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.parameters.parameters import Parameters

MOST_PAIRS = 20_000_000  # readings × targets


def tabled(recording: Iterable[Readings], layout: SensorRegistry, parameters: Parameters, faults: Faults) -> Dataset:
    """Every reading of a known sensor and a chosen tag, in order of time, as yet without targets."""
    blocks, count = [np.empty((0, 7))], 0
    numbers: dict[str, int] = {}
    for readings in filter(None, map(layout.checked, recording)):
        if readings.positions is None and not layout.ids:
            raise InputError("the readings do not say where the sensors are; give a file with --sensors")
        scan, kept = layout.locate(readings)
        if not np.isfinite(scan.time):
            faults.report("bad stamp", f"readings have the time {scan.time}; left out", len(scan.rows))
            continue
        tags = np.full(len(kept), -1)
        if readings.tags is not None and parameters.targets.mode != "summed":
            tags = np.array([numbers.setdefault(str(tag), len(numbers)) for tag in readings.tags])
        times = np.full(len(scan.rows), scan.time)
        blocks.append(np.column_stack([times, scan.values, scan.rows, tags[kept], scan.positions]))
        if (count := count + len(times)) > MOST_PAIRS:
            raise InputError(f"calibration takes at most {MOST_PAIRS} readings × targets; give a shorter recording")
    table = np.concatenate(blocks)
    table = table[np.lexsort((table[:, 2], table[:, 0]))]
    sensors, tags = table[:, 2:4].astype(np.intp).T
    ids, scale, targets = tuple(layout.ids), parameters.sensors.scale, np.empty((len(table), 0, 2))
    dataset = Dataset(
        ids, scale, table[:, 0], table[:, 1], sensors, table[:, 4:], targets, tags.clip(0), tuple(numbers)
    )
    dataset = replace(dataset, layout=layout.positions)
    if not numbers:
        return dataset
    follows = TagSelection(parameters.targets.tags)
    chosen = np.array([*map(follows, numbers), False])[tags]
    if not chosen.all():
        faults.report("other tag", "a reading has no tag, or one that targets.tags does not list", int((~chosen).sum()))
    return dataset.take(chosen).with_heard_tags()
