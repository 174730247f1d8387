"""Other libraries' filters on `multi_target`, each given the true model, prior and noise.

Each is a function of a run and a seed that returns a step: readings in, the mean state out. Stone Soup's models are
vectorised over particles, which is its fastest form; filterpy calls its functions once per member.
"""

from datetime import datetime, timedelta

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter
from stonesoup.models.base import TimeVariantModel
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.nonlinear import GaussianTransitionModel
from stonesoup.predictor.ensemble import EnsemblePredictor
from stonesoup.predictor.kalman import UnscentedKalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import SystematicResampler
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import EnsembleState, GaussianState, ParticleState
from stonesoup.updater.ensemble import EnsembleUpdater
from stonesoup.updater.kalman import UnscentedKalmanUpdater
from stonesoup.updater.particle import ParticleUpdater

from kviff_ros.scenarios.multi_target import DT, NOISE, SENSORS, START

PROCESS = 0.1 * DT * np.eye(8)
READING = NOISE**2 * np.eye(len(SENSORS))
EPOCH = datetime(2000, 1, 1)


def move(states: np.ndarray) -> np.ndarray:
    """(8, N) states, one period on."""
    moved, x, y = states.copy(), states[0::2], states[1::2]
    moved[0::2] -= DT * np.sin(x) * np.cos(y)
    moved[1::2] += DT * np.cos(x) * np.sin(y)
    return moved


def hear(states: np.ndarray) -> np.ndarray:
    """The (25, N) readings of (8, N) states."""
    dx, dy = states[0::2, None] - SENSORS[:, :1], states[1::2, None] - SENSORS[:, 1:]
    return (10 / (np.sqrt(dx * dx + dy * dy) + 0.1)).sum(axis=0)


class Flow(GaussianTransitionModel, TimeVariantModel):
    ndim_state = 8

    def function(self, state, noise=False, **kwargs):
        states = np.asarray(state.state_vector, dtype=float)
        added = np.sqrt(PROCESS[0, 0]) * np.random.normal(size=states.shape) if noise is True else 0.0
        return StateVectors(move(states) + added)

    def covar(self, **kwargs):
        return CovarianceMatrix(PROCESS)


class Amplitudes(NonLinearGaussianMeasurement):
    ndim_meas = len(SENSORS)

    def function(self, state, noise=False, **kwargs):
        heard = hear(np.asarray(state.state_vector, dtype=float))
        return StateVectors(heard + (NOISE * np.random.normal(size=heard.shape) if noise is True else 0.0))


def stone_soup(kind: str, size: int, seed: int):
    np.random.seed(seed)
    flow, sensors = Flow(), Amplitudes(ndim_state=8, mapping=tuple(range(8)), noise_covar=READING)
    members = StateVectors(np.random.multivariate_normal(START.ravel(), PROCESS, max(size, 1)).T)
    if kind == "UKF":
        predictor, updater = UnscentedKalmanPredictor(flow), UnscentedKalmanUpdater(sensors)
        state = GaussianState(StateVector(START.ravel()), PROCESS, timestamp=EPOCH)
    elif kind == "EnKF":
        predictor, updater = EnsemblePredictor(flow), EnsembleUpdater(sensors)
        state = EnsembleState(members, timestamp=EPOCH)
    else:
        predictor, updater = ParticlePredictor(flow), ParticleUpdater(sensors, resampler=SystematicResampler())
        state = ParticleState(members, log_weight=np.full(size, -np.log(size)), timestamp=EPOCH)

    def step(readings):
        nonlocal state
        when = EPOCH + timedelta(seconds=readings.time)
        detection = Detection(StateVector(readings.values), timestamp=when, measurement_model=sensors)
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=when), detection))
        state.hypothesis = None  # Otherwise every past ensemble stays in memory.
        return np.asarray(state.mean, dtype=float).ravel()

    return step


def filterpy_enkf(size: int, seed: int):
    np.random.seed(seed)
    enkf = EnsembleKalmanFilter(
        START.ravel(), PROCESS, len(SENSORS), DT, size, lambda x: hear(x[:, None])[:, 0], lambda x, dt: move(x)
    )
    enkf.Q, enkf.R = PROCESS, READING

    def step(readings):
        enkf.predict()
        enkf.update(readings.values)
        return enkf.x

    return step
