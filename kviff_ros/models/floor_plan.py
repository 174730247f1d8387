"""A floor plan as plain data."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class FloorPlan:
    """A grid as nav_msgs/OccupancyGrid holds it.

    Attributes:
        cells: (rows, columns) from 0 for free to 100 for occupied, or −1 for unknown. Row 0 is at the origin.
        resolution: The side of a cell.
        origin: x, y and yaw of the outer corner of cell (0, 0).
    """

    cells: NDArray[np.int8]
    resolution: float
    origin: tuple[float, float, float]
