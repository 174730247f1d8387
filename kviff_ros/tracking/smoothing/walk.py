"""A random walk from window to window that walls hold back, and the forward-backward algorithm over it."""

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.tracking.smoothing.windows import Windows

_JUMP = 1e-6  # The chance of a step to anywhere in the window, so that no wall or mistake holds a target for ever.
_STEEPEST = 12.0  # The cost of a cell at rest. With the walls', a row's must sum to less than ln(largest float).


class Walk:
    """Steps along the rows and then along the columns of K windows, with chances ∝ exp(−|u − u′|).

    u is the cost of the cells and walls before a cell. A sum over all u′ is then two running sums, so a step of any
    length takes the same time. What a wall stops is lost, not turned back: paths that keep clear of walls are then
    more likely, as they are for people.

    Args:
        walls: (K, 2, side, side) as in `Windows`.
        ramps: (K, 2, side, side) the cells' part of u.
    """

    def __init__(self, walls: Tensor, ramps: Tensor) -> None:
        self._rising = ramps.add_(walls).exp_()

    def forward(self, masses: Tensor) -> Tensor:
        return self._along(self._along(masses, 0), 1)

    def backward(self, masses: Tensor) -> Tensor:
        return self._along(self._along(masses, 1), 0)

    def _along(self, masses: Tensor, axis: int) -> Tensor:
        rising, dim = self._rising[:, axis], 2 - axis
        from_above = (masses / rising).flip(dim).cumsum_(dim).flip(dim).mul_(rising)
        return from_above.addcdiv_((masses * rising).cumsum_(dim), rising).sub_(masses)


def forward_backward(scores: Tensor, windows: Windows, counts: list[int], variances: Array) -> Tensor:
    """(R, side, side) probabilities from likelihoods, which are overwritten.

    Args:
        counts: How many chains have a first update, a second and so on. The rows come in that order.
        variances: (R,) of the step after each row, along each axis, in cells².
    """
    side = scores.shape[1]
    # Steps of n cells with chances ∝ exp(−c |n|) have the variance 1 / (cosh c − 1).
    costs = torch.as_tensor(np.arccosh(1 + 1 / variances.clip(1e-12)).clip(max=_STEEPEST), device=scores.device)
    ramp = (torch.arange(side, dtype=costs.dtype, device=costs.device) - side / 2).expand(side, side)
    ramps, starts = torch.stack([ramp, ramp.T]), np.cumsum([0, *counts]).tolist()
    steps = [(slice(a, a + n), slice(b, b + n)) for a, b, n in zip(starts, starts[1:], counts[1:], strict=False)]

    def walk_from(rows: slice) -> Walk:
        return Walk(windows.walls[windows.of_rows[rows]], costs[rows, None, None, None] * ramps)

    masses = _normalised(scores)
    for now, then in steps:
        moved = _normalised(walk_from(now).forward(masses[now])).float()
        moved = _shifted(moved, windows.corners[then] - windows.corners[now])
        masses[then] = _normalised(moved.add_(_JUMP / side**2).mul_(scores[then]))
    for now, then in reversed(steps):
        later = _shifted(_normalised(scores[then]), windows.corners[now] - windows.corners[then]).add_(1e-20)
        later = _normalised(walk_from(now).backward(later)).add_(_JUMP / side**2).float()
        masses[now] *= later
        scores[now] *= later
    return _normalised(masses)


def _normalised(masses: Tensor) -> Tensor:
    return masses / masses.sum((1, 2), keepdim=True)


def _shifted(masses: Tensor, shifts: Array) -> Tensor:
    """(K, side, side) masses as seen from windows (K, 2) columns and rows further on. The edges go on outwards."""
    if not shifts.any():
        return masses
    side = masses.shape[1]
    places = (np.arange(side) + shifts[..., None]).clip(0, side - 1).astype(np.int64)
    columns, rows = torch.as_tensor(places, device=masses.device).unbind(1)
    cells = (rows[:, :, None] * side + columns[:, None]).flatten(1)
    return masses.flatten(1).gather(1, cells).view(masses.shape)
