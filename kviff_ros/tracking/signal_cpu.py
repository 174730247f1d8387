"""The signal law's sum as one compiled CPU loop, for the two exponents that need no logarithm."""

import numpy as np

from kviff_ros.filters.compiler import compiled
from kviff_ros.tracking.readings import Array


@compiled()
def summed_decay(positions: Array, strengths: Array, sensors: Array, offset: float, squared: bool) -> Array:
    """Σ strength / (r + offset), or its square, for (N, K, 2) targets and (3, m) sensor rows x, y, height²."""
    n, targets = strengths.shape
    total = np.zeros((n, sensors.shape[1]))
    xs, ys, heights = sensors[0], sensors[1], sensors[2]
    for i in range(n):
        row = total[i]
        for k in range(targets):
            x, y, strength = positions[i, k, 0], positions[i, k, 1], strengths[i, k]
            for s in range(len(row)):
                reach = np.sqrt((x - xs[s]) ** 2 + (y - ys[s]) ** 2 + heights[s]) + offset
                row[s] += strength / (reach * reach if squared else reach)
    return total
