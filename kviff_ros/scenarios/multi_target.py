"""The paper's section 4.3: four targets in a cellular flow, heard by 25 sensors."""

from dataclasses import replace
from functools import partial

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.scenarios.scenario import Run, Scenario, amplitudes, grid, target_run, trajectory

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


# The same flow and sensors, with up to four targets that appear and vanish at random. No count is given.
MOST = 4
ARRIVAL = 0.03  # The chance per frame and free place that a target appears, anywhere among the sensors.
DEPARTURE = 0.02  # The chance per frame that a given target vanishes. One that strays past EDGE does too.
EDGE = 5.0


def _draw_come_and_go(random: np.random.Generator, steps: int) -> Run:
    alive = dict(enumerate(random.uniform(-4, 4, (2, 2))))
    frames, born = [], len(alive)
    for _ in range(steps):
        moved = step(random, np.reshape(list(alive.values()), (-1, 2)))
        stays = (random.random(len(moved)) > DEPARTURE) & (np.abs(moved) < EDGE).all(axis=1)
        alive = {name: place for name, place, stay in zip(alive, moved, stays, strict=True) if stay}
        if random.random() < ARRIVAL * (MOST - len(alive)):
            alive[born], born = random.uniform(-4, 4, 2), born + 1
        frames.append(alive)
    targets = np.array([[frame.get(name, np.full(2, np.nan)) for name in range(born)] for frame in frames])
    return target_run(
        TOLD | {"targets.count": 0, "targets.initial_state": ()}, SENSORS, targets, heard(random, targets)
    )


COME_AND_GO = Scenario(
    "come_and_go", "up to four targets that appear and vanish", _draw_come_and_go, 200, (-6, -6, 6, 6), score="gospa"
)
