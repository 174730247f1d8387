"""The motion models that suit the true paths, each with the noise under which those paths are typical."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kviff_ros.calibration.fitting.sensor_model import rounded
from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array
from kviff_ros.core.truth import Truth

_STEADY = "constant_velocity"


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


def motion_fits(truth: Truth, times: Array, period: float, model: str | None = None) -> list[MotionFit]:
    """The candidates, the likeliest first; only those of `model`, if one is given.

    Real walks are smooth, so the noise depends on the time τ over which steps are taken. That is about as long as a
    tracker remembers. With noise q, a step has variance q² τ under a random walk, and q² τ³ / e under a velocity that
    decays in τ. The change between two steps has variance ⅔ q² τ³ at constant velocity.

    Raises:
        InputError: The targets stand still.
    """
    for lag in period * np.array([10.0, 3.0, 1.0]):
        points = np.concatenate([[path.at(times + k * lag) for k in (-1, 0, 1)] for path in truth.values()], axis=1)
        steps = np.diff(points[:, np.isfinite(points).all(axis=(0, 2))], axis=0)
        steps = steps[:, steps[1].any(axis=1)]
        if steps.shape[1] >= 10:
            break
    else:
        raise InputError("the true positions hardly change; calibration needs a target that moves past the sensors")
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


def _variance(steps: Array) -> float:
    """Of one axis, with no single leap counting for much."""
    squares = (steps**2).mean(axis=1)
    return float(squares.clip(max=10 * np.quantile(squares, 0.9)).mean())


def _noise(variance: float) -> float:
    return float(np.sqrt(variance).clip(1e-7, 1e7))
