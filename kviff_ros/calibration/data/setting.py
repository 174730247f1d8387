"""What follows from the walk's times and places alone: period, window, timeout, area and count."""

from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting.sensor_model import rounded
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.models.floor_plan import FloorPlan

PAUSE = 10  # periods without any reading
_BEYOND = 0.4  # of the sensors' spacing: how far targets are taken to go past the outermost sensors


def reading_period(dataset: Dataset) -> float:
    """The usual time between two readings of one sensor, and of one tag.

    Raises:
        InputError: There are too few stamps to tell.
    """
    gaps = [np.diff(np.unique(dataset.times[rows])) for rows in dataset.rows]
    if max(map(len, gaps)) < 2:
        raise InputError("no sensor has readings at 3 or more different times; calibration needs a longer recording")
    return float(np.median(np.concatenate(gaps)))


def timing(dataset: Dataset) -> dict[str, float]:
    """motion.period, sensors.window and sensors.timeout."""
    period = reading_period(dataset)
    gaps = np.diff(dataset.times)
    # Sensors that hear one packet, or share a trigger, report in bursts. A window then spans a burst and no more.
    bursts = np.split(dataset.times, np.flatnonzero(gaps > period / 4) + 1)
    burst = float(np.quantile([times[-1] - times[0] for times in bursts], 0.95))
    in_bursts = burst < period / 2 and len(bursts) < 0.5 * len(dataset)
    window = float(np.clip(3 * burst, period / 10, period / 2)) if in_bursts else period / 2
    clock = np.concatenate([[0], gaps.clip(max=PAUSE * period).cumsum()])
    enough = min(10, max(map(len, dataset.rows)))
    slowest = max(np.quantile(np.diff(clock[rows]), 0.95) for rows in dataset.rows if len(rows) >= enough)
    return {
        "motion.period": rounded(max(period if in_bursts else window, 1e-6), 3),
        "sensors.window": rounded(window, 2),
        "sensors.timeout": rounded(max(5 * slowest, PAUSE * period, 1.0), 2),
    }


def area(dataset: Dataset, plan: FloorPlan | None = None) -> Area:
    """The box around the sensors' usual positions and the walk, with a margin. Without a walk the margin is wider."""
    roamed = np.quantile(dataset.origins[:, :2], [0.05, 0.95], axis=0)
    points = np.concatenate([dataset.walk, dataset.places[:, :2], roamed])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = 0.05 * float((high - low).max()) if len(dataset.walk) else _BEYOND * dataset.spacing
    low, high = low - margin, high + margin
    if plan is not None:  # The walls say better where the site ends, as far as the sensors can hear.
        free, reach = plan.free_bounds, dataset.spacing
        low, high = np.maximum(free.low, low - reach), np.minimum(free.high, high + reach)
        if (low >= high).any():
            raise InputError(
                f"the floor plan's free space, from {free.low.round(2)} to {free.high.round(2)}, is nowhere near the "
                "sensors; do they share a frame?"
            )
    digits = 2 - int(np.floor(np.log10(margin)))
    return Area(low.round(digits), high.round(digits))


def target_count(dataset: Dataset) -> dict[str, Any]:
    """The number of targets if it hardly changed; otherwise the tracker is to find it out."""
    counts = dataset.present.sum(axis=1)
    usual = int(np.bincount(counts).argmax())
    if np.mean(counts == usual) >= 0.9:
        return {"targets.count": usual}
    return {"targets.count": 0, "targets.max_count": max(int(counts.max()), 8)}
