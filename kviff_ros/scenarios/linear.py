"""The paper's section 4.1: ten weakly coupled dimensions, each read directly."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.filters.model import Model
from kviff_ros.scenarios.scenario import Run, Scenario, state_run, trajectory

DT = 0.1
NOISE_VARIANCE = 0.1
TRANSITION = np.eye(10) + DT * (-0.5 * np.eye(10) + 0.1 * np.eye(10, k=1))


def _move(states: Tensor) -> Tensor:
    return states @ torch.as_tensor(TRANSITION.T, device=states.device)


MODEL = Model(_move, lambda states: states, process_covariance=DT, noise_covariance=NOISE_VARIANCE, mean=np.zeros(10))
TOLD = {
    "state_model": f"{__name__}:MODEL",
    "motion.period": DT,
    "filter.particles": 1000,
    "filter.paper.initialiser": "pf",
    "filter.paper.step_size": 1e-3,
    "filter.paper.steps": 50,
    "filter.paper.bandwidth": 10.0,
}


def draw(random: np.random.Generator, steps: int, bias: float = 0.0, covariance: Array | None = None) -> Run:
    root = np.linalg.cholesky(DT * np.eye(10) if covariance is None else covariance)
    states = trajectory(np.zeros(10), lambda x: TRANSITION @ x + bias + root @ random.normal(size=10), steps)
    return state_run(TOLD, states, states + np.sqrt(NOISE_VARIANCE) * random.normal(size=states.shape))


SCENARIO = Scenario("linear", "10D linear model", draw, 100, view=(-4, -4, 4, 4), baselines=("kalman",))


# The linear problem with process noise of mean 0.2, of which the filters know nothing.
BIAS = replace(
    SCENARIO,
    name="linear_bias",
    summary="10D linear model with a hidden bias",
    draw=partial(draw, bias=0.2),
    view=(-1, -1, 9, 9),
)


# The paper puts 0.3 above the diagonal only, which is no covariance.
COVARIANCE = DT * (np.eye(10) + 0.3 * np.eye(10, k=1) + 0.3 * np.eye(10, k=-1))

# The linear problem with process noise that is correlated between neighbours, of which the filters know nothing.
CORRELATED = replace(
    SCENARIO,
    name="linear_correlated",
    summary="10D linear model with hidden correlations",
    draw=partial(draw, covariance=COVARIANCE),
)
