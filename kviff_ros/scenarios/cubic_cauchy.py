"""The cubic sensor in ten dimensions with Cauchy noise, where the filters are told that it is Gaussian."""

import numpy as np

from kviff_ros.scenarios import cubic
from kviff_ros.scenarios.scenario import Run, Scenario


def _draw(random: np.random.Generator, steps: int) -> Run:
    return cubic.simulate(cubic.TOLD_10D, random, random.standard_cauchy((steps, 10)))


SCENARIO = Scenario(
    "cubic_cauchy", "10D cubic sensor with Cauchy noise", _draw, 200, view=(-4, -4, 5, 5), baselines=("pf_student_t",)
)
