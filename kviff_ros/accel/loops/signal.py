"""The signal law's sum as one compiled CPU loop, for the two exponents that need no logarithm."""

import numpy as np

from kviff_ros.accel.dispatch import compiled
from kviff_ros.core.readings import Array


@compiled
def summed_decay(
    positions: Array, strengths: Array, sensors: Array, offset: float, exponent: float, gaps: bool
) -> Array:
    """Σ strength / (r + offset)^exponent, for (N, K, 2) targets and sensors whose rows are `ScanLikelihood`'s columns.

    With `gaps` it goes on to the residuals of sensors on the linear scale.
    Differences and sums are in double precision, for map coordinates. The slow roots and quotients are in single.
    """
    n, targets = strengths.shape
    total = np.zeros((n, sensors.shape[1]))
    xs, ys, heights, least = sensors[0], sensors[1], sensors[2], np.float32(offset)
    gain, background, values, sharpness = sensors[3], sensors[4], sensors[5], sensors[6]
    for i in range(n):
        row = total[i]
        for k in range(targets):
            x, y, strength = positions[i, k, 0], positions[i, k, 1], strengths[i, k]
            for s in range(len(row)):
                reach = np.sqrt(np.float32((x - xs[s]) ** 2 + (y - ys[s]) ** 2 + heights[s])) + least
                row[s] += strength * (np.float32(1) / (reach * reach if exponent == 2 else reach))
        if gaps:
            for s in range(len(row)):
                row[s] = min(max((background[s] + gain[s] * row[s] - values[s]) * sharpness[s], -1e9), 1e9)
    return total
