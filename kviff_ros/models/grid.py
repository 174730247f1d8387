"""A lattice of points on each floor, and which of them is nearest to a position."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from torch import Tensor

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes at origin + spacing · (column, row), numbered row after row and then floor after floor."""

    origin: Array
    spacing: float
    shape: tuple[int, int]

    _corner: list[float] = field(init=False)  # In plain numbers, so that `nearest` can be traced.

    def __post_init__(self) -> None:
        object.__setattr__(self, "_corner", (self.origin / self.spacing - 0.5).tolist())

    @classmethod
    def over(cls, area: Area, count: int) -> "Grid":
        """About `count` nodes whose square cells cover the area."""
        spacing = max(float(np.sqrt(area.size.prod() / count)), 4 * float(area.size.max()) / count)
        sides = np.ceil(area.size / spacing).clip(2).astype(int)
        return cls(area.centre - spacing * (sides - 1) / 2, spacing, (int(sides[1]), int(sides[0])))

    def __len__(self) -> int:
        """The nodes of one floor."""
        return self.shape[0] * self.shape[1]

    @cached_property
    def nodes(self) -> Array:
        """(rows · columns, 2)."""
        return self.origin + self.spacing * np.indices(self.shape, float).reshape(2, -1).T[:, ::-1]

    def nearest(self, x: Tensor, y: Tensor, floors: Tensor | None = None) -> Tensor:
        """Each position's node. Beyond the border it is the border's."""
        left, bottom = self._corner
        column = (x / self.spacing - left).clamp(0, self.shape[1] - 1).int()
        row = (y / self.spacing - bottom).clamp(0, self.shape[0] - 1).int()
        node = column.add_(row, alpha=self.shape[1])
        return node if floors is None else node.add(floors.int(), alpha=len(self))


def look_up(table: Tensor, nodes: Tensor) -> Tensor:
    """A flat table's values at nodes of any shape."""
    return table.index_select(0, nodes.flatten()).view(nodes.shape)
