"""Runs the real tracker on held-out stretches of the walk."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, Index
from kviff_ros.calibration.data.setting import PAUSE
from kviff_ros.calibration.fitting.sensor_model import BLOCKS, FOLDS, CrossFit
from kviff_ros.calibration.tuning.outcome import Outcome, Update
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Readings
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker

_POSITIONS = 600  # A trial ends after about this many, so that a long walk takes no longer than a short one.
_PARTICLES = 128  # for each target: enough to rank settings
_PIECE, _MOST_PIECES = 120, 32  # periods in a piece that is tracked as a tag, and pieces of each fold
_SETTLING = 3  # updates after each start that are not scored


def run_trial(dataset: Dataset, fit: CrossFit, values: Mapping[str, Any]) -> Outcome:
    """Track each stretch from an unknown start, with the sensor model that has not seen it.

    A recording may join several walks, stops or tags, so a stretch is cut at each pause.
    """
    blocks = fit.dataset.blocks(BLOCKS)  # The fit may have used only some of the readings.
    block_of = blocks[np.searchsorted(fit.dataset.times, dataset.times).clip(max=len(blocks) - 1)]
    count, period = int(dataset.present.sum(axis=1).max()), values["motion.period"]
    as_tags = bool(dataset.names or (count == 1 and values.get("sensors.fading")))
    leaps = np.nan_to_num(np.abs(np.diff(dataset.targets, axis=0))).max(axis=(1, 2)) > dataset.spacing / 2
    cuts = np.flatnonzero((np.diff(dataset.times) > PAUSE * period) | (np.diff(block_of) > 0) | leaps) + 1
    stretches = np.split(np.arange(len(dataset)), cuts)
    cheap = {"filter.particles": 500 if as_tags else min(_PARTICLES * count, 500), "filter.device": "cpu"}
    updates: list[Update] = []
    for fold, model in enumerate(fit.without):
        tracker = Tracker(Parameters({**values, **cheap, **model.values()}))
        own = [rows for rows in stretches if block_of[rows[0]] % FOLDS == fold]
        if as_tags:
            updates += _together(tracker, _pieces(dataset, own, period))
            continue
        for block in range(fold, BLOCKS, FOLDS):
            parts = (dataset.take(rows) for rows in own if block_of[rows[0]] == block)
            scored = (update for part in parts for update in _alone(tracker, part))
            updates += islice(scored, max(_POSITIONS // BLOCKS // count, 2 * _SETTLING))
    return Outcome(updates)


def _alone(tracker: Tracker, part: Dataset) -> Iterator[Update]:
    tracker.reset()
    for estimate in islice(_tracked(tracker, part), _SETTLING, None):
        row, table = int(np.abs(part.times - estimate.time).argmin()), estimate.table
        if len(table):
            yield table.positions, table.covariances[:, :2, :2], part.targets[row, part.present[row]]


def _pieces(dataset: Dataset, stretches: list[Index], period: float) -> list[Dataset]:
    """Some of the stretches, cut to one length and moved to one start."""
    pieces = []
    for rows in stretches:
        number = (dataset.times[rows] - dataset.times[rows[0]]) // (_PIECE * period)
        pieces += np.split(rows, np.flatnonzero(np.diff(number)) + 1)
    chosen = (dataset.take(rows) for rows in pieces[:: len(pieces) // _MOST_PIECES + 1])
    return [replace(piece, times=piece.times - piece.times[0]) for piece in chosen]


def _together(tracker: Tracker, pieces: list[Dataset]) -> Iterator[Update]:
    """All pieces at once, each as a tag, which costs little more than one."""
    period = tracker.parameters.motion.period
    ticks = [np.append(0, np.rint(np.diff(piece.times) / period).cumsum()) for piece in pieces]
    # Where sensors report in turn, no gap is as long as half a period.
    ticks = [
        own if own[-1] > 0.8 * p.times[-1] / period else p.times // period for own, p in zip(ticks, pieces, strict=True)
    ]
    for tick in np.unique(np.concatenate([[0], *ticks])):
        now = {str(k): piece.take(own == tick) for k, (piece, own) in enumerate(zip(pieces, ticks, strict=True))}
        if not (now := {tag: part for tag, part in now.items() if len(part)}):
            continue
        values, origins = (
            np.concatenate([getattr(part, name) for part in now.values()]) for name in ("values", "origins")
        )
        ids = tuple(part.ids[sensor] for part in now.values() for sensor in part.sensors)
        tags = tuple(tag for tag, part in now.items() for _ in range(len(part)))
        for estimate in tracker.feed(Readings(tick * period, values, ids, origins, tags)) + tracker.flush():
            table = estimate.table
            for row, tag in enumerate(table.names or ()):
                if tick >= _SETTLING and tag in now:
                    yield table.positions[row, None], table.covariances[row, None, :2, :2], now[tag].targets[-1]


def _tracked(tracker: Tracker, part: Dataset) -> Iterator[Estimate]:
    """Feed a window at a time, which gives the same updates as a reading at a time, and sooner."""
    start = 0
    while start < len(part):
        end = np.searchsorted(part.times, part.times[start] + 0.999 * tracker.parameters.sensors.window, "right")
        ids = tuple(part.ids[sensor] for sensor in part.sensors[start:end])
        yield from tracker.feed(Readings(part.times[end - 1], part.values[start:end], ids, part.origins[start:end]))
        yield from tracker.flush()
        start = int(end)
