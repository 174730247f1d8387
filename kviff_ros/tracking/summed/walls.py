"""A floor plan as a soft constraint on the steps of summed targets."""

import torch
from torch import Tensor

from kviff_ros.filters.stats.weights import resampled_indices
from kviff_ros.models.floor import Floor
from kviff_ros.tracking.summed.state_layout import POSITION, StateLayout

# Plans are imperfect, so neither weight is 0: readings that say otherwise for a few updates overrule the plan.
_THROUGH = 0.02  # of a step that leaves free space. With 500 particles, some always get through to be tested.
_INSIDE = 0.5  # of a step that stays in blocked space: a target on a desk pays little, but such clouds soon drain.


class Walls:
    """Weights each target's steps by the plan, and resamples them by rejection.

    A step is kept with a chance in proportion to its weight, or else replaced by one drawn by weight. So most particles
    stay whole, and the weights of many targets do not multiply. Where all steps cross a wall, all are kept.
    """

    def __init__(self, floor: Floor, layout: StateLayout, generator: torch.Generator) -> None:
        self._floor, self._layout, self._generator = floor, layout, generator

    def predicted(self, start: Tensor, end: Tensor) -> Tensor:
        """(N, K · size) `end` with few of its steps from `start` through walls or within them."""
        return self._resampled(start, end, _INSIDE)

    def corrected(self, start: Tensor, end: Tensor) -> Tensor:
        """The same for the moves of an update, in which time stands still: being in a wall has been paid for."""
        return self._resampled(start, end, 1.0)

    def _resampled(self, start: Tensor, end: Tensor, inside: float) -> Tensor:
        targets, floor = self._layout.split(end), self._floor
        before, after = self._layout.split(start)[..., POSITION], targets[..., POSITION]
        was_blocked, is_blocked = floor.blocked(torch.stack([before, after]))
        through = torch.where(floor.crosses(before, after), _THROUGH, 1.0)
        weights = torch.where(was_blocked, torch.where(is_blocked, inside, 1.0), through).T.contiguous()
        keep, draw = torch.rand((2, *weights.shape), generator=self._generator, device=weights.device)
        n = len(targets)
        # Systematic draws come in order, so each step takes one of them at random.
        donors = resampled_indices(weights, draw[:, :1], n).gather(1, (draw * n).long().clamp_(max=n - 1))
        kept = keep * weights.amax(1, keepdim=True) < weights
        rows = torch.where(kept, torch.arange(n, device=weights.device), donors)
        return targets.gather(0, rows.T[..., None].expand_as(targets)).flatten(1)
