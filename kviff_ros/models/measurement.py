"""The measurement model: what sensors read of targets.

A reading's mean is gain · Σ strength · map · amplitude / (r + offset)^exponent + background, on the sensors' scale.
"""

import numpy as np
import torch
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.readings import Array
from kviff_ros.models.motion import Motion
from kviff_ros.models.scale import SCALES
from kviff_ros.models.signal_law import DB, SignalLaw
from kviff_ros.parameters.parameters import Parameters

_MAPPED = 10.0  # A map may make a target this much louder than the law does.
_LONGEST_FADE = 30.0  # readings


class MeasurementModel:
    """The one description of the sensors that the gates, the estimators and the search share.

    Attributes:
        gain, background, noise: By row of the sensor registry. Sensors that join get the median of each. The gain
            includes `signal.amplitude`, and the noise of counts is 1.
        shift: (rows, 2) how far each sensor has been found to be from its stated place.
    """

    def __init__(self, parameters: Parameters, independent: bool = False) -> None:
        """`independent` is for an estimator that takes all errors to be so. Fading then widens the noise."""
        self._independent = independent
        sensors, self._targets = parameters.sensors, parameters.targets
        self.scale, self._mapped = SCALES[sensors.scale], bool(parameters.map.shape)
        self.law = SignalLaw(
            parameters.signal.exponent,
            parameters.signal.offset,
            parameters.floor.loss_db / DB,
            parameters.floor.room_loss_db / DB,
        )
        self.gain, self.background = _by_row(sensors.gain) * parameters.signal.amplitude, _by_row(sensors.background)
        self.shift = np.zeros((limits.SENSORS, 2))
        self._calibrated_gain = self.gain.copy()
        self.retune(parameters)

    def correct(self, log_gain: Array, shift: Array) -> None:
        """Set how the first S sensors differ from the calibration: in (S,) log gain, and in (S, 2) position."""
        count = len(log_gain)
        self.gain[:count] = self._calibrated_gain[:count] * np.exp(log_gain)
        self.shift[:count] = shift

    def retune(self, parameters: Parameters) -> None:
        self.noise = _by_row((1.0,) if self.scale.poisson else parameters.sensors.noise)
        if self._independent and parameters.sensors.fading and not self.scale.poisson:
            share, length = parameters.sensors.fading
            step = Motion(parameters, torch.device("cpu")).travel(np.array([parameters.motion.period]))[0]
            memory = 1 + share * (min(1 / np.tanh(step / length / 2), _LONGEST_FADE) - 1)
            # A filter that averaged for ever would need the square root. One that follows a target forgets.
            self.noise *= memory ** (1 / 3)

    def sensitivity(self, rows: NDArray[np.intp], values: Array) -> Array:
        """How many standard deviations readings like these rise when the signal grows by a factor of e."""
        return (self.scale.sensitivity(values, self.background[rows]) / self.noise[rows]).clip(0.1, 1e6)

    def channels(self, rows: NDArray[np.intp], positions: Array) -> list[Array]:
        """x, y, the squared height above the targets, gain and background of m sensors at (m, 3) positions."""
        height = np.square(positions[:, 2] - self._targets.height)
        return [*(positions[:, :2] + self.shift[rows]).T, height, self.gain[rows], self.background[rows]]

    @np.errstate(all="ignore")
    def bounds(self, rows: NDArray[np.intp], positions: Array, strength: float) -> tuple[Array, Array]:
        """What readings lie between: nothing within reach, and this strength in all right below the sensor."""
        least, below = self.background[rows], np.abs(positions[:, 2] - self._targets.height)
        most = least + self.law.received(self.gain[rows] * strength * (_MAPPED if self._mapped else 1.0), below)
        return self.scale.bounds(least, most, self.noise[rows])


def _by_row(given: tuple[float, ...]) -> Array:
    return np.append(given, np.full(limits.SENSORS - len(given), np.median(given)))
