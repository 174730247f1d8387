"""Stone Soup's unscented Kalman filter, one per tag, with the calibration's law, map and motion."""

from datetime import datetime, timedelta

import numpy as np
from scipy.linalg import expm
from scipy.ndimage import map_coordinates
from stonesoup.base import Property
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import UnscentedKalmanUpdater

from kviff_ros import Parameters

EPOCH = datetime(2000, 1, 1)
POWER = 8.0  # dB: the spread of a tag's power, which is the last number of the state


class Levels(NonLinearGaussianMeasurement):
    """The sensors that heard one packet."""

    law: object = Property(doc="(d, N) states to (m, N) levels")
    heard: np.ndarray = Property(doc="(m,) which sensors")

    @property
    def ndim_meas(self):
        return int(self.heard.sum())

    def function(self, state, noise=False, **kwargs):
        return StateVectors(self.law(np.asarray(state.state_vector, dtype=float))[self.heard])


class StoneSoupTags:
    """`widening` multiplies the noise, since the filter takes fading to be independent."""

    def __init__(self, parameters: Parameters, period: float, widening: float) -> None:
        self._p = parameters
        self._period = period
        self._variances = np.square(widening * np.broadcast_to(parameters.sensors.noise, len(parameters.sensors.ids)))
        self._layers = np.reshape(
            parameters.map.gain_db or np.zeros(len(self._variances)), (-1, *(parameters.map.shape or (1, 1)))
        )
        # Van Loan's method, for a state of x, y, any velocity, and the power.
        size = 5 if parameters.motion.model == "constant_velocity" else 3
        drift, diffusion = np.zeros((2, size, size))
        if size == 5:
            drift[:4, 2:4] = np.kron([[1], [-parameters.motion.damping]], np.eye(2))
        diffusion[-3:, -3:] = np.diag([parameters.motion.noise**2] * 2 + [1e-3 / period])
        blocks = expm(period * np.block([[-drift, diffusion], [np.zeros_like(drift), drift.T]]))
        transition = blocks[size:, size:].T
        noise = transition @ blocks[:size, size:]
        self._predictor = KalmanPredictor(
            LinearGaussianTimeInvariantTransitionModel(transition_matrix=transition, covariance_matrix=noise)
        )
        self._updater = UnscentedKalmanUpdater(None, alpha=1.0, beta=2.0, kappa=0.0)
        self._spread = np.diag(np.square([3.0, 3.0, *[1.0] * (size - 3), POWER]))

    def law(self, states: np.ndarray) -> np.ndarray:
        p, (x, y) = self._p, states[:2]
        sensors = np.array([p.sensors.x, p.sensors.y, p.sensors.z])[..., None]
        distances = np.sqrt((x - sensors[0]) ** 2 + (y - sensors[1]) ** 2 + (p.targets.height - sensors[2]) ** 2)
        gains = p.signal.amplitude * np.array(p.sensors.gain)[:, None]
        column, row = (states[:2] - np.reshape(p.map.origin or (0, 0), (2, 1))) / p.map.spacing
        mapped = map_coordinates(
            self._layers, np.broadcast_arrays(np.arange(len(gains))[:, None], row, column), order=1, mode="nearest"
        )
        return 10 * np.log10(gains / (distances + p.signal.offset) ** p.signal.exponent) + mapped + states[-1]

    def __call__(self, scans: np.ndarray) -> np.ndarray:
        """From (T, tags, m) levels to (T, tags, 2) places. Each tag starts at the weighted centroid."""
        places = np.full((*scans.shape[:2], 2), np.nan)
        size = len(self._spread)
        sensors = np.column_stack([self._p.sensors.x, self._p.sensors.y])
        for tag, levels in enumerate(scans.swapaxes(0, 1)):
            weights = np.nan_to_num(10 ** (levels[0] / 10) / self._p.sensors.gain)
            start = np.append(weights @ sensors / weights.sum(), np.zeros(size - 2))
            state = GaussianState(StateVector(start), self._spread, timestamp=EPOCH - timedelta(seconds=1))
            for step in range(np.flatnonzero(np.isfinite(levels).any(axis=1))[-1] + 1):
                when, heard = EPOCH + timedelta(seconds=step * self._period), np.isfinite(levels[step])
                state = self._predictor.predict(state, timestamp=when)
                if heard.any():
                    covariance = np.diag(self._variances[heard])
                    model = Levels(
                        ndim_state=size, mapping=tuple(range(size)), noise_covar=covariance, law=self.law, heard=heard
                    )
                    detection = Detection(StateVector(levels[step, heard]), timestamp=when, measurement_model=model)
                    state = self._updater.update(SingleHypothesis(state, detection))
                    places[step, tag] = np.ravel(state.state_vector[:2])
        return places
