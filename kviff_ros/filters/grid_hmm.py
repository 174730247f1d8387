"""A random walk on a grid, which walls hold back, and the forward-backward algorithm over it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.readings import Array

_RANGE = 600.0  # The costs along a whole row must sum to less than the logarithm of the largest float.


class Walk:
    """Steps along the rows and then along the columns of K grids, with chances ∝ exp(−|u − u′|).

    u is the cost of the cells and walls before a cell. A sum over all u′ is then two running sums, so a step of any
    length takes the same time. What a wall stops is lost, not turned back: paths that keep clear of walls are then
    more likely, as they are for people.

    Args:
        costs: (K, 2, 1, rows, columns) u along each row, and along each column, in float64.
    """

    def __init__(self, costs: Tensor) -> None:
        self._rising = costs.exp()

    def forward(self, masses: Tensor) -> Tensor:
        return self._along(self._along(masses, 0), 1)

    def backward(self, masses: Tensor) -> Tensor:
        return self._along(self._along(masses, 1), 0)

    def _along(self, masses: Tensor, axis: int) -> Tensor:
        rising, dim = self._rising[:, axis], -1 - axis
        from_above = (masses / rising).flip(dim).cumsum_(dim).flip(dim).mul_(rising)
        return from_above.addcdiv_((masses * rising).cumsum_(dim), rising).sub_(masses)


def forward_backward(
    scores: Tensor,
    counts: list[int],
    variances: Array,
    jump: float,
    walls: Callable[[slice], Tensor] | None = None,
    corners: Array | None = None,
) -> Tensor:
    """(R, floors, rows, columns) probabilities from the likelihoods of several chains, which are overwritten.

    Args:
        counts: How many chains have a first step, a second and so on. The R rows come in that order.
        variances: (R,) of the step after each row, along each axis, in cells².
        jump: The chance of a step to anywhere, on any floor, so that no wall or mistake holds a target for ever.
        walls: For some rows, the (K, 2, 1, rows, columns) cost of the walls before each cell, as in `Walk`.
        corners: (R, 2) the column and the row at which each grid lies on a common lattice, if they move.
    """
    shape, like = scores.shape[2:], {"dtype": torch.float64, "device": scores.device}
    # Steps of n cells with chances ∝ exp(−c |n|) have the variance 1 / (cosh c − 1).
    steepest = min(12.0, _RANGE / max(shape))
    costs = torch.as_tensor(np.arccosh(1 + 1 / variances.clip(1e-12)).clip(max=steepest), **like)  # type: ignore[arg-type]
    ramps = torch.meshgrid(*(torch.arange(side, **like) - side / 2 for side in shape), indexing="ij")  # type: ignore[call-overload]
    ramp, starts = torch.stack(ramps[::-1])[:, None], np.cumsum([0, *counts]).tolist()
    steps = [(slice(a, a + n), slice(b, b + n)) for a, b, n in zip(starts, starts[1:], counts[1:], strict=False)]
    anywhere = jump / scores[0].numel()

    def walk_from(rows: slice) -> Walk:
        return Walk(costs[rows, None, None, None, None] * ramp + (walls(rows) if walls else 0.0))

    def seen_from(masses: Tensor, here: slice, there: slice) -> Tensor:
        return masses if corners is None else _shifted(masses, corners[there] - corners[here])

    masses = _normalised(scores)
    for now, then in steps:
        moved = seen_from(_normalised(walk_from(now).forward(masses[now])).float(), now, then)
        masses[then] = _normalised(moved.add_(anywhere).mul_(scores[then]))
    for now, then in reversed(steps):
        later = seen_from(_normalised(scores[then]), then, now).add_(1e-20)
        later = _normalised(walk_from(now).backward(later)).add_(anywhere).float()
        masses[now] *= later
        scores[now] *= later
    return _normalised(masses)


def _normalised(masses: Tensor) -> Tensor:
    return masses / masses.sum((1, 2, 3), keepdim=True)


def _shifted(masses: Tensor, shifts: Array) -> Tensor:
    """Masses as seen from grids (K, 2) columns and rows further on. The edges go on outwards."""
    if not shifts.any():
        return masses
    for axis in (0, 1):
        side = masses.shape[-1 - axis]
        places = torch.as_tensor((np.arange(side) + shifts[:, axis, None]).clip(0, side - 1), device=masses.device)
        index = places.long()[:, None, :, None] if axis else places.long()[:, None, None]
        masses = masses.gather(-1 - axis, index.expand_as(masses))
    return masses
