"""The paper's section 4.3: four targets in a cellular flow, heard by 25 sensors."""

from dataclasses import replace
from functools import partial

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.scenarios.scenario import Run, Scenario
from kviff_ros.scenarios.worlds import amplitudes, grid, target_run, trajectory

DT = 0.1
NOISE = np.sqrt(0.01 * DT)
START = np.array([[1.0, 0.0], [2.0, 0.0], [3.0, 0.0], [4.0, 0.0]])
SENSORS = grid(np.linspace(-4, 4, 5))
TOLD = {
    "motion.model": "hamiltonian",
    "motion.period": DT,
    "motion.noise": np.sqrt(0.1),
    "sensors.noise": NOISE,
    "targets.count": 4,
    "targets.initial_state": START.ravel(),
}


def step(random: np.random.Generator, targets: Array, pull: float = 0.0) -> Array:
    """Move (K, 2) targets by one period. `pull` is a velocity towards the origin, per unit of distance."""
    x, y = targets.T
    velocity = np.column_stack([-np.sin(x) * np.cos(y), np.cos(x) * np.sin(y)]) - pull * targets
    return targets + DT * velocity + np.sqrt(0.1 * DT) * random.normal(size=targets.shape)


def heard(random: np.random.Generator, targets: Array, sensors: Array = SENSORS) -> Array:
    """The (T, m) readings of (T, K, 2) targets."""
    return amplitudes(targets, sensors) + NOISE * random.normal(size=(len(targets), len(sensors)))


def draw(random: np.random.Generator, steps: int, pull: float = 0.0) -> Run:
    targets = trajectory(START, lambda now: step(random, now, pull), steps)
    return target_run(TOLD, SENSORS, targets, heard(random, targets))


SCENARIO = Scenario("multi_target", "four targets, 25 sensors", draw, 100, view=(-5, -5, 7, 5), runs=20, score="omat")


# The four targets with a pull towards the origin, of which the filters know nothing.
BIAS = replace(
    SCENARIO,
    name="multi_target_bias",
    summary="four targets with a hidden pull to the origin",
    draw=partial(draw, pull=0.2),
    view=(-5, -5, 5, 5),
)
