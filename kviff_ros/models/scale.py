"""What a reading is: an amplitude, its level in decibels, or a Poisson count. All that differs between them is here."""

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.models.signal_law import DB

_WILD = 30.0  # Standard deviations beyond what the law can give. The filter's tails deal with what is nearer.


class Scale:
    """The linear scale, on which a reading is the amplitude plus noise.

    Attributes:
        censored: Whether such sensors usually log nothing of a faint signal, as radio receivers do.
        poisson: Whether the noise follows from the reading itself. `gap` is then in its standard deviations.
        signed: Whether an amplitude, and so a background, can be below 0.
    """

    name, unit = "linear", ""
    censored, poisson, signed = False, False, True

    def gap(self, mean: Tensor, values: Tensor) -> Tensor:
        """Prediction minus reading, from the mean amplitudes."""
        return mean - values

    def slope(self, signal: Tensor, mean: Tensor) -> Tensor:
        """How much `gap` rises when the signal, which is part of the mean, grows by a factor of e."""
        return signal

    def reading(self, amplitudes: Array) -> Array:
        return amplitudes

    def amplitude(self, values: Array) -> Array:
        return values

    def even(self, values: Array) -> Array:
        """Readings transformed so that their noise does not depend on their size."""
        return values

    def sensitivity(self, values: Array, background: Array) -> Array:
        """`slope`, judged from the readings themselves."""
        return values - background

    def bounds(self, least: Array, most: Array, noise: Array) -> tuple[Array, Array]:
        """What readings lie between, if their mean amplitudes lie between these."""
        return least - _WILD * noise, most + _WILD * noise


class Decibels(Scale):
    name, unit = "db", " dB"
    censored, signed = True, False

    def gap(self, mean: Tensor, values: Tensor) -> Tensor:
        return DB * mean.clamp(min=torch.finfo(mean.dtype).tiny).log() - values

    def slope(self, signal: Tensor, mean: Tensor) -> Tensor:
        return DB * signal / mean

    def reading(self, amplitudes: Array) -> Array:
        return DB * np.log(np.maximum(amplitudes, 1e-300))

    def amplitude(self, values: Array) -> Array:
        return np.exp(np.clip(values, -3e3, 3e3) / DB)

    def sensitivity(self, values: Array, background: Array) -> Array:
        return DB * (1 - background / self.amplitude(values)).clip(0.1)

    def bounds(self, least: Array, most: Array, noise: Array) -> tuple[Array, Array]:
        return self.reading(most) - 400, self.reading(most) + 6 * noise


class Counts(Scale):
    name = "counts"
    poisson, signed = True, False

    def gap(self, mean: Tensor, values: Tensor) -> Tensor:
        """The signed root of the Poisson deviance, whose square is −2 log-likelihood however few the counts."""
        mean = mean.clamp(min=1e-12)
        half_deviance = mean - values + values * (values.clamp(min=1e-12) / mean).log()
        return (2 * half_deviance).clamp(min=1e-12).sqrt().copysign((mean - values).detach())

    def slope(self, signal: Tensor, mean: Tensor) -> Tensor:
        return signal / mean.sqrt()

    def even(self, values: Array) -> Array:
        """Anscombe's transform."""
        return 2 * np.sqrt(values.clip(0) + 3 / 8)

    def sensitivity(self, values: Array, background: Array) -> Array:
        return (values - background) / np.sqrt(values.clip(0) + 1)

    def bounds(self, least: Array, most: Array, noise: Array) -> tuple[Array, Array]:
        return np.zeros_like(most), most + _WILD * np.sqrt(most + 1)


SCALES = {scale.name: scale for scale in (Scale(), Decibels(), Counts())}
