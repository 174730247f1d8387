"""A hidden Markov model of one target on a grid: forward filtering and backward sampling (Chib 1996)."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from kviff_ros.calibration.data.dataset import Index, Mask
from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan

Single = NDArray[np.float32]

_JUMP = 1e-4  # The chance of a step to anywhere, so that a path that went wrong can recover.
_IMPERFECT = 0.02  # The room in a cell that the plan has as occupied.
_TINY = np.float32(1e-12)  # Added to what underflows: arithmetic on subnormal numbers is very slow.


class Cells:
    """About `count` square cells over an area.

    Attributes:
        centres: (C, 2), row after row.
        room: (C,) how much of each cell is open to targets, above 0.
    """

    def __init__(self, area: Area, count: int, plan: FloorPlan | None = None) -> None:
        self.area = area
        self.side = max(float(np.sqrt(area.size.prod() / count)), 4 * float(area.size.max()) / count)
        columns, rows = np.ceil(area.size / self.side).astype(int)
        self.shape = int(rows), int(columns)
        offsets = np.indices(self.shape).reshape(2, -1).T[:, ::-1] - (np.array([columns, rows]) - 1) / 2
        self.centres: Array = area.centre + self.side * offsets
        self.room = np.ones(len(self.centres), np.float32)
        if plan is not None:
            probes = self.centres[:, None] + self.side * (np.indices((5, 5)).reshape(2, -1).T - 2) / 5
            self.room = is_free(plan, probes).mean(axis=1).clip(_IMPERFECT).astype(np.float32)


def is_free(plan: FloorPlan, points: Array) -> Mask:
    """Which of (..., 2) points lie in a free cell."""
    column, row = np.moveaxis(np.floor((points - plan.origin[:2]) @ np.linalg.inv(plan.axes)), -1, 0).astype(int)
    rows, columns = plan.cells.shape
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    return inside & plan.free[row.clip(0, rows - 1), column.clip(0, columns - 1)]


class RandomWalk:
    """Gaussian steps of `spread` along each axis, drawn towards the cells that have room."""

    def __init__(self, cells: Cells, spread: float) -> None:
        self.cells, self.spread = cells, spread
        self._room = cells.room.reshape(cells.shape)
        self._anywhere = self._room / self._room.sum()
        self._kernels = lru_cache(None)(self._kernel)

    def filtered(self, likelihoods: Single, gaps: Index) -> tuple[Single, float]:
        """(T, rows, columns) beliefs from (T, C) likelihoods, and the logarithm of the evidence."""
        beliefs, sums = likelihoods.reshape(-1, *self.cells.shape) + _TINY, np.empty(len(gaps))
        jump = np.float32(_JUMP) * self._anywhere
        for step, gap in enumerate(gaps.tolist()):
            if gap:
                down, across, leaving = self._kernels(gap)
                beliefs[step] *= (down @ (beliefs[step - 1] * leaving) @ across) * self._room + jump
            else:
                beliefs[step] *= self._anywhere
            sums[step] = total = beliefs[step].sum()
            beliefs[step] /= total
        return beliefs, float(np.log(sums).sum())

    def drawn(self, beliefs: Single, gaps: Index, rng: np.random.Generator) -> Array:
        """(T, 2) one path from the posterior."""
        chosen, draws = np.empty(len(gaps), np.intp), rng.random(len(gaps))
        for step in reversed(range(len(gaps))):
            weights = beliefs[step]
            if step + 1 < len(gaps) and gaps[step + 1]:
                down, across, leaving = self._kernels(int(gaps[step + 1]))
                row, column = divmod(int(chosen[step + 1]), len(across))
                weights = weights * (down[row, :, None] * across[column] * leaving + np.float32(_JUMP / weights.size))
            sums = weights.cumsum(dtype=float)
            chosen[step] = sums.searchsorted(draws[step] * sums[-1])
        return self.cells.centres[chosen] + self.cells.side * rng.uniform(-0.5, 0.5, (len(gaps), 2))

    def _kernel(self, gap: int) -> tuple[Single, Single, Single]:
        """The step's two factors, and for each cell what makes its steps add up to 1."""
        variance = gap * (self.spread / self.cells.side) ** 2
        offsets = (np.subtract.outer(np.arange(size), np.arange(size)) for size in self.cells.shape)
        down, across = (np.exp(-(apart**2 / (2 * variance)).clip(max=20)).astype(np.float32) for apart in offsets)
        return down, across, 1 / (down @ self._room @ across)
