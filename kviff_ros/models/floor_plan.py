"""A floor plan as plain data."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array

MOST_CELLS = 50_000_000  # The look-up tables take 8 bytes a cell, and twice that while they are built.
LONGEST_SIDE = 32_000  # cells, so that the runs of a row can be numbered in 15 bits
_OCCUPIED = 50  # From here on a cell is more likely occupied than free.


@dataclass(frozen=True, eq=False)
class FloorPlan:
    """A grid as nav_msgs/OccupancyGrid holds it.

    Attributes:
        cells: (rows, columns) from 0 for free to 100 for occupied, or −1 for unknown. Row 0 is at the origin.
        resolution: The side of a cell.
        origin: x, y and yaw of the outer corner of cell (0, 0).

    Raises:
        InputError: The grid is too large, has no free cell, or has no finite place.
    """

    cells: NDArray[np.int8]
    resolution: float
    origin: tuple[float, float, float]

    def __post_init__(self) -> None:
        if np.ndim(self.cells) != 2:
            raise InputError("a floor plan's cells must be rows and columns")
        check_plan_size(*self.cells.shape)
        if not 1e-9 <= self.resolution <= 1e9:
            raise InputError(f"a floor plan's resolution must be a length above 0, not {self.resolution}")
        if len(self.origin) != 3 or not all(abs(value) < 1e12 for value in self.origin):
            raise InputError(f"a floor plan's origin must be a finite x, y and yaw, not {list(self.origin)}")
        if not self.free.any():
            raise InputError("the floor plan has no free cell")

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """Unknown cells are not free."""
        return (self.cells >= 0) & (self.cells < _OCCUPIED)

    @property
    def axes(self) -> Array:
        """(2, 2): the steps to the next column and to the next row, a row each."""
        cos, sin = math.cos(self.origin[2]), math.sin(self.origin[2])
        return self.resolution * np.array([[cos, sin], [-sin, cos]])

    def to_world(self, grid: Array) -> Array:
        """x, y of (..., 2) columns and rows, whose whole numbers are the cells' corners."""
        return grid @ self.axes + self.origin[:2]

    @cached_property
    def free_window(self) -> tuple[slice, slice]:
        """The rows and the columns that hold every free cell."""
        rows, columns = (np.flatnonzero(self.free.any(axis=axis)).tolist() for axis in (1, 0))
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)

    @property
    def free_bounds(self) -> Area:
        rows, columns = self.free_window
        corners = [(x, y) for x in (columns.start, columns.stop) for y in (rows.start, rows.stop)]
        placed = self.to_world(np.array(corners, float))
        return Area(placed.min(axis=0), placed.max(axis=0))


def check_plan_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS or max(rows, columns) > LONGEST_SIDE:
        raise InputError(
            f"a floor plan of {columns:,} × {rows:,} cells is past the limit of {MOST_CELLS:,} cells and "
            f"{LONGEST_SIDE:,} a side; crop it, or use larger cells"
        )
