"""The motion models that suit the true paths, each with the noise under which those paths are typical."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting.sensor_model import rounded
from kviff_ros.calibration.locating.steps import Steps
from kviff_ros.core.readings import Array
from kviff_ros.core.truth import Path

_STEADY = "constant_velocity"
_CROSSING = 10.0  # seconds from one sensor to the next: a stroll, where sensors are a room apart
_CREEP = 5e-4  # of the sensors' spacing a second. Less is the jitter of a truth that stands still.
_LEAST_MOVING = 0.01  # of the time
_LIVELIER = 1.4
_STEPS = 3  # over which the speed of a drawn path is taken
_MOST_STEPS = 20_000  # More would only take longer.


@dataclass(frozen=True)
class MotionFit:
    """A motion model with its noise and, for a velocity, the rate at which that decays."""

    model: str
    noise: float
    damping: float = 0.0

    def values(self, widening: float) -> dict[str, Any]:
        values = {"motion.model": self.model, "motion.noise": rounded(self.noise * widening, 3)}
        if self.model == _STEADY:  # The velocity already does what a learned drift would.
            values |= {"motion.damping": rounded(self.damping, 3), "filter.learn_drift": False}
        return values


def cruising(speed: float, memory: float, model: str | None = None) -> MotionFit:
    """For a target with this speed along each axis, which keeps its course for `memory` seconds."""
    if model in (None, _STEADY):
        return MotionFit(_STEADY, _noise(2 * speed**2 / memory), 1 / memory)
    return MotionFit(model or "", _noise(speed**2 * memory))


def usual_motion(dataset: Dataset, period: float, model: str | None = None) -> MotionFit:
    """For a recording that says nothing of motion: a target that soon gets from one sensor to the next."""
    crossing = max(_CROSSING, 20 * period)
    return cruising(dataset.spacing / crossing / np.sqrt(2), crossing, model)


def inferred_motion(steps: Steps, paths: Array, model: str | None = None) -> MotionFit | None:
    """From (T, K, 2) drawn paths, over a few steps, as those between two are mostly chance. None if all is at rest."""
    breaks = ((steps.gaps == 0) | steps.resting).cumsum()
    moving = (breaks[_STEPS:] == breaks[:-_STEPS]) & ~steps.resting[:-_STEPS]
    if moving.sum() < 10:
        return None
    spans = (steps.times[_STEPS:] - steps.times[:-_STEPS])[moving]
    velocities = (paths[_STEPS:] - paths[:-_STEPS])[moving] / spans[:, None, None]
    return cruising(np.sqrt(_variance(velocities.reshape(-1, 2))), float(np.median(spans)), model)


def motion_fits(dataset: Dataset, period: float, model: str | None = None) -> list[MotionFit]:
    """The candidates for a target that is moving, the likeliest first; only those of `model`, if one is given.

    There are none if the targets stand still, or only leap from stop to stop.

    Real walks are smooth, so the noise depends on the time τ over which steps are taken. That is about as long as a
    tracker remembers. With noise q, a step has variance q² τ under a random walk, and q² τ³ / e under a velocity that
    decays in τ. The change between two steps has variance ⅔ q² τ³ at constant velocity.
    """
    times, rows = np.unique(dataset.times, return_index=True)
    known = dataset.present[rows].T
    paths = [Path(times[seen], dataset.targets[rows[seen], k]) for k, seen in enumerate(known) if seen.any()]
    times = times[:: len(times) // _MOST_STEPS + 1]
    for lag in period * np.array([10.0, 3.0, 1.0]):
        points = np.concatenate([[path.at(times + k * lag) for k in (-1, 0, 1)] for path in paths], axis=1)
        steps = np.diff(points[:, np.isfinite(points).all(axis=(0, 2))], axis=0)
        if steps.shape[1] >= 10:
            break
    # A leap between two stops shows in one step and not in the next.
    moving = (np.linalg.norm(steps, axis=2) > _CREEP * dataset.spacing * min(lag, _CROSSING)).all(axis=0)
    if moving.sum() < max(10, _LEAST_MOVING * len(moving)):
        return []
    steps = steps[:, moving]
    step, change = _variance(steps[1]), _variance(steps[1] - steps[0])
    change = max(change, 1e-4 * step)
    wandering = MotionFit(model or "random_walk", _noise(step / lag))
    steady = [
        MotionFit(_STEADY, _noise(np.e * step / lag**3), 1 / lag),
        MotionFit(_STEADY, _noise(1.5 * change / lag**3)),
    ]
    if model:
        return steady if model == _STEADY else [wandering]
    # The change between independent steps has twice their variance.
    return [*steady, wandering] if change < 1.4 * step else [wandering, steady[0]]


def with_room(candidates: list[MotionFit]) -> MotionFit:
    """The likeliest, for a livelier target than the one recorded: too little noise costs more than too much."""
    return replace(candidates[0], noise=_LIVELIER * candidates[0].noise)


def _variance(steps: Array) -> float:
    """Of one axis, with no single leap counting for much."""
    squares = (steps**2).mean(axis=1)
    return float(squares.clip(max=10 * np.quantile(squares, 0.9)).mean())


def _noise(variance: float) -> float:
    return float(np.sqrt(variance).clip(1e-7, 1e7))
