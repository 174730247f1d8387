"""The grid on which a map is written, in the very form in which the tracker reads it back."""

from dataclasses import dataclass

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, Index
from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array

MAP_VALUES = 60_000  # The map stands inline in the parameter file. A large network gets 1,000 a sensor, up to
_MOST_VALUES = 500_000  # this many.
_WALKED_NODES = 800  # for a dozen sensors. The cost of kriging is the cube of this, for each sensor.
_MARGIN = 0.15  # of the walk's longer side: room for the map to fade out


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes at origin + spacing · (column, row), numbered row after row."""

    origin: Array
    spacing: float
    shape: tuple[int, int]

    @classmethod
    def around(cls, walk: Array, layers: int, area: Area | None = None) -> "Grid":
        """The finest affordable grid around (w, 2) points that are not all at one place, and around `area`."""
        span = walk if area is None else np.vstack([walk, area.low, area.high])
        side = float(np.ptp(span, axis=0).max())
        low, size = span.min(axis=0) - _MARGIN * side, np.ptp(span, axis=0) + 2 * _MARGIN * side
        spacing = float(np.sqrt(size.prod() / max(MAP_VALUES / layers, min(MAP_VALUES / 60, _MOST_VALUES / layers))))
        while True:
            columns, rows = np.ceil(size / spacing).astype(int) + 1
            grid = cls(low, spacing, (int(rows), int(columns)))
            if len(np.unique(grid.corners(walk)[0])) <= _WALKED_NODES * min(12 / layers, 1) ** (1 / 3):
                return grid
            spacing *= 1.1

    @property
    def nodes(self) -> Array:
        """(rows · columns, 2), from the origin."""
        return self.spacing * np.indices(self.shape, float).reshape(2, -1).T[:, ::-1]

    def corners(self, points: Array) -> tuple[Index, Array]:
        """The four nodes around each of (..., 2) points, and their bilinear weights."""
        rows, columns = self.shape
        place = ((points - self.origin) / self.spacing).clip(0, [columns - 1, rows - 1])
        cell = place.astype(np.intp).clip(0, [columns - 2, rows - 2])
        u, v = np.moveaxis(place - cell, -1, 0)
        nodes = (cell[..., 1] * columns + cell[..., 0])[..., None] + np.array([0, 1, columns, columns + 1])
        return nodes, np.stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v], axis=-1)

    def read(self, layers: Array, dataset: Dataset) -> Array:
        """(n, K) each reading's own layer of (S, nodes) values, where the targets were."""
        nodes, weights = self.corners(np.where(dataset.present[..., None], dataset.targets, self.origin))
        return (layers[dataset.sensors[:, None, None], nodes] * weights).sum(axis=2)

    def fade(self) -> Array:
        """(nodes,) 1 over the walk, falling to 0 at the border, beyond which the tracker keeps the border's value."""
        inward = np.minimum(self.nodes, self.nodes[-1] - self.nodes).min(axis=1)
        return (inward / (self.nodes[-1].max() * _MARGIN / (1 + 2 * _MARGIN) / 1.5)).clip(0, 1)
