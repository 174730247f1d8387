"""How a signal falls with distance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

DB = 10 / math.log(10)  # decibels per unit of natural logarithm
_ON_HOST = (np.ndarray, np.generic, float)


@dataclass(frozen=True)
class SignalLaw:
    """amplitude / (distance + offset)^exponent, for arrays and tensors alike."""

    exponent: float
    offset: float

    def received(self, amplitude: Any, distance: Any) -> Any:
        reach = distance + self.offset
        return amplitude / (reach if self.exponent == 1 else reach**self.exponent)

    def log_decay(self, distance: Any) -> Any:
        """The natural logarithm of the share that arrives."""
        reach = distance + self.offset
        return -self.exponent * np.log(reach) if isinstance(reach, _ON_HOST) else reach.log_().mul_(-self.exponent)
