"""Square windows on a lattice of cells, with the walls between the cells."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.models.floor import Floor

_WALL = 5.0  # Minus the log odds that the plan has a wall where a target can pass.


class Windows:
    """A window of `side` × `side` cells for each of R updates, around (R, 2) centres with cells of (R,) sizes.

    A window keeps within the (2, 2) `bounds`, the lower and the upper corner, as far as it can.

    Attributes:
        corners: (R, 2) the first cell's column and row on the lattice.
        of_rows: (R,) each update's index among the W distinct windows.
        points: (W, side, side, 2) a point of each cell: its centre, or a free one close to that.
        blocked: (W, side, side) the cells that have no such free point.
    """

    def __init__(
        self,
        side: int,
        centres: Array,
        sizes: Array,
        floors: NDArray[np.intp],
        bounds: Array | None,
        plans: Sequence[Floor | None],
        device: torch.device,
    ) -> None:
        snap = side // 8  # Corners lie only on every few cells, so that many updates share a window.
        if bounds is not None:
            half = np.minimum(sizes[:, None] * (side - snap) / 2, (bounds[1] - bounds[0]) / 2)
            centres = centres.clip(bounds[0] + half, bounds[1] - half)
        self.corners = snap * np.rint(centres / sizes[:, None] / snap) - side // 2
        distinct, of_rows = np.unique(np.column_stack([self.corners, sizes, floors]), axis=0, return_inverse=True)
        self.of_rows = torch.as_tensor(of_rows.ravel(), device=device)
        corner, size = torch.as_tensor(distinct[:, :3], device=device)[:, None, None].split(2, 3)
        steps = torch.arange(side, device=device) + 0.5
        self.points = ((corner + torch.stack(torch.meshgrid(steps, steps, indexing="xy"), 2)) * size).float()
        self.blocked = torch.zeros_like(self.points[..., 0], dtype=torch.bool)
        self._walls = self.points.new_zeros(len(distinct), 2, 1, side, side)
        for number, plan in enumerate(plans):
            on_it = torch.as_tensor(np.flatnonzero(distinct[:, 3] == number), device=device)
            if plan is not None and len(on_it):
                free = plan.nearest_free(self.points[on_it])
                self.blocked[on_it] = blocked = ((free - self.points[on_it]).abs() > size[on_it] / 3).any(3)
                self.points[on_it] = points = torch.where(blocked[..., None], self.points[on_it], free)
                self._walls[on_it, 0, 0, :, 1:] = _walls_along_rows(points, blocked, plan)
                self._walls[on_it, 1, 0, 1:] = _walls_along_rows(points.transpose(1, 2), blocked.mT, plan).mT
        if bounds is not None:
            low, high = self.points.new_tensor(bounds)
            self.blocked |= ((self.points < low) | (self.points > high)).any(3)

    def walls(self, rows: slice) -> Tensor:
        """(K, 2, 1, side, side) the cost of the walls before each cell, along its row and along its column."""
        return self._walls[self.of_rows[rows]]


def _walls_along_rows(points: Tensor, blocked: Tensor, floor: Floor) -> Tensor:
    """A thin wall lies between two free cells. A thick one is entered and left, for half the cost each."""
    thin = floor.crosses(points[:, :, :-1], points[:, :, 1:]) & ~(blocked[..., :-1] | blocked[..., 1:])
    return _WALL * (thin + 0.5 * (blocked[..., :-1] != blocked[..., 1:])).cumsum(2)
