"""What follows from the readings' times and places alone: period, window, timeout, smoothing, area and count."""

from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, rounded
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array
from kviff_ros.models.site import Site

PAUSE = 10  # periods without any reading
_BEYOND = 0.4  # Of the sensors' spacing: how far targets are taken to go past the outermost sensors.
_LONGEST_WINDOW = 1.0  # Seconds. A single target's readings need not wait for those of the other sensors.
_LONGEST_MEAN = 40  # Reports, over which a sensor is found to average.
_RAW = -0.08  # Successive changes of raw readings have a correlation below this: from −0.16 to −0.6 on real sites.
_CLEAR = 0.15  # A difference of correlations that is more than chance.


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


def smoothing(dataset: Dataset) -> list[float]:
    """The seconds over which the sensors average: one value for all, or one each.

    The noise of a raw reading comes with one change and goes with the next, so successive changes are opposed. Those
    of a running mean are not. Their correlation falls from the start, and has gone once they are a window apart. That
    of sharp raw readings of a smooth path stays high at first.
    """
    order, continues = dataset.links
    gaps = np.diff(dataset.times[order], prepend=0)
    if np.count_nonzero(continues) < 100:
        return [0.0]
    step = max(float(np.median(gaps[continues])), 1e-9)
    # Each link's last reading in each step, with a pause between links.
    slots = np.where(continues, gaps / step, _LONGEST_MEAN + 2).clip(max=_LONGEST_MEAN + 2).cumsum().round().astype(int)
    series, sensors = np.full(slots[-1] + 1, np.nan), np.zeros(slots[-1] + 1, np.intp)
    series[slots], sensors[slots] = dataset.scale.even(dataset.values[order]), dataset.sensors[order]
    changes = np.diff(series, prepend=np.nan)
    if not np.isfinite(changes).any() or not (size := np.nanquantile(np.abs(changes), 0.9)):
        return [0.0]
    changes = (changes / size).clip(-2, 2)
    squares = np.bincount(sensors, np.nan_to_num(changes) ** 2, len(dataset.ids))
    numbers = np.bincount(sensors, np.isfinite(changes), len(dataset.ids))
    changes /= np.sqrt((squares + np.nanmean(changes**2)) / (numbers + 1))[sensors]

    def correlation(lag: int, chosen: Array) -> tuple[Array, Array]:
        """Each sensor's sum of products, and their number."""
        products = changes[lag:] * changes[:-lag] * chosen[sensors[lag:]]
        known = np.isfinite(products) & (chosen[sensors[lag:]] > 0)
        return tuple(np.bincount(sensors[lag:][known], part, len(chosen)) for part in (products[known], None))  # type: ignore[return-value]

    sums, counts = correlation(1, np.ones(len(dataset.ids)))
    averages = (sums + 100 * sums.sum() / max(counts.sum(), 1)) / (counts + 100) > _RAW
    sums, counts = np.array([np.sum(correlation(lag, averages), axis=1) for lag in range(1, _LONGEST_MEAN)]).T
    curve = sums / counts.clip(1)
    gone = (curve < curve[0] / 2 - _CLEAR) & (counts > 2 / _CLEAR**2)
    # A mean of regular readings drops each one a window later, which leaves a notch that no path can.
    notch = (np.diff(curve, 2) > 3 * _CLEAR) & (counts[1:-1] > 2 / _CLEAR**2)
    if notch.any():
        gone = np.append(False, notch)
    elif curve[0] > 3 * _CLEAR:
        return [0.0]
    if (
        not gone.any()
        or gone[1]
        or (curve[1] > 0.8 * curve[0] + _CLEAR / 3 and not notch.any())
        or averages.mean() < 0.25
    ):
        return [0.0]
    window = rounded(step * (1 + gone.argmax()), 2)
    return [window] if averages.all() else (window * averages).tolist()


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
