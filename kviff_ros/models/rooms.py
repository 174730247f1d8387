"""Named parts of a site, and which of them a point is in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array

MOST_ROOMS = 10_000
_SIDE = 4096  # cells across all rooms: 2.5 cm in a building of 100 m, far finer than amplitudes can place a target


@dataclass(frozen=True, eq=False)
class Room:
    """A polygon as (n, 2) rings: its outline, then any holes. Polygons of one name are one room.

    `floor` is empty on a site of one floor.
    """

    name: str
    rings: Sequence[Array]
    floor: str = ""

    @property
    def area(self) -> float:
        x, y = (self.rings[0] - self.rings[0][0]).T
        return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2


class Rooms:
    """The rooms painted on a grid, so that a point costs one look-up. Where two overlap, the smaller one counts.

    Attributes:
        names: By number. Number 0 is None, for everywhere else.
        area: The box around all rooms.
    """

    def __init__(self, rooms: Sequence[Room], floors: Sequence[str] = ("",)) -> None:
        self.names: list[str | None] = [None, *dict.fromkeys(room.name for room in rooms)]
        numbers = {name: number for number, name in enumerate(self.names)}
        corners = np.concatenate([room.rings[0] for room in rooms])
        self._cell = float(np.ptp(corners, axis=0).max()) / _SIDE * len(floors) ** 0.5
        self._low = corners.min(axis=0) - 2 * self._cell  # The border is in no room.
        self.area = Area(corners.min(axis=0), corners.max(axis=0))
        shape = self._cells(corners).max(axis=0).astype(int)[::-1] + 3
        self._grids = np.zeros((len(floors), *shape), np.uint16)
        for room in sorted(rooms, key=lambda room: -room.area):
            if room.floor in floors:
                grid = self._grids[floors.index(room.floor)]
                _paint(grid, [self._cells(ring) for ring in room.rings], numbers[room.name])

    def at(self, points: Array, floors: NDArray[np.intp] | int = 0) -> NDArray[np.uint16]:
        """(...,) the number of the room at each of (..., 2) points, on the floors with these numbers."""
        _, rows, columns = self._grids.shape
        cells = np.nan_to_num(self._cells(points), copy=False)
        row, column = cells[..., 1].clip(0, rows - 1).astype(np.intp), cells[..., 0].clip(0, columns - 1)
        return self._grids.take((floors * rows + row) * columns + column.astype(np.intp))

    def _cells(self, points: Array) -> Array:
        return (points - self._low) / self._cell


def _paint(grid: NDArray[np.uint16], rings: list[Array], number: int) -> None:
    (left, low), (right, high) = rings[0].min(axis=0).astype(int), rings[0].max(axis=0).astype(int) + 1
    mask = Image.new("1", (int(right - left), int(high - low)))
    for index, ring in enumerate(rings):
        ImageDraw.Draw(mask).polygon(np.floor(ring - (left, low)).ravel().tolist(), fill=int(index == 0))
    grid[low:high, left:right][np.asarray(mask)] = number
