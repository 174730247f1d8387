"""The numbers that loggers write for "not heard"."""

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.readings import Array

_USUAL = np.array([-32768, -9999, -1000, -999, -255, -200, -128, -127, 0, 100, 127, 255, 999, 9999], float)
_NEAR = 8.0  # dB
_RARE = 0.05  # Real readings near a filler, as a share of its own count: a few wild ones do not make it real.


class Fillers:
    """A usual filler counts as one while hardly any other reading comes near it. Only decibels have them."""

    def __init__(self, scale: str) -> None:
        self._applies = scale == "db"
        self.counts = np.zeros((2, len(_USUAL)))  # How often each has come, and how often a reading near it.

    def find(self, values: Array) -> NDArray[np.bool_]:
        """Which of these readings are fillers, by all that have been seen so far."""
        if not self._applies:
            return np.zeros(len(values), bool)
        gaps = np.abs(values - _USUAL[:, None])
        exact = gaps == 0
        itself, near = self.counts
        itself += np.count_nonzero(exact, axis=1)
        near += np.count_nonzero((gaps <= _NEAR) & ~exact, axis=1)
        return exact[near <= _RARE * itself].any(axis=0)
