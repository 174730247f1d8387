"""Li and Coates's benchmark (arXiv 1607.08799): four slow targets in a 40 m square, from a very vague prior."""

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.scenarios.scenario import Run, Scenario, amplitudes, grid, target_run, trajectory

NOISE = 0.1
START = np.array([[12, 6, 0.001, 0.001], [32, 32, -0.001, -0.005], [20, 13, -0.1, 0.01], [15, 35, 0.002, 0.002]])
PRIOR_STD = np.array([10.0, 10.0, 1.0, 1.0])
SENSORS = grid(np.linspace(0, 40, 5))
TRANSITION = np.kron([[1, 1], [0, 1]], np.eye(2))
TRUE_COVARIANCE = np.kron(np.array([[1 / 3, 1 / 2], [1 / 2, 1]]) / 20, np.eye(2))
TOLD = {
    "area": (0, 0, 40, 40),
    "motion.model": "constant_velocity",
    "motion.period": 1.0,
    "motion.covariance": np.kron([[3, 0.1], [0.1, 0.03]], np.eye(2)).ravel(),
    "sensors.noise": NOISE,
    "targets.count": 4,
    "targets.initial_std": PRIOR_STD,
}
_PUBLISHED_STEPS = 40


def _path(random: np.random.Generator, start: Array, steps: int) -> Array:
    """A (steps, 4) path that stays within [2, 38]².

    Targets are independent, so drawing one again is the same as drawing the whole run again. Hardly any path stays
    inside for much longer than the published run, so a longer one is drawn in pieces, each starting at rest.
    """
    root, length = np.linalg.cholesky(TRUE_COVARIANCE), min(steps, _PUBLISHED_STEPS)
    pieces: list[Array] = []
    while len(pieces) * length < steps:
        tries = trajectory(
            np.tile(start, (64, 1)), lambda x: x @ TRANSITION.T + random.normal(size=x.shape) @ root.T, length
        )
        inside = (np.abs(tries[:, :, :2] - 20) <= 18).all(axis=(0, 2))
        if inside.any():
            pieces.append(tries[:, inside.argmax()])
            start = pieces[-1][-1] * [1, 1, 0, 0]
    return np.concatenate(pieces)[:steps]


def _prior_mean(random: np.random.Generator, start: Array) -> Array:
    while True:
        mean = random.normal(start, PRIOR_STD)
        if (np.abs(mean[:2] - 20) <= 20).all():
            return mean


def _draw(random: np.random.Generator, steps: int) -> Run:
    targets = np.stack([_path(random, start, steps) for start in START], axis=1)
    values = amplitudes(targets[:, :, :2], SENSORS) + NOISE * random.normal(size=(steps, len(SENSORS)))
    told = TOLD | {"targets.initial_state": np.concatenate([_prior_mean(random, start) for start in START])}
    return target_run(told, SENSORS, targets, values)


SCENARIO = Scenario(
    "acoustic",
    "four targets in a 40 m square, from a vague prior",
    _draw,
    _PUBLISHED_STEPS,
    view=(-2, -2, 42, 42),
    runs=100,
    score="omat",
    average="mean",
    unit="m",
)
