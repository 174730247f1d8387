"""The paper's flow and sensors, with up to four targets that appear and vanish at random. No count is given."""

import numpy as np

from kviff_ros.scenarios import multi_target
from kviff_ros.scenarios.scenario import Run, Scenario
from kviff_ros.scenarios.worlds import target_run

MOST = 4
ARRIVAL = 0.03  # The chance per frame and free place that a target appears, anywhere among the sensors.
DEPARTURE = 0.02  # The chance per frame that a given target vanishes. One that strays past EDGE does too.
EDGE = 5.0
TOLD = multi_target.TOLD | {"targets.count": 0, "targets.initial_state": ()}


def _draw(random: np.random.Generator, steps: int) -> Run:
    alive = dict(enumerate(random.uniform(-4, 4, (2, 2))))
    frames, born = [], len(alive)
    for _ in range(steps):
        moved = multi_target.step(random, np.reshape(list(alive.values()), (-1, 2)))
        stays = (random.random(len(moved)) > DEPARTURE) & (np.abs(moved) < EDGE).all(axis=1)
        alive = {name: place for name, place, stay in zip(alive, moved, stays, strict=True) if stay}
        if random.random() < ARRIVAL * (MOST - len(alive)):
            alive[born], born = random.uniform(-4, 4, 2), born + 1
        frames.append(alive)
    targets = np.array([[frame.get(name, np.full(2, np.nan)) for name in range(born)] for frame in frames])
    return target_run(TOLD, multi_target.SENSORS, targets, multi_target.heard(random, targets))


SCENARIO = Scenario(
    "come_and_go", "up to four targets that appear and vanish", _draw, 200, view=(-6, -6, 6, 6), score="gospa"
)
