"""Joins a recording to its truth, leaving out what cannot be fitted."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from kviff_ros.calibration.data.cleaning import cleaned, on_one_clock, without
from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.data.tabling import MOST_PAIRS, tabled
from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.truth import Path, Truth
from kviff_ros.intake.sensors.extent import far_off
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.io.spelling import name_matcher
from kviff_ros.parameters.parameters import Parameters

FEWEST_READINGS = 100
_FEWEST_OF_A_TAG = 20  # Fewer readings go into finding the tag's own place and power.
_FEWEST_HEARERS = 4  # A tag's x, y and power can explain what three sensors hear.
_BETWEEN_TAGS = 1e5  # seconds: a pause on any site


def without_jumps(truth: Truth, faults: Faults) -> Truth:
    """The true paths without fixes that are nowhere near the rest."""
    kept = {}
    for name, path in truth.items():
        if (off := far_off(path.positions)).any():
            faults.report("position jump", f"target {name!r:.60} jumps to {path.positions[off][0]}", int(off.sum()))
        if not off.all():
            stops = None if path.stops is None else path.stops[~off[::2]]
            kept[name] = Path(path.times[~off], path.positions[~off], stops)
    return kept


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
    layout = SensorRegistry(parameters, faults)
    dataset = cleaned(on_one_clock(tabled(recording, layout, parameters, faults), faults), faults)
    if len(dataset) < fewest:
        causes = "".join(f"; {faults.messages[kind]}" for kind, _ in faults.counts.most_common(1))
        raise InputError(f"calibration needs {fewest} usable readings but has {len(dataset)}{causes}")
    if truth is not None:
        dataset = _with_truth(dataset, truth, faults)
    return _tag_after_tag(_renumbered(dataset, layout.declared), truth is None and fewest > 1, faults)


def _with_truth(dataset: Dataset, truth: Truth, faults: Faults) -> Dataset:
    if not truth or (not dataset.names and len(truth) > limits.TARGETS):
        raise InputError(f"the truth has {len(truth)} targets; calibration takes 1 to {limits.TARGETS} summed ones")
    dataset = replace(dataset, names=tuple(map(name_matcher(truth), dataset.names)))
    if len(dataset.names) > 1 or (dataset.names and dataset.names[0] in truth):
        targets = _by_name(dataset, truth)
    elif len(dataset) * len(truth) > MOST_PAIRS:
        raise InputError(f"calibration takes at most {MOST_PAIRS} readings × targets; give a shorter walk")
    else:
        dataset = replace(dataset, names=())
        targets = np.stack([path.at(dataset.times) for path in truth.values()], axis=1)
    dataset = replace(dataset, targets=targets)
    if (known := dataset.present.sum(axis=1) > 0).sum() < FEWEST_READINGS:
        first, last = min(path.times[0] for path in truth.values()), max(path.times[-1] for path in truth.values())
        raise InputError(
            f"only {known.sum()} readings have a true position: the truth runs from {first:.1f} to {last:.1f} s and "
            f"the readings from {dataset.times[0]:.1f} to {dataset.times[-1]:.1f} s; do they share a clock and a zone?"
        )
    dataset = without(dataset, ~known, faults, "no truth", "is from a time or a tag that the truth does not cover")
    return replace(dataset, targets=dataset.targets[:, dataset.present.any(axis=0)])


def _by_name(dataset: Dataset, truth: Truth) -> Array:
    """(n, 1, 2) where each reading's own tag was."""
    if truth.keys().isdisjoint(dataset.names):
        raise InputError(
            f"the truth names none of the readings' tags, such as {dataset.names[0]!r:.60}: give it a column `target` "
            "with the tag, or choose the one tag that it belongs to with --set targets.tags=NAME"
        )
    targets = np.full((len(dataset), 1, 2), np.nan)
    ends = np.bincount(dataset.tags, minlength=len(dataset.names)).cumsum()
    for name, rows in zip(dataset.names, np.split(np.argsort(dataset.tags, kind="stable"), ends[:-1]), strict=True):
        if name in truth:
            targets[rows, 0] = truth[name].at(dataset.times[rows])
    return targets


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
    moving = (np.abs(dataset.origins - places[dataset.sensors]) > 2e-3 * dataset.spacing).any()
    for axis, name in enumerate(("sensors.x", "sensors.y", "sensors.z")):
        places[: max(declared, len(parameters[name])), axis] = parameters[name] or 0.0
    axes = "xyz" if declared or not (moving or np.isnan(places).any()) else "z" * bool(parameters.sensors.z)
    columns = {f"sensors.{axis}": places[:, "xyz".index(axis)].tolist() for axis in axes}
    if dataset.delays is not None:  # Those that were given have been applied by the reader.
        given = np.zeros(len(dataset.ids))
        given[: len(parameters.sensors.delay) if len(parameters.sensors.delay) > 1 else None] = parameters.sensors.delay
        columns["sensors.delay"] = (given + dataset.delays).round(3).tolist()
    return {"sensors.ids": list(dataset.ids), **columns}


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
