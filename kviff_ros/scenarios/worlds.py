"""Turning simulated states and readings into a run."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.truth import Path
from kviff_ros.models.signal_law import SignalLaw
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.scenarios.scenario import Run


def trajectory(start: Array, step: Callable[[Array], Array], steps: int) -> Array:
    """The (steps, ...) states that follow `start`."""
    states = [start]
    for _ in range(steps):
        states.append(step(states[-1]))
    return np.array(states[1:])


def grid(coordinates: Array) -> Array:
    """(n², 2) sensors, row after row."""
    return np.array([(x, y) for y in coordinates for x in coordinates], dtype=np.float64)


def amplitudes(targets: Array, sensors: Array) -> Array:
    """The (T, m) noise-free readings Σ 10 / (r + 0.1) of (T, K, 2) targets; a NaN target is absent."""
    return np.nansum(SignalLaw(1.0, 0.1).received(10, np.linalg.norm(targets[:, :, None] - sensors, axis=3)), axis=1)


def target_run(told: Mapping[str, Any], sensors: Array, targets: Array, values: Array) -> Run:
    """A run of (T, K, s) targets, whose first two numbers are x and y, and (T, m) readings of (m, 2) sensors."""
    ids = tuple(map(str, range(len(sensors))))
    parameters = Parameters({**told, "sensors.ids": ids, "sensors.x": sensors[:, 0], "sensors.y": sensors[:, 1]})
    # Whole nanoseconds, so that a ROS stamp gives the same number back.
    times = np.array([round(k * parameters.motion.period, 9) for k in range(1, len(values) + 1)])
    positions = np.column_stack([sensors, np.zeros(len(sensors))])
    readings = [Readings(float(time), frame, ids, positions) for time, frame in zip(times, values, strict=True)]
    present = ~np.isnan(targets[:, :, 0]).T
    truth = {str(k): Path(times[there], targets[there, k, :2]) for k, there in enumerate(present) if there.any()}
    return Run(parameters, readings, targets.reshape(len(targets), -1), truth)


def state_run(told: Mapping[str, Any], states: Array, values: Array) -> Run:
    """A run of (T, d) states and (T, m) readings. The channels have no places, so they are lined up along x."""
    line = np.column_stack([np.arange(values.shape[1], dtype=np.float64), np.zeros(values.shape[1])])
    return target_run(told, line, states[:, None], values)
