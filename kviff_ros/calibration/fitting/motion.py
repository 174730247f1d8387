"""How the targets move: their speed while they do, and for how long they keep their course."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, rounded
from kviff_ros.core.readings import Array, Mask

_STEADY = "constant_velocity"
_CROSSING = 7.0  # Seconds from one sensor to the next: a stroll, where sensors are a room apart.
_STROLL = 0.7  # Metres a second. Sensors that report seldom do not make a target slower than this.
_CREEP = 1e-2  # Of the sensors' spacing, in two turns or seconds. Less is the jitter of a place that stays the same.
_LIVELIER = 1.6  # Too little noise costs more than too much, and the next target may be faster.
_CORNERS = 1.2  # A mean path cuts corners, and so is slower than the true one.
_LAGS = np.array([1, 2, 4, 8, 16, 32])  # turns
_INFERRED = 2.5  # The most that an inferred speed exceeds the usual one by. It is never lower, since pauses go unseen.


@dataclass(frozen=True)
class Cruise:
    """A target with this speed along each axis, which keeps its course for `memory` seconds."""

    speed: float
    memory: float

    def values(self, model: str | None) -> dict[str, Any]:
        """As parameters of this motion model, or else of a damped velocity."""
        steady = model in (None, _STEADY)
        noise = self.speed * np.sqrt(2 / self.memory if steady else self.memory)
        values = {"motion.model": model or _STEADY, "motion.noise": rounded(np.clip(noise, 1e-7, 1e7), 3)}
        # The velocity already does what a learned drift would.
        return values | ({"motion.damping": rounded(1 / self.memory, 3), "filter.learn_drift": False} if steady else {})


def usual_motion(dataset: Dataset) -> Cruise:
    """For a recording that says nothing of motion: a target that soon gets from one sensor to the next."""
    crossing = max(_CROSSING, 20 * float(np.median(dataset.turns)))
    speed = max(dataset.spacing / crossing, min(dataset.spacing / _CROSSING, _STROLL))
    return Cruise(speed / np.sqrt(2), dataset.spacing / speed)


def measured_motion(dataset: Dataset) -> Cruise | None:
    """From the true paths. None if the targets stand still, or only leap from stop to stop.

    A velocity of spread v that decays in T moves a target by 2 v² T² (τ/T − 1 + exp(−τ/T)), squared, in a time τ.
    """
    rows = np.flatnonzero(np.append(True, np.diff(dataset.ticks) > 0))
    times, turn = dataset.times[rows], float(np.median(dataset.turns))
    paths = dataset.targets[rows].swapaxes(0, 1)
    # A leap between two stops shows in one stride and not in the next.
    strides = np.linalg.norm(paths[:, 2:] - paths[:, :-2], axis=2) > _CREEP * dataset.spacing * min(turn, 1.0)
    steady, found = strides[:, 2:] & strides[:, :-2], []
    for lag in _LAGS:
        spans, steps = times[lag:] - times[:-lag], paths[:, lag:] - paths[:, :-lag]
        moving = steady[:, : len(spans)]
        usable = moving & (spans < 3 * lag * turn)[: moving.shape[1]] & np.isfinite(steps[:, : moving.shape[1], 0])
        if usable.sum() >= max(10, 0.01 * len(rows)):
            own = np.broadcast_to(spans[: moving.shape[1]], usable.shape)[usable]
            found.append((own.mean(), _variance(steps[:, : moving.shape[1]][usable] / own[:, None])))
    if not found:
        return None
    spans, variances = np.array(found).T
    memories = turn * np.geomspace(0.2, 50, 30)[:, None]
    shapes = 2 * (memories / spans) ** 2 * (spans / memories + np.expm1(-spans / memories))
    misfits = np.log(variances / shapes)
    best = (misfits.var(axis=1) + 1e-4 * np.log(memories[:, 0] / (10 * turn)) ** 2).argmin()
    return Cruise(_LIVELIER * float(np.exp(misfits[best].mean() / 2)), float(memories[best, 0]))


def inferred_motion(dataset: Dataset, times: Array, paths: Array, moving: Mask) -> Cruise | None:
    """From the (V, K, 2) mean paths, over the time in which a usual target goes half way to the next sensor.

    `moving` says which visits follow on from a moving one. None if there are too few.
    """
    usual = usual_motion(dataset)
    later = np.searchsorted(times, times + usual.memory / 2).clip(max=len(times) - 1)
    breaks = (~moving).cumsum()
    usable = moving & (breaks[later] == breaks) & (later > np.arange(len(times)))
    if usable.sum() < 10:
        return None
    velocities = (paths[later] - paths)[usable] / (times[later] - times)[usable, None, None]
    speed = _CORNERS * np.sqrt(_variance(velocities.reshape(-1, 2)))
    return Cruise(float(np.clip(speed, usual.speed, usual.speed * _INFERRED)), usual.memory)


def _variance(steps: Array) -> float:
    """Of one axis, with no single leap counting for much."""
    squares = (steps**2).mean(axis=1)
    return float(squares.clip(max=10 * np.quantile(squares, 0.9)).mean()) + 1e-300
