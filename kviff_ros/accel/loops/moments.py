"""`belief.moments` as a compiled loop."""

import numpy as np

from kviff_ros.accel.dispatch import compiled
from kviff_ros.core.readings import Array


@compiled
def compiled_moments(samples: Array) -> tuple[Array, Array]:
    n, targets, size = samples.shape
    means, covariances, centred = np.empty((targets, size)), np.empty((targets, size, size)), np.empty((size, n))
    for k in range(targets):
        for a in range(size):
            column, total = centred[a], 0.0
            for i in range(n):
                column[i] = samples[i, k, a]
                total += column[i]
            means[k, a] = mean = total / n
            for i in range(n):
                column[i] -= mean
            for b in range(a + 1):
                other, total = centred[b], 0.0
                for i in range(n):
                    total += column[i] * other[i]
                covariances[k, a, b] = covariances[k, b, a] = total / (n - 1)
            covariances[k, a, a] = covariances[k, a, a] * (1 + 1e-9) + 1e-24
    return means, covariances
