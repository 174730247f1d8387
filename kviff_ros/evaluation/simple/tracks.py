"""The simple methods over time: readings gathered into scans, and moving averages around a locator."""

from dataclasses import dataclass

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.evaluation.simple.locators import Locator

_FORGOTTEN = 0.02  # An average whose readings weigh less than this, four time constants on, is no longer heard.


@dataclass(frozen=True, eq=False)
class Scans:
    """(T,) rising times, (T, ..., m) levels in dB with NaN for not heard, and (m, 3) or (T, m, 3) sensor positions.

    The axes between are tags. Sensors that move go with one tag only.
    """

    times: Array
    levels: Array
    sensors: Array

    @classmethod
    def of(cls, times: Array, columns: np.ndarray, levels: Array, sensors: Array, window: float, m: int = 0) -> "Scans":
        """From one tag's n readings in order of time, each with its sensor's column and (n, 3) position.

        A scan is the readings within `window` of its first, under the stamp of its last. It has at least `m` columns.
        """
        starts = [0]
        while (end := int(np.searchsorted(times, times[starts[-1]] + window, "right"))) < len(times):
            starts.append(end)
        scan = np.searchsorted(starts, np.arange(len(times)), "right") - 1
        places = np.full((len(starts), max(columns.max() + 1, m), 3), np.nan)
        places[scan, columns] = sensors
        sums, counts = np.zeros((2, *places.shape[:2]))
        np.add.at(sums, (scan, columns), levels)
        np.add.at(counts, (scan, columns), 1)
        stamps = times[np.append(starts[1:], len(times)).astype(int) - 1]
        return cls(stamps, sums / np.where(counts, counts, np.nan), _held(places))

    def take(self, rows: np.ndarray) -> "Scans":
        return Scans(self.times[rows], self.levels[rows], self.sensors[rows] if self.sensors.ndim > 2 else self.sensors)


@dataclass(frozen=True, eq=False)
class Baseline:
    """A locator between two moving averages: of the levels over `memory` seconds, and of the places over `inertia`.

    With `smooth`, both averages look ahead as far as they look back, which only a recording allows.
    """

    locator: Locator
    memory: float = 0.0
    inertia: float = 0.0
    smooth: bool = False

    def track(self, scans: Scans) -> Array:
        """(T, ..., 2) places. A tag that is not heard stays where it was."""
        places = self.locator(averaged(scans.times, scans.levels, self.memory, self.smooth), scans.sensors)
        return _held(averaged(scans.times, places, self.inertia, self.smooth))


def averaged(times: Array, values: Array, memory: float, smooth: bool = False) -> Array:
    """The exponential moving average of (T, ...) values that skips NaN, with a time constant in seconds."""
    if not memory:
        return values
    own, decays = np.stack([np.nan_to_num(values), np.isfinite(values)], axis=1), np.exp(-np.diff(times) / memory)
    sums = _decayed(own, decays)
    if smooth:
        sums += _decayed(own[::-1], decays[::-1])[::-1] - own
    return sums[:, 0] / np.where(sums[:, 1] > _FORGOTTEN, sums[:, 1], np.nan)


def _decayed(values: Array, decays: Array) -> Array:
    sums = values.copy()
    for before, now, kept in zip(sums, sums[1:], decays.tolist(), strict=False):
        now += kept * before
    return sums


def _held(values: Array) -> Array:
    """(T, ...) values with each NaN replaced by the last value before it, if there is one."""
    steps = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return np.take_along_axis(values, np.maximum.accumulate(steps * np.isfinite(values), axis=0), axis=0)
