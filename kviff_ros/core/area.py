"""The rectangle in which targets are looked for."""

from dataclasses import dataclass

import numpy as np

from kviff_ros.core.readings import Array


@dataclass(frozen=True, eq=False)
class Area:
    """The (2,) lower and upper corners."""

    low: Array
    high: Array

    @classmethod
    def around(cls, positions: Array) -> "Area":
        """The bounding box of (n, 2 or more) positions, with a margin of a quarter of its longer side."""
        low, high = positions[:, :2].min(axis=0), positions[:, :2].max(axis=0)
        margin = (high - low).max() / 4 or 1.0
        return cls(low - margin, high + margin)

    def widened(self, share: float) -> "Area":
        """With a margin of this share of the longer side."""
        margin = share * self.size.max()
        return Area(self.low - margin, self.high + margin)

    @property
    def centre(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def size(self) -> Array:
        return self.high - self.low

    @property
    def diagonal(self) -> float:
        return float(np.hypot(*self.size))
