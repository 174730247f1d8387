"""`drift.Drift.corrected` as a compiled loop."""

import numpy as np

from kviff_ros.accel.dispatch import Array, compiled


@compiled
def corrected_rate(sums: Array, where: Array, before: Array, after: Array, chance: float, time: float) -> Array:
    """Add to the (3, d) `sums`, and return the new rate."""
    (n, d), missed, noise, scatter = before.shape, sums[0], sums[1], sums[2]
    correction, chi_squared = np.zeros(d), 0.0
    for i in range(n):
        for k in range(d):
            correction[k] += (after[i, k] - before[i, k]) / n
    for k in range(d):
        missed[k] += correction[k] * where[k]
        scatter[k] += correction[k] ** 2
        chi_squared += missed[k] ** 2 / (max(noise[k], scatter[k]) + 1e-300)
    rate = np.empty(d)
    for k in range(d):
        rate[k] = missed[k] * max(1 - chance / chi_squared, 0.0) / time
    return rate
