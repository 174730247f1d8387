"""`mixture` as compiled loops. Points are transposed, so that the innermost loops run over them and vectorise."""

import numpy as np

from kviff_ros.accel.dispatch import Array, compiled
from kviff_ros.accel.loops.fast_exp import f32, fast_gaussian
from kviff_ros.accel.loops.gaussian import transposed


@compiled
def compiled_place(white: Array, means: Array, roots: Array) -> Array:
    _, n, d = white.shape
    points = np.empty((len(means) * n, d))
    for b in range(len(means)):
        columns = transposed(white[b % len(white)])
        for k in range(d - 1, -1, -1):
            column, scale, mean = columns[k], 1 / roots[b, k, k], means[b, k]
            for j in range(k + 1, d):
                later, entry = columns[j], roots[b, k, j]
                for i in range(n):
                    column[i] -= entry * later[i]
            for i in range(n):
                column[i] *= scale
                points[b * n + i, k] = column[i] + mean
    return points


@compiled
def compiled_log_mixture(points: Array, means: Array, roots: Array) -> Array:
    (n, d), columns = points.shape, transposed(points)
    costs, least, gap, total = np.empty((len(means), n)), np.full(n, np.inf), np.empty(n), np.zeros(n)
    for b in range(len(means)):
        cost, normaliser = costs[b], 0.0  # Twice minus the log density.
        for k in range(d):
            normaliser -= 2 * np.log(roots[b, k, k])
        cost.fill(normaliser)
        for k in range(d):
            gap.fill(0)
            for j in range(k, d):
                column, entry, mean = columns[j], roots[b, k, j], means[b, j]
                for i in range(n):
                    gap[i] += entry * (column[i] - mean)
            for i in range(n):
                cost[i] += gap[i] ** 2
        for i in range(n):
            least[i] = min(least[i], cost[i])
    for cost in costs:
        for i in range(n):
            total[i] += fast_gaussian(f32(cost[i] - least[i]))
    for i in range(n):
        total[i] = np.log(total[i]) - least[i] / 2
    return total
