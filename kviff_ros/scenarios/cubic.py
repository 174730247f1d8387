"""The paper's section 4.2: each dimension drifts by its cosine and is read as its cube.

The paper's readings add up over time. Their increments, which hold the same information, are what is filtered.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.filters.model import Model
from kviff_ros.scenarios.scenario import Run, Scenario, state_run, trajectory

DT = 0.1


def _model(d: int) -> Model:
    return Model(
        lambda x: x + DT * x.cos(), lambda x: DT * x**3, process_covariance=DT, noise_covariance=DT, mean=np.zeros(d)
    )


MODEL, MODEL_10D = _model(2), _model(10)
TOLD = {
    "state_model": f"{__name__}:MODEL",
    "motion.period": DT,
    "filter.particles": 50,
    "filter.paper.initialiser": "pf",
    "filter.paper.step_size": 1e-3,
    "filter.paper.steps": 50,
    "filter.paper.bandwidth": 1.0,
}
TOLD_10D = TOLD | {"state_model": f"{__name__}:MODEL_10D", "filter.particles": 1000, "filter.paper.bandwidth": 10.0}


def simulate(told: Mapping[str, Any], random: np.random.Generator, noise: Array, bias: float = 0.0) -> Run:
    """`noise` is (T, d) draws of the readings' standard law, which is scaled by √Δt."""
    steps, d = noise.shape
    kicks = iter(bias + np.sqrt(DT) * random.normal(size=(steps, d)))
    states = trajectory(np.zeros(d), lambda x: x + DT * np.cos(x) + next(kicks), steps)
    return state_run(told, states, DT * states**3 + np.sqrt(DT) * noise)


def _draw(random: np.random.Generator, steps: int) -> Run:
    return simulate(TOLD, random, random.normal(size=(steps, 2)))


SCENARIO = Scenario("cubic", "2D cubic sensor", _draw, 200, view=(-4, -4, 5, 5), baselines=("yau_yau",))


def _draw_cauchy(random: np.random.Generator, steps: int) -> Run:
    return simulate(TOLD_10D, random, random.standard_cauchy((steps, 10)))


# The cubic sensor in ten dimensions with Cauchy noise, where the filters are told that it is Gaussian.
CAUCHY = Scenario(
    "cubic_cauchy",
    "10D cubic sensor with Cauchy noise",
    _draw_cauchy,
    200,
    view=(-4, -4, 5, 5),
    baselines=("pf_student_t",),
)


def _draw_lognormal(random: np.random.Generator, steps: int) -> Run:
    return simulate(TOLD_10D, random, random.lognormal(size=(steps, 10)), bias=0.3)


# The cubic sensor in ten dimensions with log-normal noise and a process bias of 0.3, both hidden from the filters.
LOGNORMAL = Scenario(
    "cubic_lognormal",
    "10D cubic sensor with log-normal noise and a hidden bias",
    _draw_lognormal,
    200,
    view=(-5, -5, 75, 75),
)
