"""Learning a steady error of the motion model from the filter's own corrections."""

import math

import torch
from torch import Tensor

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.accel.loops.drift import corrected_rate

_KEPT = 0.98  # of the past, at each update


class Drift:
    """Under a right model the corrections of the mean are white noise. What they add up to is the model's error.

    That sum is shrunk towards zero by how much of it chance could explain, so a right model pays almost nothing.
    """

    def __init__(self, where: Tensor) -> None:
        self._where = where
        self.rate = torch.zeros_like(where)
        self._sums, self._decay = where.new_zeros(3, len(where)), where.new_tensor([[_KEPT], [_KEPT**2], [_KEPT**2]])
        self._missed, self._noise, self._scatter = self._sums
        self._time = 0.0

    def predicted(self, variance: Tensor, dt: float) -> None:
        """Note a prediction over `dt` with the present rate, whose noise had this (d,) variance."""
        self._missed.add_(self.rate, alpha=dt)
        self._noise.add_(variance)
        self._time += dt

    def corrected(self, before: Tensor, after: Tensor) -> None:
        """Take in how an update moved the (N, d) particles."""
        if self._time <= 0:
            return
        d = before.shape[1]
        chance = d + 3 * math.sqrt(2 * d)
        if runs_compiled(before):
            self.rate = corrected_rate(self._sums, self._where, before, after, chance, self._time)
        else:
            correction = (after - before).mean(0)
            self._missed.addcmul_(correction, self._where)
            self._scatter.addcmul_(correction, correction)
            # Chance is the larger of what the model allows and what is seen. Without the first, a dimension that no
            # reading corrects would look ever more certain of its drift.
            chi_squared = (self._missed.square() / torch.maximum(self._noise, self._scatter).add_(1e-300)).sum()
            self.rate = self._missed * (1 - chance / chi_squared).clamp_(min=0).div_(self._time)
        self._sums.mul_(self._decay)
        self._time *= _KEPT
