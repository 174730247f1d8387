"""What a floor plan says about points and steps, as table look-ups on any device."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan

_INSET = 0.1  # of a cell: how far inside free space a moved point is put, so that rounding leaves it there
_TABLES: WeakKeyDictionary[FloorPlan, dict[torch.device, tuple[Tensor, Tensor]]] = WeakKeyDictionary()


class Floor:
    """Occupied cells, unknown cells and everything outside the grid are blocked.

    The methods take (..., 2) points counted from `origin`, in float32 or float64. None of them branches on a value or
    reads one back. Floors of one plan share their tables, so only the first takes time to make.

    Attributes:
        free_bounds: The box around all free cells, in the plan's own coordinates, not counted from `origin`.
    """

    def __init__(self, plan: FloorPlan, device: torch.device | str, origin: Sequence[float] | Array = (0, 0)) -> None:
        self.plan, self.free_bounds = plan, plan.free_bounds
        rows, columns = plan.free_window
        self._rows, self._columns = rows.stop - rows.start + 2, columns.stop - columns.start + 2
        self._runs, self._nearest = _tables(plan, torch.device(device))
        corner = plan.to_world(np.array([columns.start - 1.0, rows.start - 1.0])) - origin
        to_grid = np.linalg.inv(plan.axes)
        # Plain numbers, which serve every device and precision with no upload: the weights of x and y, and a constant.
        self._to_grid: list[list[float]] = np.vstack([to_grid, -corner @ to_grid]).T.tolist()
        self._to_world: list[list[float]] = np.vstack([plan.axes, corner]).T.tolist()

    @classmethod
    def of(
        cls, plan: FloorPlan | None, device: torch.device | str, origin: Sequence[float] | Array = (0, 0)
    ) -> "Floor | None":
        """None for a floor that has no plan."""
        return None if plan is None else cls(plan, device, origin)

    def blocked(self, points: Tensor) -> Tensor:
        """(...,) whether each point is outside free space."""
        column, row_start = self._cell(*_affine(self._to_grid, *points.unbind(-1)))
        return _at(self._runs, row_start + column) & 1 == 0

    def crosses(self, start: Tensor, end: Tensor) -> Tensor:
        """(...,) whether a step meets a blocked cell, its ends included. `start` and `end` are broadcast.

        A step is clear if one of the two ways along a row and a column of the grid is. So no wall is missed, however
        thin it is and however long the step, while a step may cut a corner or pass a pillar that it could go round.
        """
        x0, y0 = self._cell(*_affine(self._to_grid, *start.unbind(-1)))
        x1, y1 = self._cell(*_affine(self._to_grid, *end.unbind(-1)))
        first, last, by_row, by_column = (_at(self._runs, y + x) for y, x in ((y0, x0), (y1, x1), (y0, x1), (y1, x0)))
        # A corner is on a clear way if it has the row's run of one end and the column's run of the other.
        row_first = by_row == (first & 0xFFFF) | (last & ~0xFFFF)
        column_first = by_column == (last & 0xFFFF) | (first & ~0xFFFF)
        return ~((row_first | column_first) & (first & 1 == 1))

    def nearest_free(self, points: Tensor) -> Tensor:
        """(..., 2) free points as they are, and the others moved just inside the nearest free cell."""
        x, y = _affine(self._to_grid, *points.unbind(-1))
        column, row_start = self._cell(x, y)
        cell = row_start + column
        nearest = _at(self._nearest, cell)
        column, row = (nearest % self._columns).to(x.dtype), (nearest // self._columns).to(x.dtype)
        x, y = (column + (x - column).clamp(_INSET, 1 - _INSET), row + (y - row).clamp(_INSET, 1 - _INSET))
        return torch.where((nearest == cell)[..., None], points, torch.stack(_affine(self._to_world, x, y), -1))

    def _cell(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The column, and the index at which the row starts. Points outside get a cell of the blocked border."""
        column = x.nan_to_num().clamp(0, self._columns - 1).int()
        return column, y.nan_to_num().clamp(0, self._rows - 1).int() * self._columns


def _affine(weights: list[list[float]], x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    (a, b, c), (d, e, f) = weights
    return (x * a + c, y * e + f) if b == d == 0 else ((x * a + c).add(y, alpha=b), (y * e + f).add(x, alpha=d))


def _at(table: Tensor, cells: Tensor) -> Tensor:
    return table.index_select(0, cells.reshape(-1)).view(cells.shape)


def _tables(plan: FloorPlan, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each cell of the free window with a blocked border: the runs that it is in, and the nearest free cell.

    A run is a stretch of a row or of a column that is all free or all blocked. Its number counts the changes before
    it, so free runs are odd. The row's is in the lower 16 bits, and the column's in the upper.
    """
    known, host = _TABLES.setdefault(plan, {}), torch.device("cpu")
    if host not in known:
        free = np.pad(plan.free[plan.free_window], 1)
        runs = np.diff(free, axis=0, prepend=False).cumsum(axis=0, dtype=np.int32)
        runs <<= 16
        runs |= np.diff(free, axis=1, prepend=False).cumsum(axis=1, dtype=np.int16)
        row, column = distance_transform_edt(~free, return_distances=False, return_indices=True)
        known[host] = torch.from_numpy(runs.ravel()), torch.from_numpy((row * free.shape[1] + column).ravel())
    if device not in known:
        known[device] = known[host][0].to(device), known[host][1].to(device)
    return known[device]
