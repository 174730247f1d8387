"""The classical filters that are exact, or nearly so, where their scenario's model is right."""

import numpy as np
from scipy.fft import dstn, idstn

from kviff_ros.core.readings import Array
from kviff_ros.scenarios import linear
from kviff_ros.scenarios.cubic import DT

_HALF_WIDTH = 12.0  # The usual 5 would lose the runs in which the state hops to the next well, at 7.85.
_SPACING = 0.25
_SUBSTEPS = 10


class KalmanFilter:
    """For the linear scenarios. It is told the same as the other filters: no bias, no correlations."""

    def __init__(self) -> None:
        self._mean, self._covariance = linear.MODEL.mean, linear.MODEL.covariance

    def step(self, reading: Array) -> Array:
        transition, identity = linear.TRANSITION, np.eye(len(reading))
        mean = transition @ self._mean
        covariance = transition @ self._covariance @ transition.T + linear.MODEL.process_covariance
        gain = np.linalg.solve(covariance + linear.NOISE_VARIANCE * identity, covariance).T
        self._mean, self._covariance = mean + gain @ (reading - mean), (identity - gain) @ covariance
        return self._mean


class YauYauFilter:
    """For the 2D cubic scenario, on a grid. Between readings ∂u/∂t = ½ Δu − ∇·(u cos x), with u = 0 on the border.

    Drift is taken in explicit steps and diffusion exactly, in the sine basis. The term −|h|²/2 that the method's
    own statement has in the equation stands in the reading's factor instead: at Δt = 0.1 it is too stiff there.
    """

    def __init__(self) -> None:
        axis = np.arange(-_HALF_WIDTH + _SPACING, _HALF_WIDTH, _SPACING)
        self._grid = np.stack(np.meshgrid(axis, axis, indexing="ij"))
        self._drift, self._sensor = np.cos(self._grid), self._grid**3
        rates = (np.pi * np.arange(1, len(axis) + 1) / (2 * _HALF_WIDTH)) ** 2 / 2
        self._diffusion = np.exp(-(rates[:, None] + rates) * DT / _SUBSTEPS)
        self._density = np.exp(-np.square(self._grid).sum(axis=0) / (2 * DT))

    def step(self, increment: Array) -> Array:
        density = self._density
        for _ in range(_SUBSTEPS):
            outflow = sum(np.gradient(self._drift[axis] * density, _SPACING, axis=axis) for axis in (0, 1))
            density = idstn(self._diffusion * dstn(density - DT / _SUBSTEPS * outflow, type=1), type=1)
        exponent = (self._sensor * (increment[:, None, None] - DT / 2 * self._sensor)).sum(axis=0)
        density = density.clip(min=1e-300) * np.exp(exponent - exponent.max())
        self._density = density / density.sum()
        return (self._grid * self._density).sum(axis=(1, 2))
