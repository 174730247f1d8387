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
        self._missed, self._noise, self._scatter = (torch.zeros_like(where) for _ in range(3))
        self._time = 0.0

    def predicted(self, variance: Tensor, dt: float) -> None:
        """Note a prediction over `dt` with the present rate, whose noise had this (d,) variance."""
        self._missed.add_(self.rate, alpha=dt)
        self._noise.add_(variance)
        self._time += dt

    def corrected(self, correction: Tensor) -> None:
        """Take in how far an update moved the (d,) mean."""
        if self._time <= 0:
            return
        self._missed.addcmul_(correction, self._where)
        self._scatter.addcmul_(correction, correction)
        # Chance is the larger of what the model allows and what is seen. Without the first, a dimension that no
        # reading corrects would look ever more certain of its drift.
        chi_squared = (self._missed.square() / torch.maximum(self._noise, self._scatter).add_(1e-300)).sum()
        d = correction.shape[0]
        share = chi_squared.reciprocal_().mul_(-d - 3 * math.sqrt(2 * d)).add_(1).clamp_(min=0)
        self.rate = self._missed * share.div_(self._time)
        self._missed.mul_(_KEPT)
        self._noise.mul_(_KEPT**2)
        self._scatter.mul_(_KEPT**2)
        self._time *= _KEPT
