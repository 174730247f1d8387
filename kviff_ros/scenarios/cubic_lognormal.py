"""The cubic sensor in ten dimensions with log-normal noise and a process bias of 0.3, both hidden from the filters."""

import numpy as np

from kviff_ros.scenarios import cubic
from kviff_ros.scenarios.scenario import Run, Scenario


def _draw(random: np.random.Generator, steps: int) -> Run:
    return cubic.simulate(cubic.TOLD_10D, random, random.lognormal(size=(steps, 10)), bias=0.3)


SCENARIO = Scenario(
    "cubic_lognormal", "10D cubic sensor with log-normal noise and a hidden bias", _draw, 200, view=(-5, -5, 75, 75)
)
