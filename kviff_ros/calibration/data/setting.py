"""What follows from the readings' times and places alone: period, window, timeout, area and count."""

from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, rounded
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.models.site import Site

PAUSE = 10  # periods without any reading
_BEYOND = 0.4  # Of the sensors' spacing: how far targets are taken to go past the outermost sensors.
_LONGEST_WINDOW = 1.0  # Seconds. A single target's readings need not wait for those of the other sensors.


def timing(dataset: Dataset, summed: bool) -> dict[str, float]:
    """motion.period, sensors.window and sensors.timeout. `summed` targets need whole scans.

    Raises:
        InputError: There are too few stamps to tell.
    """
    own_gaps = [np.diff(np.unique(dataset.times[rows])) for rows in dataset.rows]
    if max(map(len, own_gaps)) < 2:
        raise InputError("no sensor has readings at 3 or more different times; calibration needs a longer recording")
    period, gaps = float(np.median(dataset.turns)), np.diff(dataset.times)
    # Sensors that hear one packet, or share a trigger, report in bursts. A window then spans a burst and no more.
    bursts = np.split(dataset.times, np.flatnonzero(gaps > period / 4) + 1)
    burst = float(np.quantile([times[-1] - times[0] for times in bursts], 0.95))
    in_bursts = burst < period / 2 and len(bursts) < 0.5 * len(dataset)
    window = float(np.clip(3 * burst, period / 10, period / 2)) if in_bursts else period / 2
    if not summed:
        window = min(window, max(_LONGEST_WINDOW, 3 * burst * in_bursts))
    clock = np.concatenate([[0], gaps.clip(max=PAUSE * period).cumsum()])
    enough = min(10, max(map(len, dataset.rows)))
    slowest = np.max([np.quantile(np.diff(clock[rows]), 0.9) for rows in dataset.rows if len(rows) >= enough])
    return {
        "motion.period": rounded(max(period if in_bursts else window, 1e-6), 3),
        "sensors.window": rounded(window, 2),
        "sensors.timeout": rounded(max(np.clip(5 * slowest, PAUSE * period, PAUSE**2 * period), 1.0), 2),
    }


def area(dataset: Dataset, site: Site) -> Area:
    """The box around the sensors, the walk and the rooms, with a margin. Without a walk or rooms that is wider."""
    roamed = np.quantile(dataset.origins[:, :2], [0.05, 0.95], axis=0)
    rooms = [room.rings[0] for room in site.rooms]
    points = np.concatenate([dataset.walk, dataset.places[:, :2], roamed, *rooms])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = 0.05 * float((high - low).max()) if len(dataset.walk) or rooms else _BEYOND * dataset.spacing
    low, high = low - margin, high + margin
    if all(site.plans):  # The walls say better where the site ends, as far as the sensors can hear.
        corners = np.array([corner for plan in site.plans if plan for corner in vars(plan.free_bounds).values()])
        low = np.maximum(corners.min(axis=0), low - dataset.spacing)
        high = np.minimum(corners.max(axis=0), high + dataset.spacing)
        if (low >= high).any():
            raise InputError("the floor plan's free space is nowhere near the sensors; do they share a frame?")
    digits = 2 - int(np.floor(np.log10(margin or 1.0)))
    return Area(low.round(digits), high.round(digits))


def target_count(dataset: Dataset) -> dict[str, Any]:
    """The number of targets if it hardly changed; otherwise the tracker is to find it out."""
    counts = np.maximum(dataset.present.sum(axis=1), 1)
    usual = int(np.bincount(counts).argmax())
    if np.mean(counts == usual) >= 0.9:
        return {"targets.count": usual}
    return {"targets.count": 0, "targets.max_count": max(int(counts.max()), 8)}
