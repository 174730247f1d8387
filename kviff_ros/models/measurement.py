"""The measurement model: what sensors read of targets.

A reading's mean is gain · Σ strength · map · amplitude / (r + offset)^exponent + background, on the sensors' scale.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kviff_ros.core import limits
from kviff_ros.core.readings import Array
from kviff_ros.models.motion import Motion
from kviff_ros.models.signal_law import DB, SignalLaw
from kviff_ros.parameters.parameters import Parameters

_NOISE = 30.0  # standard deviations beyond what the law can give; the filter's tails deal with what is nearer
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
        self.scale, self._mapped = sensors.scale, bool(parameters.map.shape)
        self.law = SignalLaw(parameters.signal.exponent, parameters.signal.offset)
        self.gain, self.background = _by_row(sensors.gain) * parameters.signal.amplitude, _by_row(sensors.background)
        self.shift = np.zeros((limits.SENSORS, 2))
        self.retune(parameters)

    def retune(self, parameters: Parameters) -> None:
        self.noise = _by_row((1.0,) if self.scale == "counts" else parameters.sensors.noise)
        if self._independent and parameters.sensors.fading and self.scale != "counts":
            share, length = parameters.sensors.fading
            step = Motion(parameters, torch.device("cpu")).travel(np.array([parameters.motion.period]))[0]
            memory = 1 + share * (min(1 / np.tanh(step / length / 2), _LONGEST_FADE) - 1)
            # A filter that averaged for ever would need the square root. One that follows a target forgets.
            self.noise *= memory ** (1 / 3)

    def sensitivity(self, rows: NDArray[np.intp], values: Array) -> Array:
        """How many standard deviations readings like these rise when the signal grows by a factor of e."""
        if self.scale == "db":
            return DB / self.noise[rows] * (1 - self.background[rows] * 10 ** (-values.clip(-1e3, 1e3) / 10)).clip(0.1)
        spread = np.sqrt(values + 1) if self.scale == "counts" else self.noise[rows]
        return ((values - self.background[rows]) / spread).clip(0.1, 1e6)

    def channels(self, rows: NDArray[np.intp], positions: Array) -> list[Array]:
        """x, y, the squared height above the targets, gain and background of m sensors at (m, 3) positions."""
        height = np.square(positions[:, 2] - self._targets.height)
        return [*(positions[:, :2] + self.shift[rows]).T, height, self.gain[rows], self.background[rows]]

    @np.errstate(all="ignore")
    def bounds(self, rows: NDArray[np.intp], positions: Array, strength: float) -> tuple[Array, Array]:
        """What readings lie between: nothing within reach, and this strength in all right below the sensor."""
        least, noise = self.background[rows], self.noise[rows]
        most = least + self.law.received(self.gain[rows] * strength, np.abs(positions[:, 2] - self._targets.height))
        if self.scale == "db":
            return 10 * np.log10(most) - 400, 10 * np.log10(most) + 6 * noise + 10 * self._mapped
        if self.scale == "counts":
            return np.zeros_like(most), most + _NOISE * np.sqrt(most + 1)
        return least - _NOISE * noise, most + _NOISE * noise


def scaled_gap(scale: str, mean: Tensor, values: Tensor) -> Tensor:
    """Prediction minus reading on the sensors' scale, from mean amplitudes, which are overwritten."""
    if scale == "db":
        return mean.clamp_(min=torch.finfo(mean.dtype).tiny).log10_().mul_(10).sub_(values)
    if scale == "counts":
        # The signed root of the Poisson deviance: its square is exactly −2 log-likelihood, however few the counts.
        gap = mean.clamp_(min=1e-12) - values
        return (gap + torch.xlogy(values, values / mean)).clamp_(min=0).mul_(2).sqrt_().copysign_(gap)
    return mean.sub_(values)


def _by_row(given: tuple[float, ...]) -> Array:
    return np.append(given, np.full(limits.SENSORS - len(given), np.median(given)))
