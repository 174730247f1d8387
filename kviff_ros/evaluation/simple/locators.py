"""The simple ways to place a transmitter that sites use today, on arrays of any number of tags.

A locator maps (..., m) levels in dB, NaN where a sensor heard nothing, and the sensors' (m, 3) or (..., m, 3)
positions to (..., 2) places, NaN where no sensor heard anything. `tuning` sets them up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array
from kviff_ros.models.signal_law import DB

Locator = Callable[[Array, Array], Array]

_STEPS = 8  # of Gauss-Newton from the weighted centroid; more change the error by under 1%
_DAMPING = 0.05  # of the normal matrix's trace, which keeps a step finite where the sensors lie in a line


@dataclass(frozen=True, eq=False)
class Loudest:
    """The position of the sensor that reads most above its (m,) gain in dB."""

    gains: Array

    def __call__(self, levels: Array, sensors: Array) -> Array:
        loudest = np.nan_to_num(levels - self.gains, nan=-np.inf).argmax(axis=-1)
        return _mean((np.arange(levels.shape[-1]) == loudest[..., None]) * np.isfinite(levels), sensors)


@dataclass(frozen=True, eq=False)
class WeightedCentroid:
    """The mean of the sensors' positions, weighted by (received power / gain)^`power`."""

    gains: Array
    power: float

    def __call__(self, levels: Array, sensors: Array) -> Array:
        above = levels - self.gains
        above = above - np.fmax.reduce(above, axis=-1, keepdims=True)
        return _mean(np.nan_to_num(10 ** (self.power / 10 * above)), sensors)


@dataclass(frozen=True, eq=False)
class Trilateration:
    """The place in the area whose ranges fit best, by least squares on level = gain − `slope` · ln range.

    Attributes:
        height: The transmitter's.
        focus: A sensor's weight is (its range by the law)^−focus: 0 trusts all alike, more trusts near ones more.
        any_power: Whether the transmitter's power is fitted too.
    """

    gains: Array
    slope: float
    height: float
    area: Area
    focus: float = 0.0
    any_power: bool = False

    def __call__(self, levels: Array, sensors: Array) -> Array:
        log_ranges, heard = (self.gains - levels) / self.slope, np.isfinite(levels)
        nearest = np.fmin.reduce(log_ranges, axis=-1, keepdims=True)
        weights = np.nan_to_num(np.exp(self.focus * (nearest - log_ranges))) * heard
        weights /= weights.sum(axis=-1, keepdims=True).clip(1e-300)
        log_ranges, sensors = np.nan_to_num(log_ranges), np.nan_to_num(sensors)
        places = WeightedCentroid(self.gains, 2 * DB / self.slope)(levels, sensors)  # Weights of 1 / range².
        above = np.square(sensors[..., 2] - self.height) + (1e-6 * self.area.diagonal) ** 2
        for _ in range(_STEPS):
            dx, dy = places[..., :1] - sensors[..., 0], places[..., 1:] - sensors[..., 1]
            squared = dx * dx + dy * dy + above
            columns = np.stack([dx / squared, dy / squared, log_ranges - np.log(squared) / 2], axis=-2)
            if self.any_power:
                columns -= columns @ weights[..., None]
            normal = (columns[..., :2, :] * weights[..., None, :]) @ columns.swapaxes(-1, -2)
            ridge = _DAMPING * (normal[..., 0, 0] + normal[..., 1, 1]) + 1e-100
            a, b, d = normal[..., 0, 0] + ridge, normal[..., 0, 1], normal[..., 1, 1] + ridge
            u, v = normal[..., 0, 2], normal[..., 1, 2]
            step = np.stack([d * u - b * v, a * v - b * u], axis=-1) / (a * d - b * b)[..., None]
            places = (places + step).clip(self.area.low, self.area.high)
        return places


@dataclass(frozen=True, eq=False)
class NearestNeighbours:
    """The mean place of the `k` fingerprints nearest in dB, weighted by the inverse of that distance.

    Attributes:
        fingerprints, places: (n, m) levels with none missing, and (n, d) where they were taken.
        silence: (m,) the level that stands for a sensor that heard nothing; NaN leaves that sensor out.
        any_power: Whether a common offset of all levels is ignored.
    """

    fingerprints: Array
    places: Array
    k: int
    silence: Array
    any_power: bool = False

    def __call__(self, levels: Array, sensors: Array) -> Array:
        filled = np.where(np.isfinite(levels), levels, self.silence)
        used, filled, known = np.isfinite(filled).astype(float), np.nan_to_num(filled), self.fingerprints.T
        squared = np.square(filled).sum(axis=-1, keepdims=True) - 2 * filled @ known + used @ np.square(known)
        if self.any_power:
            offsets = filled.sum(axis=-1, keepdims=True) - used @ known
            squared -= np.square(offsets) / used.sum(axis=-1, keepdims=True).clip(1)
        k = min(self.k, len(self.places))
        nearest = squared.argpartition(k - 1, axis=-1)[..., :k]
        weights = np.take_along_axis(squared, nearest, axis=-1).clip(1e-9) ** -0.5
        weights *= np.isfinite(levels).any(axis=-1, keepdims=True)
        return _weighted(weights, self.places[nearest])


def _mean(weights: Array, sensors: Array) -> Array:
    return _weighted(weights, np.nan_to_num(sensors[..., :2]))


def _weighted(weights: Array, points: Array) -> Array:
    total = weights.sum(axis=-1, keepdims=True)
    return (weights[..., None, :] @ points)[..., 0, :] / np.where(total > 0, total, np.nan)
