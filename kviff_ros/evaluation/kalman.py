"""The Kalman filter of the linear scenarios: the exact answer where the model is right."""

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.scenarios import linear


class KalmanFilter:
    """Told the same as the other filters: no bias, no correlations."""

    def __init__(self) -> None:
        self._mean, self._covariance = linear.MODEL.mean, linear.MODEL.covariance

    def step(self, reading: Array) -> Array:
        transition, identity = linear.TRANSITION, np.eye(len(reading))
        mean = transition @ self._mean
        covariance = transition @ self._covariance @ transition.T + linear.MODEL.process_covariance
        gain = np.linalg.solve(covariance + linear.NOISE_VARIANCE * identity, covariance).T
        self._mean, self._covariance = mean + gain @ (reading - mean), (identity - gain) @ covariance
        return self._mean
