"""How a signal falls with distance, and through floors and walls."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

DB = 10 / math.log(10)  # decibels per unit of natural logarithm
_ON_HOST = (np.ndarray, np.generic, float)


@dataclass(frozen=True)
class SignalLaw:
    """amplitude / (distance + offset)^exponent, for arrays and tensors alike. In a fit, its fields are tensors.

    Attributes:
        floor_loss, room_loss: What is lost through each floor, and outside the sensor's room, as natural logarithms.
    """

    exponent: Any
    offset: Any
    floor_loss: Any = 0.0
    room_loss: Any = 0.0

    def received(self, amplitude: Any, distance: Any) -> Any:
        reach = distance + self.offset
        return amplitude / (reach if self.exponent == 1 else reach**self.exponent)

    def log_decay(self, distance: Any) -> Any:
        """The natural logarithm of the share that arrives."""
        reach = distance + self.offset
        return -self.exponent * (np.log(reach) if isinstance(reach, _ON_HOST) else reach.log())
