"""What follows from the walk's times and places alone: period, window, timeout, area and count."""

from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting.sensor_model import rounded
from kviff_ros.core.errors import InputError

PAUSE = 10  # periods without any reading


def timing(dataset: Dataset) -> dict[str, float]:
    """motion.period, sensors.window and sensors.timeout."""
    stamps = [np.unique(dataset.times[rows]) for rows in dataset.rows]
    if max(map(len, stamps)) < 10:
        raise InputError("no sensor has readings at 10 or more different times; calibration needs a longer walk")
    period = float(np.median(np.concatenate([np.diff(own) for own in stamps])))
    gaps = np.diff(dataset.times)
    # Sensors that hear one packet, or share a trigger, report in bursts. A window then spans a burst and no more.
    bursts = np.split(dataset.times, np.flatnonzero(gaps > period / 4) + 1)
    burst = float(np.quantile([times[-1] - times[0] for times in bursts], 0.95))
    in_bursts = burst < period / 2 and len(bursts) < 0.5 * len(dataset)
    window = float(np.clip(3 * burst, period / 10, period / 2)) if in_bursts else period / 2
    clock = np.concatenate([[0], gaps.clip(max=PAUSE * period).cumsum()])
    slowest = max(np.quantile(np.diff(clock[rows]), 0.95) for rows in dataset.rows if len(rows) >= 10)
    return {
        "motion.period": rounded(max(period if in_bursts else window, 1e-6), 3),
        "sensors.window": rounded(window, 2),
        "sensors.timeout": rounded(max(5 * slowest, PAUSE * period, 1.0), 2),
    }


def area(dataset: Dataset) -> list[float]:
    """The box around the walk and the sensors' usual positions, with a margin."""
    points = np.concatenate([dataset.walk, dataset.places[:, :2]])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = 0.05 * float((high - low).max())
    return np.concatenate([low - margin, high + margin]).round(2 - int(np.floor(np.log10(margin)))).tolist()


def target_count(dataset: Dataset) -> dict[str, Any]:
    """The number of targets if it hardly changed; otherwise the tracker is to find it out."""
    counts = dataset.present.sum(axis=1)
    usual = int(np.bincount(counts).argmax())
    if np.mean(counts == usual) >= 0.9:
        return {"targets.count": usual}
    return {"targets.count": 0, "targets.max_count": max(int(counts.max()), 8)}
