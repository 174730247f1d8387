"""Learning a steady error of the motion model from the filter's own corrections."""

import math
from typing import Any

import torch
from torch import Tensor

from kviff_ros.accel.constants import FLOOR
from kviff_ros.accel.dispatch import twinned
from kviff_ros.filters.devices.transfer import fetch

_KEPT = 0.98  # of the past, at each update: fifty updates show a drift of half the noise, and a change is soon followed
_SIGNIFICANT = 3.0  # standard deviations of χ², so that a right model is seldom corrected


class Drift:
    """Under a right model the corrections of the mean are white noise. What they add up to is the model's error.

    That sum is shrunk towards zero by how much of it chance could explain, so a right model pays almost nothing.
    """

    def __init__(self, where: Tensor) -> None:
        self._where = where
        self.rate = torch.zeros_like(where)
        self._sums, self._decay = where.new_zeros(3, len(where)), where.new_tensor([[_KEPT], [_KEPT**2], [_KEPT**2]])
        self._missed, self._noise, _ = self._sums
        self._time = 0.0

    def state(self) -> dict[str, Any]:
        where, rate, sums = fetch(self._where, self.rate, self._sums)
        return {"where": where, "rate": rate, "sums": sums, "time": self._time}

    def restore(self, state: dict[str, Any]) -> None:
        self._where = self._sums.new_tensor(state["where"])
        self.rate = self._sums.new_tensor(state["rate"])
        self._sums.copy_(self._sums.new_tensor(state["sums"]))
        self._time = state["time"]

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
        chance = d + _SIGNIFICANT * math.sqrt(2 * d)
        self.rate = corrected_rate(self._sums, self._where, before, after, chance, self._time)
        self._sums.mul_(self._decay)
        self._time *= _KEPT


@twinned()
def corrected_rate(sums: Tensor, where: Tensor, before: Tensor, after: Tensor, chance: float, time: float) -> Tensor:
    """Add the mean's correction to the (3, d) `sums`, in place, and return the shrunk rate."""
    (missed, noise, scatter), correction = sums, (after - before).mean(0)
    missed.addcmul_(correction, where)
    scatter.addcmul_(correction, correction)
    # Chance is the larger of what the model allows and what is seen. Without the first, a dimension that no reading
    # corrects would look ever more certain of its drift.
    chi_squared = missed @ (missed / torch.maximum(noise, scatter).clamp_(min=FLOOR))
    shrunk = torch.rsub(chi_squared.reciprocal_(), 1 / time, alpha=chance / time)
    return missed * shrunk.clamp_(min=0)
