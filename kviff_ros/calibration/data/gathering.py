"""Joins a recording to its truth, leaving out what cannot be fitted."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from kviff_ros.calibration.data.cleaning import cleaned, on_one_clock, without
from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import name_matcher
from kviff_ros.core.readings import Readings
from kviff_ros.core.tags import TagSelection
from kviff_ros.core.truth import Truth
from kviff_ros.intake.sensors.extent import far_off
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.models.scale import SCALES
from kviff_ros.parameters.parameters import Parameters

MOST_PAIRS = 20_000_000  # readings × targets
FEWEST_READINGS = 100
_FEWEST_OF_A_TAG = 20  # Fewer readings go into finding the tag's own place and power.
_FEWEST_HEARERS = 4  # A tag's x, y and power can explain what three sensors hear.
_BETWEEN_TAGS = 1e5  # seconds: a pause on any site


def gather(
    recording: Iterable[Readings],
    truth: Truth | None,
    parameters: Parameters,
    faults: Faults,
    fewest: int = FEWEST_READINGS,
) -> Dataset:
    """The usable readings, at the times that the truth covers if there is one.

    The layout's sensors come first, in its order.

    Raises:
        InputError: Too few readings are left, or they cannot be on the scale given.
    """
    recording = iter(recording)
    first = next(recording, None)
    recording = chain([] if first is None else [first], recording)
    placed = bool(parameters.sensors.x) or first is None or first.positions is not None
    if not placed and truth is None:
        raise InputError("the readings do not say where the sensors are; give a file with --sensors, or a --truth")
    if not placed and not parameters.sensors.ids:
        recording = list(recording)
        ids = dict.fromkeys(str(name) for readings in recording for name in readings.ids or ())
        parameters = parameters.updated({"sensors.ids": sorted(ids)})
    layout = SensorRegistry(parameters, faults)
    dataset = cleaned(on_one_clock(_tabled(recording, layout, parameters, faults), faults), placed, faults)
    if len(dataset) < fewest:
        causes = "".join(f"; {faults.messages[kind]}" for kind, _ in faults.counts.most_common(1))
        raise InputError(f"calibration needs {fewest} usable readings but has {len(dataset)}{causes}")
    if truth is not None:
        dataset = _with_truth(dataset, _without_jumps(truth, faults), faults)
    return _tag_after_tag(_renumbered(dataset, layout.declared), truth is None and fewest > 1, faults)


def _tabled(recording: Iterable[Readings], layout: SensorRegistry, parameters: Parameters, faults: Faults) -> Dataset:
    """Every reading of a known sensor and a chosen tag, in order of time, as yet without targets."""
    blocks, count = [np.empty((0, 7))], 0
    named: list[Any] = []
    for readings in filter(None, map(layout.checked, recording)):
        scan, kept = layout.locate(readings)
        if not np.isfinite(scan.time):
            faults.report("bad stamp", f"readings have the time {scan.time}; left out", len(scan.rows))
            continue
        block = np.full((len(scan.rows), 7), -1.0)
        block[:, 0], block[:, 1], block[:, 2], block[:, 4:] = scan.time, scan.values, scan.rows, scan.positions
        if readings.tags is not None and parameters.targets.mode != "summed":
            block[:, 3] = len(named) + np.flatnonzero(kept)
            named += readings.tags
        blocks.append(block)
        if (count := count + len(block)) > MOST_PAIRS:
            raise InputError(f"calibration takes at most {MOST_PAIRS} readings × targets; give a shorter recording")
    table = np.concatenate(blocks)
    table = table[np.lexsort((table[:, 2], table[:, 0]))]
    (times, values), (sensors, tags) = table[:, :2].T, table[:, 2:4].astype(np.intp).T
    names: list[str] = []
    if named:  # A reading without a tag has the number −1, and so gets the None at the end.
        names, owners = TagSelection(parameters.targets.tags).numbered(named + [None] * bool((tags < 0).any()), faults)
        tags = owners[tags]
    unknown = np.empty((len(table), 0, 2)), np.full(len(table), ""), np.full(len(table), "")
    columns = times, times, values, sensors, table[:, 4:], *unknown, tags.clip(0)
    dataset = Dataset(tuple(layout.ids), SCALES[parameters.sensors.scale], *columns, tuple(names), layout.positions)
    return dataset.take(tags >= 0).with_heard_tags() if named else dataset


def _without_jumps(truth: Truth, faults: Faults) -> Truth:
    """The true paths without fixes that are nowhere near the rest."""
    kept = {}
    for name, path in truth.items():
        if (off := far_off(path.positions) & ~np.isnan(path.positions[:, 0])).any():
            faults.report("position jump", f"target {name!r:.60} jumps to {path.positions[off][0]}", int(off.sum()))
        if not off.all():
            kept[name] = path.take(~off)
    return kept


def _with_truth(dataset: Dataset, truth: Truth, faults: Faults) -> Dataset:
    if not truth or (not dataset.names and len(truth) > limits.TARGETS):
        raise InputError(f"the truth has {len(truth)} targets; calibration takes 1 to {limits.TARGETS} summed ones")
    dataset = replace(dataset, names=tuple(map(name_matcher(truth), dataset.names)))
    everything = np.arange(len(dataset))
    if len(dataset.names) > 1 or (dataset.names and dataset.names[0] in truth):
        if truth.keys().isdisjoint(dataset.names):
            raise InputError(
                f"the truth names none of the readings' tags, such as {dataset.names[0]!r:.60}: give it a column "
                "`target` with the tag, or choose the one tag that it belongs to with --set targets.tags=NAME"
            )
        own = np.split(dataset.tags.argsort(kind="stable"), np.bincount(dataset.tags).cumsum()[:-1])
        parts = [(truth[name], rows, 0) for name, rows in zip(dataset.names, own, strict=False) if name in truth]
    elif len(dataset) * len(truth) > MOST_PAIRS:
        raise InputError(f"calibration takes at most {MOST_PAIRS} readings × targets; give a shorter walk")
    else:
        dataset = replace(dataset, names=())
        parts = [(path, everything, column) for column, path in enumerate(truth.values())]
    targets, labels = np.full((len(dataset), parts[-1][2] + 1, 2), np.nan), np.full((2, len(dataset)), "", object)
    for path, rows, column in parts:
        targets[rows, column] = path.at(dataset.times[rows])
        if path.floors or path.rooms:
            labels[:, rows] = path.labels_at(dataset.times[rows])
    dataset = replace(dataset, targets=targets, floors=labels[0].astype(str), rooms=labels[1].astype(str))
    if (known := dataset.present.any(axis=1) | (dataset.rooms != "")).sum() < FEWEST_READINGS:
        first, last = min(path.times[0] for path in truth.values()), max(path.times[-1] for path in truth.values())
        raise InputError(
            f"only {known.sum()} readings have a true position, and it takes {FEWEST_READINGS}: the truth runs from "
            f"{first:.1f} to {last:.1f} s and the readings from {dataset.times[0]:.1f} to {dataset.times[-1]:.1f} s; "
            "is it long enough, and do they share a clock and a zone?"
        )
    dataset = without(dataset, ~known, faults, "no truth", "is from a time or a tag that the truth does not cover")
    return replace(dataset, targets=dataset.targets[:, dataset.present.any(axis=0) | (targets.shape[1] == 1)])


def _tag_after_tag(dataset: Dataset, to_locate: bool, faults: Faults) -> Dataset:
    """The tags that were heard enough to tell anything, one after another."""
    if not dataset.names:
        return dataset
    counts = np.bincount(dataset.tags)
    if to_locate:
        hearers = np.bincount(np.unique(dataset.tags * len(dataset.ids) + dataset.sensors) // len(dataset.ids))
        counts[hearers < min(_FEWEST_HEARERS, hearers.max())] = 0
    rare = (counts < min(_FEWEST_OF_A_TAG, counts.max()))[dataset.tags]
    dataset = without(dataset, rare, faults, "rare tag", "is from a tag heard too seldom, or by too few, to learn from")
    dataset = dataset.take(np.argsort(dataset.tags, kind="stable")).with_heard_tags()
    gaps = np.where(np.diff(dataset.tags) > 0, _BETWEEN_TAGS, np.diff(dataset.times))
    return replace(dataset, times=np.concatenate([[0], gaps.cumsum()]))


def layout_values(dataset: Dataset, parameters: Parameters) -> dict[str, Any]:
    """The layout to write: the one given, and the sensors that the readings placed.

    Where the readings alone place sensors that move, no position is written, so that none can stand in for a
    missing one.
    """
    places, declared = dataset.places.copy(), len(parameters.sensors.x)
    for axis, name in enumerate(("sensors.x", "sensors.y", "sensors.z")):
        places[: max(declared, len(parameters[name])), axis] = parameters[name] or 0.0
    axes = (
        "xyz" if declared or not (dataset.sensors_move or np.isnan(places).any()) else "z" * bool(parameters.sensors.z)
    )
    columns = {f"sensors.{axis}": places[:, "xyz".index(axis)].tolist() for axis in axes}
    if dataset.delays is not None:  # Those that were given have been applied by the reader.
        given = np.zeros(len(dataset.ids))
        given[: len(parameters.sensors.delay) if len(parameters.sensors.delay) > 1 else None] = parameters.sensors.delay
        columns["sensors.delay"] = (given + dataset.delays).round(3).tolist()
    return {"sensors.ids": list(dataset.ids), **columns}


def with_sensors_placed(dataset: Dataset) -> tuple[Dataset, list[str]]:
    """Sensors of unknown place, each put where it heard a target loudest, for the fit to go on from; and floors."""
    places, floors = np.zeros((len(dataset.ids), 3)), []
    if not len(dataset.walk):
        raise InputError("to find the sensors, the truth needs x and y; or else give a file with --sensors")
    for sensor, rows in enumerate(dataset.rows):
        rows = rows[dataset.present[rows, 0]]
        loudest = rows[dataset.values[rows].argsort()[-5:]] if len(rows) else np.flatnonzero(dataset.present[:, 0])
        names, counts = np.unique(dataset.floors[loudest], return_counts=True)
        floors.append(str(names[counts.argmax()]))
        places[sensor, :2] = np.median(dataset.targets[loudest[dataset.floors[loudest] == floors[-1]], 0], axis=0)
    places[:, 2] = 0.0 if dataset.layout is None else np.nan_to_num(dataset.layout[:, 2])
    return replace(dataset, origins=places[dataset.sensors], layout=places), floors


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
    layout, delays = (None if column is None else column[kept] for column in (dataset.layout, dataset.delays))
    return replace(dataset, ids=ids, sensors=np.searchsorted(kept, dataset.sensors), layout=layout, delays=delays)


def floor_heights(dataset: Dataset, floors: list[str]) -> dict[str, float]:
    """A number for each floor of the truth, by which those that hear each other best are neighbours.

    `floors` are the sensors'. This is the Fiedler vector, which cannot tell up from down: the first floor visited
    is taken to be in the lower half.
    """
    names = [name for name in dict.fromkeys(dataset.floors.tolist()) if name]
    if len(names) < 2:
        return dict.fromkeys(names, 0.0)
    loudness = dataset.values.argsort().argsort()
    heard_on = np.array(floors)[dataset.sensors]
    links = np.array([[loudness[(dataset.floors == a) & (heard_on == b)].sum() for a in names] for b in names])
    links = links + links.T
    heights = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)[1][:, 1]
    return dict(zip(names, (heights * np.copysign(1, -heights[0])).tolist(), strict=True))
