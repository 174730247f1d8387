"""Runs the real tracker on held-out stretches of the walk."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.data.setting import PAUSE
from kviff_ros.calibration.fitting.sensor_model import BLOCKS, FOLDS, CrossFit
from kviff_ros.calibration.tuning.outcome import Outcome
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Readings
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker

_POSITIONS = 600  # A trial ends after about this many, so that a long walk takes no longer than a short one.
_PARTICLES = 128  # for each target: enough to rank settings
_SETTLING = 3  # updates after each start that are not scored


def run_trial(dataset: Dataset, fit: CrossFit, values: Mapping[str, Any]) -> Outcome:
    """Track each stretch from an unknown start, with the sensor model that has not seen it."""
    blocks = fit.dataset.blocks(BLOCKS)  # The fit may have used only some of the survey's readings.
    block_of = blocks[np.searchsorted(fit.dataset.times, dataset.times).clip(max=len(blocks) - 1)]
    count = int(dataset.present.sum(axis=1).max())
    most = max(_POSITIONS // BLOCKS // count, 2 * _SETTLING)
    cheap = {"filter.particles": min(_PARTICLES * count, 500), "filter.device": "cpu"}
    updates = []
    for fold, model in enumerate(fit.without):
        tracker = Tracker(Parameters({**cheap, **values, **model.values()}))
        for block in range(fold, BLOCKS, FOLDS):
            part = dataset.take(block_of == block)
            for estimate in islice(_settled(tracker, part), most):
                row = int(np.abs(part.times - estimate.time).argmin())
                points = np.array([target.position for target in estimate.targets])
                spreads = np.array([target.covariance for target in estimate.targets])
                updates.append((points, spreads, part.targets[row, part.present[row]]))
    return Outcome(updates)


def _settled(tracker: Tracker, part: Dataset) -> Iterator[Estimate]:
    """The estimates for a stretch. A recording may join several walks, so the tracker starts anew after a pause."""
    pauses = np.flatnonzero(np.diff(part.times) > PAUSE * tracker.parameters.motion.period) + 1
    for rows in np.split(np.arange(len(part)), pauses):
        tracker.reset()
        estimates = _tracked(tracker, part.take(rows))
        yield from (estimate for estimate in islice(estimates, _SETTLING, None) if estimate.targets)


def _tracked(tracker: Tracker, part: Dataset) -> Iterator[Estimate]:
    """Feed a window at a time, which gives the same updates as a reading at a time, and sooner."""
    start = 0
    while start < len(part):
        end = np.searchsorted(part.times, part.times[start] + 0.999 * tracker.parameters.sensors.window, "right")
        ids = tuple(part.ids[sensor] for sensor in part.sensors[start:end])
        yield from tracker.feed(Readings(part.times[end - 1], part.values[start:end], ids, part.origins[start:end]))
        yield from tracker.flush()
        start = int(end)
