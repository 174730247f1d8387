"""Learning a steady error of the motion model from the filter's own corrections."""

import math

import torch
from torch import Tensor

_KEPT = 0.98  # of the past, at each update


class Drift:
    """Under a right model the corrections of the mean are white noise. What they add up to is the model's error.

    That sum is shrunk towards zero by how much of it chance could explain, so a right model pays almost nothing.
    """

    def __init__(self, where: Tensor) -> None:
        self._where = where
        self.rate = torch.zeros_like(where)
        self._missed, self._chance = torch.zeros_like(where), torch.zeros_like(where)
        self._time = 0.0

    def learn(self, correction: Tensor, dt: float) -> None:
        """Take in how far an update moved the (d,) mean, after `dt` seconds predicted with the present rate."""
        self._time = _KEPT * self._time + dt
        if self._time <= 0:
            return
        self._missed.mul_(_KEPT).addcmul_(correction, self._where).add_(self.rate, alpha=dt)
        self._chance.mul_(_KEPT**2).addcmul_(correction, correction)
        d = len(correction)
        chi_squared = (self._missed.square() / (self._chance + 1e-300)).sum()
        self.rate = self._missed * ((1 - (d + 2 * math.sqrt(2 * d)) / chi_squared).clamp_(min=0) / self._time)
